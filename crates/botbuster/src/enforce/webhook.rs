//! Delivers the calls that announce incidents, in order, and at least once unless they are refused for good.

use std::io::Read;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use jiff::Timestamp;
use tracing::warn;
use ureq::http::{StatusCode, header};

use super::Enforcer;
use crate::certificates::roots;
use crate::render::words::chat::Format;
use crate::state::Store;

const TIMEOUT: Duration = Duration::from_secs(10);
/// A receiver that asks for a longer pause is tried again after this.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
const BODY_BYTES: u64 = 4096;
const TEST_TEXT: &str = "This is a test of botbuster's webhook. Nothing is wrong.";

pub struct Webhook {
    url: String,
    format: Format,
    agent: ureq::Agent,
    /// What the receiver answered when it asked for a pause, and when that ends.
    paused: Option<(StatusCode, Instant)>,
}

impl Webhook {
    /// With no `format`, the URL chooses it.
    pub fn new(url: &str, format: Option<Format>) -> Self {
        let config = ureq::Agent::config_builder().timeout_global(Some(TIMEOUT)).max_redirects(0);
        let agent = config.http_status_as_error(false).tls_config(roots::usual()).build().into();
        let format = format.unwrap_or_else(|| Format::for_url(url));
        Self { url: url.into(), format, agent, paused: None }
    }

    /// Sends one harmless message.
    pub fn test(&self) -> Result<()> {
        let call = serde_json::json!({ "event": "test", "text": TEST_TEXT, "incident": null });
        let (status, _) = self.post(call.to_string())?;
        ensure!(!is_final_refusal(status), "it answered {status}: {}", cure(status));
        ensure!(status.is_success(), "it answered {status}");
        Ok(())
    }

    /// The answer's status, and the pause that it asks for.
    fn post(&self, call: String) -> Result<(StatusCode, Option<Duration>)> {
        let mut answer = self.agent.post(&self.url).content_type("application/json").send(self.format.body(call))?;
        let pause = answer.headers().get(header::RETRY_AFTER).and_then(|value| pause(value.to_str().ok()?));
        let mut body = Vec::new();
        // A call that was taken is not sent again for a body that breaks off.
        _ = answer.body_mut().as_reader().take(BODY_BYTES).read_to_end(&mut body);
        let told = status_in_body(&String::from_utf8_lossy(&body)).filter(|_| answer.status() == StatusCode::OK);
        Ok((told.unwrap_or(answer.status()), pause))
    }
}

/// Teams answers 200 whatever happens, and tells of throttling or a refusal in its body.
fn status_in_body(body: &str) -> Option<StatusCode> {
    let (_, rest) = body.split_once("Microsoft Teams endpoint returned HTTP error ")?;
    rest.get(..3)?.parse().ok()
}

/// `Retry-After` is a number of seconds or a date.
fn pause(retry_after: &str) -> Option<Duration> {
    let until_date = || {
        let date = jiff::fmt::rfc2822::parse(retry_after).ok()?;
        Some(date.timestamp().duration_since(Timestamp::now()).as_secs_f64())
    };
    let seconds = retry_after.parse().ok().or_else(until_date)?;
    Some(Duration::try_from_secs_f64(seconds).ok()?.min(LONGEST_PAUSE))
}

/// Whether the same call would only be refused again.
fn is_final_refusal(status: StatusCode) -> bool {
    let is_passing = [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_EARLY, StatusCode::TOO_MANY_REQUESTS];
    status.is_redirection() || status.is_client_error() && !is_passing.contains(&status)
}

fn cure(status: StatusCode) -> &'static str {
    match status.as_u16() {
        300..400 => "redirects are not followed, so give the final address as webhook.url",
        400 | 413 | 415 | 422 => "set webhook.format to what the receiver takes: json, discord, google-chat or teams",
        _ => "check webhook.url",
    }
}

impl Enforcer for Webhook {
    /// Not its URL, which is often a secret.
    fn name(&self) -> String {
        "webhook".into()
    }

    fn step(&mut self, store: &Store, _: bool) -> Result<()> {
        if let Some((status, _)) = self.paused.filter(|&(_, until)| Instant::now() < until) {
            bail!("it answered {status}");
        }
        while let Some((id, call)) = store.next_call()? {
            let (status, pause) = self.post(call)?;
            if is_final_refusal(status) {
                warn!("webhook: dropped a call, since it answered {status}: {}", cure(status));
            } else if !status.is_success() {
                self.paused = pause.map(|pause| (status, Instant::now() + pause));
                bail!("it answered {status}");
            }
            store.call_delivered(id)?;
        }
        Ok(())
    }
}

#[test]
fn a_pause_is_seconds_or_a_date_and_is_bounded() {
    assert_eq!(pause("1.5"), Some(Duration::from_millis(1500)));
    assert_eq!(pause("Fri, 01 Jan 2100 00:00:00 GMT"), Some(LONGEST_PAUSE));
    assert_eq!(["-1", "NaN", "soon", "Thu, 01 Jan 2015 00:00:00 GMT"].map(pause), [None; 4]);
}
