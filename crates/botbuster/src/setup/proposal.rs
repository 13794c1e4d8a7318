//! Chooses between the proxy and the gate, and writes botbuster's config to match.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use toml::Value;

use super::changes::Change;
use super::directive::Directive;
use super::install::Installation;
use super::plan::{Front, FrontPage, Log, Plan, Setting, Survey, distinct};
use super::recognition::{Recognized, recognize};
use super::server::Server;
use super::traffic::{InFront, Reading};
use crate::config::{Config, presets};
use crate::text::{listed, printable};

const DEFAULT_CONFIG: &str = include_str!("../../../../packaging/botbuster.toml");
/// The recipes ask the gate here.
const GATE_PORT: u16 = 8377;
const PROXY_PORTS: std::ops::Range<u16> = 8380..8400;

/// What the operator has said.
pub struct Choices {
    pub front: Option<Front>,
    pub trusted_proxies: Vec<String>,
    /// `None` if the operator has not said.
    pub presets: Option<Vec<String>>,
    pub always_challenge: bool,
    pub config: PathBuf,
    pub state: Option<PathBuf>,
}

pub struct Proposal {
    server: Server,
    survey: Survey,
    readings: Vec<Reading>,
    choices: Choices,
    plan: Plan,
    /// Why it is the gate, if the operator did not choose that.
    against_the_proxy: Option<String>,
    /// Where the web server will find botbuster.
    pub address: SocketAddr,
    /// The applications whose presets the operator has yet to take.
    offers: Vec<Recognized>,
}

impl Proposal {
    pub fn new(server: Server, mut choices: Choices) -> Result<Self> {
        let config = server.read()?;
        let survey = server.survey(&config)?;
        let known = presets::known_applications()?;
        let readings: Vec<Reading> = survey.logs.iter().map(|log| Reading::of(log, &known)).collect::<Result<_>>()?;
        choices.presets.iter().try_for_each(|chosen| presets::load(chosen).map(drop))?;
        // The service runs in another folder.
        for file in choices.trusted_proxies.iter_mut().filter(|name| Path::new(name).is_file()) {
            *file = std::path::absolute(&file)?.display().to_string();
        }
        for choice in choices.presets.iter_mut().flatten().filter(|choice| presets::is_file(presets::split(choice).0)) {
            *choice = std::path::absolute(&choice)?.display().to_string();
        }
        let in_front = || readings.iter().filter_map(|reading| reading.in_front.as_ref());
        if in_front().any(|front| matches!(front, InFront::Cloudflare)) {
            choices.trusted_proxies = distinct(choices.trusted_proxies.into_iter().chain(["cloudflare".into()]));
        }
        let is_proxied = !choices.trusted_proxies.is_empty() && survey.real_address.is_none();
        let is_free = |port: &u16| TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok();
        let mut free = PROXY_PORTS.clone().filter(is_free).map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
        let (proxy, relay) = free.next().zip(free.next()).context("no port is free for the proxy")?;
        let is_clear = |one: &Reading| {
            (one.requests > 0 || one.unread == 0) && !one.is_masked && (!is_proxied || one.forwarded > 0)
        };
        let folder = server.config.parent().unwrap_or(Path::new("/"));
        let setting = Setting { folder, proxy, relay, is_proxied, logs_name_clients: readings.iter().all(is_clear) };
        let (mut plan, against_the_proxy) = choose(&server, &config, &setting, choices.front, &survey)?;
        let other = in_front().find_map(|front| if let InFront::Other(busiest) = front { Some(busiest) } else { None });
        plan.cautions.extend(other.filter(|_| choices.trusted_proxies.is_empty()).map(|busiest| {
            format!(
                "Nearly all requests come from a few addresses, such as {busiest}. If they are your CDN's or load \
                 balancer's, give their ranges to --trusted-proxy: otherwise visitors cannot be told from bots."
            )
        }));
        let address = if plan.application.is_some() { proxy } else { (Ipv4Addr::LOCALHOST, GATE_PORT).into() };
        let mut sites = survey.front_pages.clone();
        let of_application = plan.application.iter().filter(|_| sites.is_empty() && !plan.is_relayed);
        sites.extend(Vec::from_iter(
            of_application.map(|at| FrontPage { origin: format!("http://{at}"), hosts: Vec::new() }),
        ));
        let offers = if choices.presets.is_none() { recognize(&known, &sites, &readings) } else { Vec::new() };
        Ok(Self { server, survey, readings, choices, plan, against_the_proxy, address, offers })
    }

    /// Takes each offered preset that the operator `wants`.
    pub fn ask_about_presets(&mut self, wants: impl Fn(&Recognized) -> Result<bool>) -> Result<()> {
        for offer in std::mem::take(&mut self.offers) {
            if wants(&offer)? {
                self.choices.presets.get_or_insert_default().extend(offer.choices);
            }
        }
        Ok(())
    }

    fn own_config(&self) -> String {
        let path = |path: &Path| Value::from(path.display().to_string());
        let mut lines = vec![
            "# Written by `botbuster setup`. Every setting is in the package's /usr/share/botbuster/botbuster.toml."
                .to_string(),
        ];
        lines.extend(self.choices.state.iter().map(|state| format!("state = {}", path(state))));
        let presets = self.choices.presets.clone().filter(|presets| !presets.is_empty());
        lines.extend(presets.map(|presets| format!("preset = {}", Value::from(presets))));
        let always = self.choices.always_challenge.then_some("always_challenge = true");
        let format = match &self.plan.application {
            Some(application) => {
                let busiest = self
                    .readings
                    .iter()
                    .filter(|one| one.requests > 0 && !one.is_masked)
                    .max_by_key(|one| one.requests);
                lines.push(format!("\n[proxy]\nfrom = \"{}\"\nto = \"http://{application}\"", self.address));
                lines.extend(busiest.map(|reading| format!("learn = {}", path(&reading.log.path))));
                lines.extend(self.plan.max_connections.map(|most| format!("max_connections = {most}")));
                lines.extend(always.map(|always| format!("\n[gate]\n{always}")));
                busiest.filter(|reading| reading.needs_format).and_then(|reading| reading.log.format.as_ref())
            }
            None => {
                let patterns = self.plan.logs.iter().map(|log| glob::Pattern::escape(&log.path.to_string_lossy()));
                lines.push(format!("logs = {}\n\n[gate]", Value::from(distinct(patterns))));
                lines.extend(always.map(String::from));
                let is_needed =
                    |log: &Log| self.readings.iter().find(|one| one.log == *log).is_none_or(|one| one.needs_format);
                // One format is for all logs.
                match distinct(self.plan.logs.iter().map(|log| log.format.as_ref().filter(|_| is_needed(log))))[..] {
                    [format] => format,
                    _ => None,
                }
            }
        };
        let proxies = Some(self.choices.trusted_proxies.clone()).filter(|proxies| !proxies.is_empty());
        lines.extend((format.is_some() || proxies.is_some()).then(|| "\n[input]".into()));
        lines.extend(format.map(|format| format!("log_format = {}", Value::from(format.as_str()))));
        lines.extend(proxies.map(|proxies| format!("trusted_proxy = {}", Value::from(proxies))));
        lines.join("\n") + "\n"
    }

    pub fn installation(self) -> Result<Installation> {
        let (path, text) = (self.choices.config.clone(), self.own_config());
        toml::from_str::<Config>(&text)?.check()?;
        let settings = |text: &str| text.parse::<toml::Table>().ok();
        let is_own =
            |present: String| ![settings(DEFAULT_CONFIG), settings(&text), settings("")].contains(&settings(&present));
        ensure!(
            !std::fs::read_to_string(&path).is_ok_and(is_own),
            "nothing was changed, since {} has settings of your own. Move it aside, and add them again afterwards",
            path.display()
        );
        let new_files = self.plan.new_files.into_iter().map(|(path, text)| Change::whole(path, text));
        let changes = new_files.chain(Change::of_edits(&self.plan.edits)?).collect();
        Ok(Installation::new(self.server, Change::whole(path, text), changes))
    }
}

/// The proxy sees more than the gate does, so it comes first.
fn choose(
    server: &Server,
    config: &Directive,
    setting: &Setting<'_>,
    front: Option<Front>,
    survey: &Survey,
) -> Result<(Plan, Option<String>)> {
    if let Some(front) = front {
        return Ok((server.plan(front, config, setting)?, None));
    }
    let against_the_proxy = match server.plan(Front::Proxy, config, setting) {
        Ok(plan) => return Ok((plan, None)),
        Err(why) => why.to_string(),
    };
    match server.plan(Front::Gate, config, setting) {
        Ok(plan) => Ok((plan, Some(against_the_proxy))),
        Err(why) => bail!(
            "this must be set up by hand, as docs/setup.md describes. Not the proxy: {against_the_proxy}. Not the gate: {why}. \
             Meanwhile, this bans botnets in the firewall: botbuster watch --nftables {}",
            survey.logs.iter().map(|log| log.path.display().to_string()).collect::<Vec<_>>().join(" ")
        ),
    }
}

impl fmt::Display for Proposal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "Web server: {}, with {}", self.server.kind.name(), self.server.config.display())?;
        writeln!(out, "Sites:      {}", printable(&listed(&self.survey.sites)))?;
        self.readings.iter().try_for_each(|reading| writeln!(out, "Log:        {}", reading.line()))?;
        match (&self.survey.real_address, &self.choices.trusted_proxies[..]) {
            (Some(place), _) => writeln!(out, "In front:   a proxy whose clients the server names ({place})"),
            (None, []) if self.readings.iter().all(|one| one.requests == 0) => {
                writeln!(out, "In front:   not known, with no request to go by")
            }
            (None, []) if self.readings.iter().all(|one| one.in_front.is_none()) => writeln!(out, "In front:   no CDN"),
            (None, []) => writeln!(out, "In front:   perhaps a proxy, see below"),
            (None, proxies) => writeln!(out, "In front:   {}", listed(proxies)),
        }?;
        match (&self.plan.application, &self.against_the_proxy) {
            (Some(_), _) if self.plan.is_relayed => writeln!(
                out,
                "\n{} will send each request to botbuster's proxy, and get it back to serve as it does now.",
                self.server.kind.name()
            ),
            (Some(application), _) => {
                writeln!(out, "\nbotbuster's proxy will stand before the application at {application}.")
            }
            (None, Some(why)) => {
                writeln!(out, "\nThe server will ask botbuster's gate. It is not the proxy, since {why}.")
            }
            (None, None) => writeln!(out, "\nThe server will ask botbuster's gate."),
        }?;
        writeln!(out, "\n{}:", self.choices.config.display())?;
        self.own_config()
            .lines()
            .filter(|line| !line.is_empty())
            .skip(1)
            .try_for_each(|line| writeln!(out, "    {line}"))?;
        for (path, _) in &self.plan.new_files {
            let page = if self.plan.is_relayed { "docs/setup.md" } else { "docs/gate-recipes.md" };
            writeln!(out, "\n{}: a new file, which {page} describes", path.display())?;
        }
        for (title, lines) in distinct(self.plan.edits.iter().map(|edit| (&edit.title, &edit.lines))) {
            writeln!(out, "\n{title}:\n    {}", lines.join("\n    "))?;
        }
        self.plan.cautions.iter().try_for_each(|caution| writeln!(out, "\nNote: {caution}"))?;
        self.offers.iter().try_for_each(|offer| {
            let flags = offer.choices.iter().map(|choice| format!(" --preset {choice}")).collect::<String>();
            writeln!(out, "\n{offer}\nOn a terminal, --write asks whether to use it. So that it need not, add{flags}")
        })
    }
}
