//! What a client gets when it is not let by. Each page loads nothing from elsewhere, and the templates escape all text.

mod failure;

use askama::Template;
use botbuster_access::{Ban, BanCause, Decision, Reason, Ruling, target};
use hyper::StatusCode;
use hyper::header::{self, HeaderName, HeaderValue};

use crate::clock::seconds;
use crate::gate::{Gate, Settings};
use crate::http::{HTML, Response, TEXT, response};
use crate::scripts::{CLOCK_SCRIPT, SCRIPT};
use crate::visit::{self, CONTINUE_PARAMETER, PASS_COOKIE, Visit};
use crate::visitors::{LIFE_S, PUZZLES};
use crate::words::Words;
pub use failure::Failure;

/// Names the gate's answer, for a web server that must ask for it in a second step.
pub const ANSWER_HEADER: HeaderName = HeaderName::from_static("x-botbuster-answer");
const ROBOTS_HEADER: HeaderName = HeaderName::from_static("x-robots-tag");
const UTC_FORMAT: &str = "%F %T UTC";
const RETRY_AFTER_S: &str = "10";
/// In a request to be let in, this says that a form waits in the page, which must therefore stay open.
const FORM_PARAMETER: &str = "form";
/// Room for a page but for its script, so that it is written without growing.
const PAGE_BYTES: usize = 4 << 10;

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
    target: &'a [u8],
}

impl Page<'_> {
    /// The page's own address from where it stands, with no fragment: going to a fragment loads nothing.
    fn again(&self) -> String {
        let (path, query) = target::split(self.target);
        let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        format!("./{}{}", String::from_utf8_lossy(name), String::from_utf8_lossy(query))
    }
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
        until: jiff::Timestamp,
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
    let words = settings.words.of(visit.language);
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
    with_safe_headers(response, &settings)
}

/// The response for a request that the application has failed, and that has no copy.
pub fn outage(settings: &Settings, visit: &Visit, failure: Failure) -> Response {
    let (words, (status, _)) = (settings.words.of(visit.language), failure.status_and_text());
    let kind = match failure {
        Failure::BadResponse | Failure::Timeout if visit.has_form() => Kind::FormInDoubt,
        Failure::BadResponse | Failure::Timeout | Failure::Unreachable => Kind::Busy { message: &words.down_message },
        _ => return failure.response(),
    };
    let mut response = page(settings, visit, status, &words.down_title, kind);
    response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static(RETRY_AFTER_S));
    with_safe_headers(response, settings)
}

fn with_safe_headers(mut response: Response, settings: &Settings) -> Response {
    for (name, value) in [
        (header::CACHE_CONTROL, const { HeaderValue::from_static("no-store") }),
        (header::CONTENT_SECURITY_POLICY, settings.look.policy.clone()),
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
    let until = jiff::Timestamp::from_second(ban.until).unwrap_or(jiff::Timestamp::MAX);
    Kind::Blocked { why, until, address: visit.address.to_string() }
}

/// A page for a person, and plain text for a program.
fn page(settings: &Settings, visit: &Visit, status: StatusCode, title: &str, kind: Kind<'_>) -> Response {
    let words = settings.words.of(visit.language);
    if visit.is_page {
        let (has_form, is_same_site) = (visit.has_form(), visit.is_same_site);
        let page = Page { settings, words, title, kind, has_form, is_same_site, target: visit.target() };
        let mut html = String::with_capacity(PAGE_BYTES + if page.kind.has_script() { SCRIPT.len() } else { 0 });
        _ = page.render_into(&mut html);
        return response(status, HTML, html);
    }
    let details = match kind {
        Kind::Blocked { why, until, address } => {
            let until = until.strftime(UTC_FORMAT);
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
