//! What a client gets when it is not let by. Each page loads nothing from elsewhere, and the templates escape all text.

use std::sync::LazyLock;

use askama::Template;
use axum::body::Body;
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use sha2::{Digest, Sha256};

use super::answer::Answer;
use super::lists::{Ban, Cause};
use super::pass::{COOKIE, LIFE_S, PUZZLES};
use super::visit::{self, CONTINUE_PARAMETER, Visit};
use super::{Gate, Settings, Words};
use crate::text::{moment, now};

/// Names the gate's answer, for a web server that must ask for it in a second step.
pub const ANSWER_HEADER: &str = "x-botbuster-answer";
const RETRY_AFTER_S: u32 = 10;
/// In a request to be let in, this says that a form waits in the page, which must therefore stay open.
const FORM_PARAMETER: &str = "form";
const STYLE: &str = include_str!("../../templates/gate.css");
/// With no comments and no indents, since a flood is sent it very often.
static SCRIPT: LazyLock<String> = LazyLock::new(|| {
    let lines = include_str!("../../templates/gate.js").lines().map(str::trim);
    let is_comment =
        |line: &str| line.starts_with("//") || (line.starts_with("/**") && line.find("*/") == Some(line.len() - 2));
    Vec::from_iter(lines.filter(|line| !line.is_empty() && !is_comment(line))).join("\n")
});

/// Those of every answer.
static HEADERS: LazyLock<[(HeaderName, HeaderValue); 4]> = LazyLock::new(|| {
    let [style, script] = [STYLE, &SCRIPT].map(|text| BASE64_STANDARD.encode(Sha256::digest(text)));
    let policy = format!(
        "default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; img-src data:; frame-src 'self'; \
         base-uri 'none'"
    );
    [
        (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
        (header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(policy.leak())),
        (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        (HeaderName::from_static("x-robots-tag"), HeaderValue::from_static("noindex")),
    ]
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
    pub fn respond(&self, visit: &Visit<'_>, answer: Answer) -> Response {
        let settings = self.settings();
        let (words, retry) = (&settings.words, [(header::RETRY_AFTER, RETRY_AFTER_S)]);
        let body = |title, kind| body(&settings, visit, title, kind);
        let mut response = match answer {
            Answer::Waived if visit.parameter(FORM_PARAMETER).is_some() => {
                // A web server would take a success for the gate's yes.
                (StatusCode::FORBIDDEN, body(&words.title, Kind::LetIn)).into_response()
            }
            Answer::Waived => {
                let back = visit::on_this_site(&visit.parameter("back").unwrap_or_default()).to_string();
                (StatusCode::SEE_OTHER, [(header::LOCATION, back)], Body::empty()).into_response()
            }
            Answer::Busy => (StatusCode::TOO_MANY_REQUESTS, retry, body(&words.busy_title, Kind::Busy)).into_response(),
            Answer::Shed => {
                (StatusCode::SERVICE_UNAVAILABLE, retry, body(&words.busy_title, Kind::Busy)).into_response()
            }
            Answer::Banned => {
                let ban = self.lists().ban(&visit.client, now());
                (StatusCode::FORBIDDEN, body(&words.blocked_title, blocked(words, visit, ban))).into_response()
            }
            Answer::Denied => {
                let denied = Kind::Denied { address: visit.address.to_string() };
                (StatusCode::FORBIDDEN, body(&words.denied_title, denied)).into_response()
            }
            Answer::Challenge => {
                let challenge = self.signer().challenge(&visit.client, visit.agent, now());
                let back = visit::on_this_site(str::from_utf8(&visit.target).unwrap_or_default());
                (StatusCode::FORBIDDEN, body(&words.title, Kind::Challenge { challenge, back })).into_response()
            }
        };
        let headers = response.headers_mut();
        headers.reserve(HEADERS.len() + 1);
        HEADERS.iter().for_each(|(name, value)| _ = headers.insert(name, value.clone()));
        headers.insert(const { HeaderName::from_static(ANSWER_HEADER) }, HeaderValue::from_static(answer.name()));
        response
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
fn body(settings: &Settings, visit: &Visit<'_>, title: &str, kind: Kind<'_>) -> Response {
    let words = &settings.words;
    if visit.is_page {
        let page = Page { settings, words, title, kind, has_form: visit.has_form(), is_same_site: visit.is_same_site };
        return Html(page.render().unwrap_or_default()).into_response();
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
    format!("{title}\n{details}\n{}", contact.unwrap_or_default()).into_response()
}
