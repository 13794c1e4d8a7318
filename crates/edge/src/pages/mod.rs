//! What a client gets when it is not let by. Each page loads nothing from elsewhere, and the templates escape all text.

mod failure;

use std::sync::LazyLock;

use askama::Template;
use base64::prelude::{BASE64_STANDARD, Engine};
use botbuster_access::{Ban, BanCause, Decision, Reason, Ruling};
use hyper::StatusCode;
use hyper::header::{self, HeaderName, HeaderValue};
use sha2::{Digest, Sha256};

use crate::clock::seconds;
use crate::gate::{Gate, Settings};
use crate::http::{HTML, Response, TEXT, response};
use crate::visit::{self, CONTINUE_PARAMETER, PASS_COOKIE, Visit};
use crate::visitors::{LIFE_S, PUZZLES};
use crate::words::Words;
pub use failure::Failure;

/// Names the gate's answer, for a web server that must ask for it in a second step.
pub const ANSWER_HEADER: HeaderName = HeaderName::from_static("x-botbuster-answer");
const ROBOTS_HEADER: HeaderName = HeaderName::from_static("x-robots-tag");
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

static CONTENT_SECURITY_POLICY: LazyLock<HeaderValue> = LazyLock::new(|| {
    let [style, script] = [STYLE, &SCRIPT].map(|text| BASE64_STANDARD.encode(Sha256::digest(text)));
    let policy = format!(
        "default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; img-src data:; frame-src 'self'; \
         base-uri 'none'"
    );
    // It lives as long as the process, and a static value is copied for nothing.
    HeaderValue::from_static(policy.leak())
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
    /// It asks the visitor to try again, and does so by itself unless there is a form.
    Busy {
        message: &'a str,
    },
    /// The application failed over a form, which must not be sent again unasked.
    FormInDoubt,
    Blocked {
        why: &'a str,
        until: String,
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
        matches!(self, Self::Challenge { .. } | Self::Busy { .. })
    }
}

/// The value of [`ANSWER_HEADER`].
pub fn answer_name(ruling: Ruling) -> &'static str {
    match (ruling.decision, ruling.reason) {
        (Decision::Deny, Reason::Ban(_)) => "banned",
        (Decision::Deny, _) => "denied",
        (Decision::Challenge, _) => "challenge",
        (Decision::Limit, _) => "busy",
        (Decision::Shed | Decision::Admit(_), _) => "shed",
        (Decision::Waive, _) => "waived",
    }
}

/// The response for a request that is not admitted.
pub fn turn_away(gate: &Gate, visit: &Visit, ruling: Ruling) -> Response {
    let settings = gate.settings();
    let words = &settings.words;
    let page = |status, title, kind| page(&settings, visit, status, title, kind);
    let busy = |status| {
        let mut response = page(status, &words.busy_title, Kind::Busy { message: &words.busy_message });
        response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static(RETRY_AFTER_S));
        response
    };
    let mut response = match (ruling.decision, ruling.reason) {
        // A web server would take a success for the gate's yes.
        (Decision::Waive, _) if visit.parameter(FORM_PARAMETER).is_some() => {
            page(StatusCode::FORBIDDEN, &words.title, Kind::LetIn)
        }
        (Decision::Waive, _) => send_back(visit),
        (Decision::Limit, _) => busy(StatusCode::TOO_MANY_REQUESTS),
        (Decision::Shed | Decision::Admit(_), _) => busy(StatusCode::SERVICE_UNAVAILABLE),
        (Decision::Deny, Reason::Ban(ban)) => {
            page(StatusCode::FORBIDDEN, &words.blocked_title, blocked(words, visit, ban))
        }
        (Decision::Deny, _) => {
            page(StatusCode::FORBIDDEN, &words.denied_title, Kind::Denied { address: visit.address.to_string() })
        }
        (Decision::Challenge, _) => {
            let challenge = gate.signer.load().challenge(&visit.client, visit.agent(), seconds() as i64);
            let back = visit::on_this_site(str::from_utf8(visit.target()).unwrap_or_default());
            page(StatusCode::FORBIDDEN, &words.title, Kind::Challenge { challenge, back })
        }
    };
    response.headers_mut().insert(ANSWER_HEADER, HeaderValue::from_static(answer_name(ruling)));
    with_safe_headers(response)
}

/// The response for a request that the application has failed, and that has no copy.
pub fn outage(settings: &Settings, visit: &Visit, failure: Failure) -> Response {
    let (words, (status, _)) = (&settings.words, failure.status_and_text());
    let kind = match failure {
        Failure::BadResponse | Failure::Timeout if visit.has_form() => Kind::FormInDoubt,
        Failure::BadResponse | Failure::Timeout | Failure::Unreachable => Kind::Busy { message: &words.down_message },
        _ => return failure.response(),
    };
    let mut response = page(settings, visit, status, &words.down_title, kind);
    response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static(RETRY_AFTER_S));
    with_safe_headers(response)
}

fn with_safe_headers(mut response: Response) -> Response {
    for (name, value) in [
        (header::CACHE_CONTROL, const { HeaderValue::from_static("no-store") }),
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY.clone()),
        (header::X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") }),
        (ROBOTS_HEADER, const { HeaderValue::from_static("noindex") }),
    ] {
        response.headers_mut().insert(name, value);
    }
    response
}

/// A redirect to the page on which the visitor asked to be let in.
fn send_back(visit: &Visit) -> Response {
    let back = HeaderValue::from_str(visit::on_this_site(&visit.parameter("back").unwrap_or_default()));
    let mut response = response(StatusCode::SEE_OTHER, TEXT, "");
    response.headers_mut().extend(back.ok().map(|back| (header::LOCATION, back)));
    response
}

fn blocked<'a>(words: &'a Words, visit: &Visit, ban: Ban) -> Kind<'a> {
    let why = match ban.cause {
        BanCause::Flood => &words.blocked_for_flood,
        BanCause::IgnoredChallenges => &words.blocked_for_challenges,
        BanCause::Operator => &words.blocked_by_operator,
    };
    let until = jiff::Timestamp::from_second(ban.until).unwrap_or(jiff::Timestamp::MAX).strftime("%F %T UTC");
    Kind::Blocked { why, until: until.to_string(), address: visit.address.to_string() }
}

/// A page for a person, and plain text for a program.
fn page(settings: &Settings, visit: &Visit, status: StatusCode, title: &str, kind: Kind<'_>) -> Response {
    let words = &settings.words;
    if visit.is_page {
        let page = Page { settings, words, title, kind, has_form: visit.has_form(), is_same_site: visit.is_same_site };
        let mut html = String::with_capacity(PAGE_BYTES + if page.kind.has_script() { SCRIPT.len() } else { 0 });
        _ = page.render_into(&mut html);
        return response(status, HTML, html);
    }
    let details = match kind {
        Kind::Blocked { why, until, address } => {
            format!(
                "{why}\n{} {until}\n{} {address}\n{}",
                words.blocked_until, words.your_address, words.blocked_advice
            )
        }
        Kind::Denied { address } => format!("{}\n{} {address}", words.denied_message, words.your_address),
        Kind::Busy { message } => message.into(),
        Kind::FormInDoubt => words.form_maybe_received.clone(),
        Kind::Challenge { .. } => words.message.clone(),
        Kind::LetIn => words.form_let_in.clone(),
    };
    let contact = settings.contact.as_ref().map(|contact| format!("{} {contact}\n", words.contact_label));
    response(status, TEXT, format!("{title}\n{details}\n{}", contact.unwrap_or_default()))
}
