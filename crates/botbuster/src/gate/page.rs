//! What a client gets when it is not let by. Each page loads nothing from elsewhere, and the templates escape all text.

use std::sync::LazyLock;

use askama::Template;
use base64::prelude::{BASE64_STANDARD, Engine};
use hyper::StatusCode;
use sha2::{Digest, Sha256};

use super::answer::Answer;
use super::lists::{Ban, Cause};
use super::pass::{COOKIE, LIFE_S, PUZZLES};
use super::visit::{self, CONTINUE_PARAMETER, Visit};
use super::{Gate, Settings, Words};
use crate::http1::Reply;
use crate::text::{moment, now};

/// Names the gate's answer, for a web server that must ask for it in a second step.
pub const ANSWER_HEADER: &str = "X-Botbuster-Answer";
const RETRY_AFTER_S: &str = "10";
/// In a request to be let in, this says that a form waits in the page, which must therefore stay open.
const FORM_PARAMETER: &str = "form";
/// Room for a page but for its script, so that it is written without growing.
const PAGE_BYTES: usize = 4 << 10;
const STYLE: &str = include_str!("../../templates/gate.css");
/// With no comments and no indents, since a flood is sent it very often.
static SCRIPT: LazyLock<String> = LazyLock::new(|| {
    let lines = include_str!("../../templates/gate.js").lines().map(str::trim);
    let is_comment =
        |line: &str| line.starts_with("//") || (line.starts_with("/**") && line.find("*/") == Some(line.len() - 2));
    Vec::from_iter(lines.filter(|line| !line.is_empty() && !is_comment(line))).join("\n")
});

static CONTENT_SECURITY_POLICY: LazyLock<String> = LazyLock::new(|| {
    let [style, script] = [STYLE, &SCRIPT].map(|text| BASE64_STANDARD.encode(Sha256::digest(text)));
    format!(
        "default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; img-src data:; frame-src 'self'; \
         base-uri 'none'"
    )
});

#[derive(Template)]
#[template(path = "gate.html")]
struct Page<'a> {
    settings: &'a Settings,
    words: &'a Words,
    title: &'a str,
    kind: Kind<'a>,
    /// The request carried a form, which the site has not had.
    has_form: bool,
    is_same_site: bool,
}

enum Kind<'a> {
    /// `back` is the page that was asked for.
    Challenge {
        challenge: String,
        back: &'a str,
    },
    Busy,
    Blocked {
        why: &'a str,
        until: Option<String>,
        address: String,
    },
    Denied {
        address: String,
    },
    /// Shown inside the page that holds a form.
    LetIn,
}

impl Kind<'_> {
    fn has_script(&self) -> bool {
        matches!(self, Self::Challenge { .. } | Self::Busy)
    }
}

impl Gate {
    /// The whole response that goes with `answer`. It counts nothing.
    pub fn respond(&self, visit: &Visit<'_>, answer: Answer) -> Reply {
        let settings = self.settings();
        let words = &settings.words;
        let reply = |status, title, kind| reply(&settings, visit, status, title, kind);
        let busy = |status| reply(status, &words.busy_title, Kind::Busy).with("Retry-After", RETRY_AFTER_S);
        let reply = match answer {
            // A web server would take a success for the gate's yes.
            Answer::Waived if visit.parameter(FORM_PARAMETER).is_some() => {
                reply(StatusCode::FORBIDDEN, &words.title, Kind::LetIn)
            }
            Answer::Waived => {
                let back = visit::on_this_site(&visit.parameter("back").unwrap_or_default()).to_string();
                Reply::text(StatusCode::SEE_OTHER, String::new()).with("Location", back)
            }
            Answer::Busy => busy(StatusCode::TOO_MANY_REQUESTS),
            Answer::Shed => busy(StatusCode::SERVICE_UNAVAILABLE),
            Answer::Banned => {
                let ban = self.lists().ban(&visit.client, now());
                reply(StatusCode::FORBIDDEN, &words.blocked_title, blocked(words, visit, ban))
            }
            Answer::Denied => {
                reply(StatusCode::FORBIDDEN, &words.denied_title, Kind::Denied { address: visit.address.to_string() })
            }
            Answer::Challenge => {
                let challenge = self.signer().challenge(&visit.client, visit.agent, now());
                let back = visit::on_this_site(str::from_utf8(&visit.target).unwrap_or_default());
                reply(StatusCode::FORBIDDEN, &words.title, Kind::Challenge { challenge, back })
            }
        };
        reply
            .with("Cache-Control", "no-store")
            .with("Content-Security-Policy", CONTENT_SECURITY_POLICY.as_str())
            .with("X-Content-Type-Options", "nosniff")
            .with("X-Robots-Tag", "noindex")
            .with(ANSWER_HEADER, answer.name())
    }
}

/// `ban` is `None` if it has ended this very moment.
fn blocked<'a>(words: &'a Words, visit: &Visit<'_>, ban: Option<Ban>) -> Kind<'a> {
    let why = ban.map_or("", |ban| match ban.cause {
        Cause::Flood => &words.blocked_for_flood,
        Cause::IgnoredChallenges => &words.blocked_for_challenges,
        Cause::Operator => &words.blocked_by_operator,
    });
    Kind::Blocked { why, until: ban.map(|ban| moment(ban.until)), address: visit.address.to_string() }
}

/// A page for a person, and plain text for a program.
fn reply(settings: &Settings, visit: &Visit<'_>, status: StatusCode, title: &str, kind: Kind<'_>) -> Reply {
    let words = &settings.words;
    if visit.is_page {
        let page = Page { settings, words, title, kind, has_form: visit.has_form(), is_same_site: visit.is_same_site };
        let mut html = String::with_capacity(PAGE_BYTES + if page.kind.has_script() { SCRIPT.len() } else { 0 });
        _ = page.render_into(&mut html);
        return Reply::html(status, html);
    }
    let details = match kind {
        Kind::Blocked { why, until, address } => {
            let until = until.map(|until| format!("{} {until}\n", words.blocked_until)).unwrap_or_default();
            format!("{why}\n{until}{} {address}\n{}", words.your_address, words.blocked_advice)
        }
        Kind::Denied { address } => format!("{}\n{} {address}", words.denied_message, words.your_address),
        Kind::Busy => words.busy_message.clone(),
        Kind::Challenge { .. } => words.message.clone(),
        Kind::LetIn => words.form_let_in.clone(),
    };
    let contact = settings.contact.as_ref().map(|contact| format!("{} {contact}\n", words.contact_label));
    Reply::text(status, format!("{title}\n{details}\n{}", contact.unwrap_or_default()))
}
