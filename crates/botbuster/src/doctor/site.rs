//! Whether the real site's requests pass through botbuster.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use botbuster_edge::{ANSWER_HEADER, CONTINUE_PARAMETER};
use url::Url;

use crate::certificates::roots;

const PATIENCE: Duration = Duration::from_secs(15);
const MAX_REDIRECTS: usize = 5;

/// Asks to be let in with no challenge to show. Only botbuster answers that with its header, and it changes nothing.
///
/// A web server may redirect before it asks botbuster, so redirects within the site are followed.
pub fn check(url: &str, is_proxy: bool) -> Result<String> {
    let url = if url.contains("://") { url.into() } else { format!("https://{url}") };
    let mut page = Url::parse(&url).with_context(|| format!("{url} is no URL"))?;
    let config =
        ureq::Agent::config_builder().timeout_global(Some(PATIENCE)).http_status_as_error(false).max_redirects(0);
    let agent = ureq::Agent::from(config.tls_config(roots::usual()).build());
    let (does, without, cure) = match is_proxy {
        true => ("passes through the proxy", "passing through the proxy", "Have its server pass requests to the proxy"),
        false => ("asks the gate, and obeys it", "asking the gate", "Add the recipe to its server, and reload that"),
    };
    for _ in 0..=MAX_REDIRECTS {
        page.set_query(None);
        page.set_fragment(None);
        let request = agent.get(format!("{page}?{CONTINUE_PARAMETER}=doctor"));
        let answer = request.call().with_context(|| format!("{page} does not answer"))?;
        if answer.headers().contains_key(ANSWER_HEADER) {
            return Ok(format!("{page} {does}"));
        }
        match answer.headers().get("location").and_then(|value| page.join(value.to_str().ok()?).ok()) {
            Some(next) if site_of(&next) == site_of(&page) => page = next,
            Some(other) => {
                bail!("{page} sends its visitors to {:.200} without {without}. Check that URL instead", other.as_str())
            }
            None => bail!("{page} answered {} without {without}. {cure}", answer.status()),
        }
    }
    bail!("{page} keeps redirecting without {without}. {cure}")
}

fn site_of(url: &Url) -> Option<&str> {
    url.host_str().map(|host| host.trim_start_matches("www."))
}
