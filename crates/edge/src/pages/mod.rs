//! What a client gets when it is not let by. Each page loads nothing from elsewhere, and the templates escape all text.

mod failure;
mod other_way;

use askama::Template;
use botbuster_access::{Ban, BanCause, Decision, Reason, Ruling, target};
use hyper::StatusCode;
use hyper::header::{self, HeaderName, HeaderValue};

use crate::clock::seconds;
use crate::gate::{Gate, Settings};
use crate::http::{HTML, Response, TEXT, response};
use crate::referer::{self, REFERER_COOKIE};
use crate::scripts::{CLOCK_SCRIPT, SCRIPT, SCRIPT_HASH, SCRIPT_VERSION};
use crate::visit::{CONTINUE_PARAMETER, PASS_COOKIE, SCRIPT_PARAMETER, Visit};
use crate::visitors::{LIFE_S, PUZZLES};
use crate::words::Words;
pub use failure::Failure;
use other_way::{OtherWay, way_back};

/// Names the gate's answer, for a web server that must ask for it in a second step.
pub const ANSWER_HEADER: HeaderName = HeaderName::from_static("x-botbuster-answer");
/// The value of [`ANSWER_HEADER`] for the pages' script.
pub const SCRIPT_ANSWER: &str = "script";
const ROBOTS_HEADER: HeaderName = HeaderName::from_static("x-robots-tag");
const UTC_FORMAT: &str = "%F %T UTC";
const RETRY_AFTER_S: &str = "10";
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
    /// With this the page's script can have the proxy [restore](referer::restore) the referer.
    seal: Option<String>,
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
    Challenge {
        challenge: String,
        other_way: OtherWay<'a>,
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
    /// The proxy cannot pass the request on, and asking again by itself would not help.
    Error {
        message: &'a str,
    },
    /// Shown in a new tab, beside the page that waits.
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
    let words = settings.words.of(visit.language());
    let page = |status, title, kind| page(gate, words, visit, status, title, kind);
    let busy = |status| {
        let mut response = page(status, &words.busy_title, Kind::Busy { message: &words.busy_message });
        response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static(RETRY_AFTER_S));
        response
    };
    let mut response = match (ruling.decision, ruling.reason) {
        (Decision::Waive, _) => match way_back(visit) {
            Some(back) => redirect(&back),
            // A web server would take a success for the gate's yes.
            None => page(StatusCode::FORBIDDEN, &words.title, Kind::LetIn),
        },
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
            page(StatusCode::FORBIDDEN, &words.title, Kind::Challenge { challenge, other_way: OtherWay::of(visit) })
        }
    };
    response.headers_mut().insert(ANSWER_HEADER, HeaderValue::from_static(answer_name(ruling)));
    with_safe_headers(response, &settings)
}

/// The response for a request that the proxy cannot pass on, or that the application has failed and that has no copy.
pub fn failed(gate: &Gate, visit: &Visit, failure: Failure) -> Response {
    let (settings, (status, _)) = (gate.settings(), failure.status_and_text());
    let words = settings.words.of(visit.language());
    let error = |message| (&words.error_title, Kind::Error { message });
    let (title, kind) = match failure {
        Failure::BadResponse | Failure::Timeout if visit.has_form() => (&words.down_title, Kind::FormInDoubt),
        Failure::BadResponse | Failure::Timeout | Failure::Unreachable => {
            (&words.down_title, Kind::Busy { message: &words.down_message })
        }
        Failure::BadRequest(_) if visit.is_page => error(&words.error_bad_request),
        Failure::UnknownHost if visit.is_page => error(&words.error_unknown_host),
        Failure::TooManyConnections if visit.is_page => error(&words.error_connections),
        _ => return failure.response(),
    };
    let mut response = page(gate, words, visit, status, title, kind);
    if status.is_server_error() {
        response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static(RETRY_AFTER_S));
    }
    with_safe_headers(response, &settings)
}

/// Whether to answer with the [`script`]. Such a request is not judged: it is a part of a challenge, and would be held.
pub fn gives_script(gate: &Gate, visit: &Visit) -> bool {
    visit.asks_for_script() && gate.lists.read().ban(&visit.client, seconds() as i64).is_none()
}

/// The pages' script as a file, for a site whose Content-Security-Policy forbids a script inside a page.
pub fn script(status: StatusCode) -> Response {
    let mut response = response(status, "text/javascript; charset=utf-8", SCRIPT.as_str());
    // A shared cache that ignores queries would give it to others in place of the page.
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("private, max-age=600"));
    response.headers_mut().insert(ANSWER_HEADER, HeaderValue::from_static(SCRIPT_ANSWER));
    response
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

fn redirect(back: &str) -> Response {
    let back = HeaderValue::from_str(back);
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
fn page(gate: &Gate, words: &Words, visit: &Visit, status: StatusCode, title: &str, kind: Kind<'_>) -> Response {
    let settings = &**gate.settings();
    if visit.is_page {
        let (has_form, is_same_site) = (visit.has_form(), visit.is_same_site);
        // Only the proxy, which sees what a request has shown, can change a request.
        let has_use_for_seal = kind.has_script() && visit.shown.is_some();
        let seal = has_use_for_seal.then(|| referer::seal(&gate.signer.load(), visit)).flatten();
        let page = Page { settings, words, title, kind, has_form, is_same_site, seal, target: visit.target() };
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
        Kind::Busy { message } | Kind::Error { message } => message.into(),
        Kind::FormInDoubt => words.form_maybe_received.clone(),
        Kind::Challenge { .. } => words.message.clone(),
        Kind::LetIn => words.form_let_in.clone(),
    };
    let contact = settings.contact.as_ref().map(|contact| format!("{} {contact}\n", words.contact_label));
    response(status, TEXT, format!("{title}\n{details}\n{}", contact.unwrap_or_default()))
}
