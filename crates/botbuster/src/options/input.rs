//! How to read logs: the flags of every command that does.

use anyhow::{Result, anyhow, bail};
use botbuster_logs::{FieldNames, LogFormat, Options};
use jiff::tz::TimeZone;

use crate::policy::networks;

#[derive(Clone, Default, clap::Args, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Reading logs")]
pub struct InputFlags {
    /// A format's name, or the format from the config of nginx, Apache, Tomcat or HAProxy [default: detected]
    #[arg(long, value_name = "NAME|FORMAT")]
    pub log_format: Option<String>,
    /// The JSON key, column, variable or HAProxy capture that holds a role: time, date, client, forwarded, request,
    /// method, target, query, host, agent, referer, protocol, ja4, status, duration, upstream-duration, or line for one that
    /// is wrapped. A duration may have its unit, s, ms, us or ns, as in duration=took:ms. May be repeated
    #[arg(long, value_name = "ROLE=NAME")]
    pub field: Vec<String>,
    /// Trust X-Forwarded-For from this address or range, those in this file, or `cloudflare`. They are never
    /// banned. May be repeated
    #[arg(long, value_name = "CIDR|FILE")]
    pub trusted_proxy: Vec<String>,
    /// The zone of times that give none, such as UTC, Europe/Rome or +05:30 [default: this machine's]
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    pub time_zone: Option<String>,
    /// How to read a date such as 02/03/2026, if the file does not show it
    #[arg(long, value_name = "ORDER", value_parser = ["dmy", "mdy"])]
    pub date_order: Option<String>,
}

impl InputFlags {
    /// These, with `other` where they are silent.
    pub fn or(self, other: Self) -> Self {
        Self {
            log_format: self.log_format.or(other.log_format),
            field: [self.field, other.field].concat(),
            trusted_proxy: [self.trusted_proxy, other.trusted_proxy].concat(),
            time_zone: self.time_zone.or(other.time_zone),
            date_order: self.date_order.or(other.date_order),
        }
    }

    pub fn options(&self) -> Result<Options> {
        let format = self.log_format.as_deref().map_or(Ok(LogFormat::default()), str::parse);
        let day_first = match self.date_order.as_deref() {
            None => None,
            Some(order @ ("dmy" | "mdy")) => Some(order == "dmy"),
            Some(order) => bail!("the date order is dmy or mdy, not {order}"),
        };
        let options = Options {
            format: format.map_err(|why| anyhow!("--log-format: {why}"))?,
            fields: FieldNames::new(&self.field).map_err(|why| anyhow!("--field: {why}"))?,
            trusted_proxies: networks::load(&self.trusted_proxy, "--trusted-proxy")?,
            time_zone: self.time_zone.as_deref().map(time_zone).transpose()?,
            day_first,
        };
        options.check().map_err(|why| anyhow!("--log-format: {why}"))?;
        Ok(options)
    }
}

fn time_zone(name: &str) -> Result<TimeZone> {
    let zone = jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(name);
    zone.map_err(|_| anyhow!("--time-zone: {name} is not a zone like UTC, Europe/Rome or +05:30"))
}
