//! The certificates that the proxy has, or would start with.

use anyhow::Result;

use super::{Finding, Report};
use crate::certificates::{Certificate, Folder};
use crate::config::Config;
use crate::text::{moment, now};

pub fn check(config: &Config, report: &mut Report) -> Result<()> {
    let Some(settings) = config.certificates()? else { return Ok(()) };
    let folder = Folder::new(&settings.state, &settings.authority.directory);
    let own = settings.own.iter().map(|files| files.read().map(|own| finding(&own)));
    let issued = settings.domains.iter().map(|name| {
        let none_yet = || Finding::Doubt(format!("{name} has no certificate yet. The running proxy orders one"));
        Ok(folder.certificate(name)?.as_ref().map_or_else(none_yet, finding))
    });
    for found in own.chain(issued) {
        report.add("HTTPS", found.unwrap_or_else(|error| Err(error).into()));
    }
    Ok(())
}

fn finding(certificate: &Certificate) -> Finding {
    let text = format!("the certificate for {} is good until {}", certificate.name(), moment(certificate.expires));
    if certificate.is_running_out(now()) { Finding::Fault(text + ", and no longer") } else { Finding::Ok(text) }
}
