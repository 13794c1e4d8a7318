//! Whether the real site's server asks the gate.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use botbuster_edge::{ANSWER_HEADER, CONTINUE_PARAMETER};

use crate::enforce::tls;

const PATIENCE: Duration = Duration::from_secs(15);

/// Asks to be let in with no challenge to show. Only the gate answers that with its header, and it changes nothing.
pub fn check(url: &str) -> Result<String> {
    let url = if url.contains("://") { url.into() } else { format!("https://{url}") };
    let page = url.split(['?', '#']).next().unwrap_or_default();
    let slash = if page.matches('/').count() > "://".matches('/').count() { "" } else { "/" };
    let agent =
        ureq::Agent::config_builder().timeout_global(Some(PATIENCE)).http_status_as_error(false).max_redirects(0);
    let request =
        ureq::Agent::from(agent.tls_config(tls()).build()).get(format!("{page}{slash}?{CONTINUE_PARAMETER}=doctor"));
    let answer = request.call().with_context(|| format!("{page} does not answer"))?;
    let location = answer.headers().get("location").and_then(|value| value.to_str().ok());
    match (answer.headers().contains_key(ANSWER_HEADER), location) {
        (true, _) => Ok(format!("{page} asks the gate, and obeys it")),
        (false, Some(other)) => {
            bail!("{page} sends its visitors to {other:.200} without asking the gate. Check that URL instead")
        }
        (false, None) => bail!(
            "{page} answered {} without asking the gate. Add the recipe to its server, and reload that",
            answer.status()
        ),
    }
}
