//! Finds the applications that have a preset, by the sites' front pages or else by their logs.

use std::fmt;
use std::io::Read;
use std::time::Duration;

use ureq::tls::TlsConfig;
use url::Url;

use super::plan::{FrontPage, distinct};
use super::traffic::Reading;
use crate::policy::KnownApplication;
use crate::text::listed;

/// A site under a flood may not answer at all.
const PATIENCE: Duration = Duration::from_secs(4);
const MAX_SITES: usize = 32;
const MAX_REDIRECTS: usize = 3;
/// A page names its stylesheets and scripts within so many bytes.
const PAGE_BYTES: u64 = 512 << 10;

pub struct Recognized {
    pub application: KnownApplication,
    /// As `--preset` takes them.
    pub choices: Vec<String>,
}

impl fmt::Display for Recognized {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts = Vec::from_iter(self.choices.iter().filter_map(|choice| Some(choice.split_once('@')?.1.into())));
        let site = if hosts.is_empty() { "This site".into() } else { format!("The site at {}", listed(&hosts)) };
        write!(out, "{site} looks like {}, for which there is a preset:", self.application.title)?;
        self.application.effects.iter().try_for_each(|effect| write!(out, "\n    {effect}"))
    }
}

pub fn recognize(known: &[KnownApplication], sites: &[FrontPage], readings: &[Reading]) -> Vec<Recognized> {
    let pages: Vec<Vec<u8>> = std::thread::scope(|scope| {
        let asking = Vec::from_iter(sites.iter().take(MAX_SITES).map(|site| scope.spawn(|| front_page(site))));
        asking.into_iter().map(|page| page.join().ok().flatten().unwrap_or_default()).collect()
    });
    let is_one_site = distinct(sites.iter().map(|site| &site.hosts)).len() <= 1;
    let recognized = |application: &KnownApplication| {
        let own = Vec::from_iter(sites.iter().zip(&pages).filter(|(_, page)| application.sign.is_match(page)));
        let logged = readings.iter().flat_map(|reading| &reading.presets);
        let logged = logged.filter(|choice| choice.split('@').next() == Some(&application.preset));
        let of_hosts = own.iter().flat_map(|(site, _)| &site.hosts).map(|host| application.choice_for(host.as_bytes()));
        let choices = match (own.len(), logged.clone().count()) {
            (0, 0) => return None,
            (count, _) if is_one_site || count == sites.len() => vec![application.preset.clone()],
            // Another site may not bear the preset, so it is offered only for hosts that can be named.
            _ => distinct(of_hosts.chain(logged.filter(|choice| choice.contains('@')).cloned())),
        };
        (!choices.is_empty()).then(|| Recognized { application: application.clone(), choices })
    };
    known.iter().filter_map(recognized).collect()
}

/// It asks only the server's own address, wherever a redirect points. So that needs no valid certificate.
fn front_page(site: &FrontPage) -> Option<Vec<u8>> {
    let tls = TlsConfig::builder().disable_verification(true).build();
    let config = ureq::Agent::config_builder().timeout_global(Some(PATIENCE)).max_redirects(0).proxy(None);
    let (agent, mut page) = (ureq::Agent::from(config.tls_config(tls).build()), Url::parse(&site.origin).ok()?);
    for _ in 0..=MAX_REDIRECTS {
        let request = agent.get(page.as_str()).header("host", site.hosts.first().map_or("localhost", String::as_str));
        let mut answer = request.call().ok()?;
        let Some(location) = answer.headers().get("location") else {
            let mut body = Vec::new();
            _ = answer.body_mut().as_reader().take(PAGE_BYTES).read_to_end(&mut body);
            return Some(body);
        };
        let next = page.join(location.to_str().ok()?).ok()?;
        page.set_path(next.path());
        page.set_query(next.query());
    }
    None
}
