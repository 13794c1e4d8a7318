//! Web Bot Auth: a request that is signed by RFC 9421. The library checks it, and is told here what the request has.

use botbuster_access::target;
use botbuster_core::Trait;
use hyper::HeaderMap;
use hyper::header::HOST;
use sfv::SerializeValue;
use web_bot_auth::WebBotAuthVerifier;
use web_bot_auth::components::{CoveredComponent, DerivedComponent, HTTPField, HTTPFieldParameters};
use web_bot_auth::keyring::KeyRing;
use web_bot_auth::message_signatures::SignedMessage;

use crate::http::HeadersExt;
use crate::http::names::{FORWARDED_HOST, FORWARDED_PROTO};
use crate::visit::Visit;

/// The signer's clock may be so many seconds ahead of ours.
const CLOCK_SKEW_S: i64 = 60;
/// A header that is longer than this is not read, which bounds the work for a forged signature. Real ones have 300.
const MAX_HEADER_BYTES: usize = 2 << 10;

pub fn is_valid(visit: &Visit, headers: &HeaderMap, keys: &KeyRing, now: i64) -> bool {
    if !headers.contains_key("signature-input") {
        return false;
    }
    let Ok(verifier) = WebBotAuthVerifier::parse(&Message { visit, headers }) else { return false };
    // The library leaves the times to its caller.
    let details = &verifier.get_parsed_label().base.parameters.details;
    let is_current =
        details.created.zip(details.expires).is_some_and(|(from, until)| from <= now + CLOCK_SKEW_S && now < until);
    is_current && verifier.verify(keys, None).is_ok()
}

struct Message<'a> {
    visit: &'a Visit,
    headers: &'a HeaderMap,
}

impl SignedMessage for Message<'_> {
    fn lookup_component(&self, component: &CoveredComponent) -> Vec<String> {
        match component {
            CoveredComponent::HTTP(field) => self.header(field),
            CoveredComponent::Derived(derived) => self.derived(derived),
        }
        .into_iter()
        .collect()
    }
}

impl Message<'_> {
    fn header(&self, HTTPField { name, parameters }: &HTTPField) -> Option<String> {
        let lines = Vec::from_iter(self.headers.get_all(name.as_str()).iter().map(|line| line.as_bytes().trim_ascii()));
        let is_fit = !lines.is_empty() && lines.iter().map(|line| line.len() + 1).sum::<usize>() <= MAX_HEADER_BYTES;
        let value = String::from_utf8(is_fit.then(|| lines.join(&b", "[..]))?).ok()?;
        match &parameters.0[..] {
            [] => Some(value),
            [HTTPFieldParameters::Key(key)] => {
                let member = sfv::Parser::new(&value).parse_dictionary().ok()?.shift_remove(key.as_str())?;
                vec![member].serialize_value()
            }
            _ => None,
        }
    }

    fn derived(&self, component: &DerivedComponent) -> Option<String> {
        let (sent, text) = (self.visit.target(), |bytes: &[u8]| String::from_utf8(bytes.into()).ok());
        let (path, query) = target::split(sent);
        // A web server in front may not say, and crawlers use HTTPS.
        let scheme = if self.headers.last(FORWARDED_PROTO) == b"http" { "http" } else { "https" };
        match component {
            DerivedComponent::Authority { req: false } => self.authority(),
            DerivedComponent::Method { req: false } => text(self.visit.method()),
            DerivedComponent::Path { req: false } => text(path),
            DerivedComponent::Query { req: false } => text(if query.is_empty() { b"?" } else { query }),
            DerivedComponent::RequestTarget { req: false } => text(sent),
            DerivedComponent::Scheme { req: false } => Some(scheme.into()),
            DerivedComponent::TargetUri { req: false } => {
                Some(format!("{scheme}://{}{}", self.authority()?, text(sent)?))
            }
            _ => None,
        }
    }

    /// The host that the request is judged by, with its port unless that is a usual one.
    fn authority(&self) -> Option<String> {
        let host = Some(self.visit.text(Trait::Host)).filter(|host| !host.is_empty())?;
        let with_ports = [self.headers.last(HOST), self.headers.last(FORWARDED_HOST)];
        let whole = with_ports.into_iter().find(|whole| *target::bare_host(whole) == *host).unwrap_or(host);
        let whole = str::from_utf8(whole).ok()?;
        Some(whole.strip_suffix(":443").or(whole.strip_suffix(":80")).unwrap_or(whole).to_ascii_lowercase())
    }
}

#[cfg(test)]
mod tests {
    use hyper::header::{HeaderName, HeaderValue};

    use super::*;
    use crate::crawlers::{Crawlers, PublicKey};

    /// RFC 9421's test key, and the Ed25519 vectors of the IETF's drafts on Web Bot Auth, each for example.com.
    const KEY: &str = "JrQLj5P_89iXES9-vFgrIy29clF9CC_oPPsw3c5D0bs";
    const VECTORS: &str = include_str!("../../tests/web-bot-auth-vectors.txt");
    const CREATED: i64 = 1_735_689_600;

    fn is_verified(vector: &str, host: &str, key: &str, now: i64) -> bool {
        let header = |line: &str| {
            let (name, value) = line.split_once(": ").unwrap();
            (HeaderName::try_from(name).unwrap(), HeaderValue::from_str(value).unwrap())
        };
        let headers: HeaderMap = vector.lines().chain([&format!("host: {host}")[..]]).map(header).collect();
        let mut visit = Visit::new([192, 0, 2, 1].into(), 64, b"GET", b"/path/to/resource", &headers);
        visit.tell(Trait::Host, &target::bare_host(host.as_bytes()));
        Crawlers::new(Default::default(), &[PublicKey::ed25519(key).unwrap()]).has_sent(&visit, &headers, now)
    }

    #[test]
    fn the_drafts_vectors_hold_for_their_own_host_key_time_and_headers_alone() {
        let vectors = Vec::from_iter(VECTORS.split("\n\n").skip(1));
        assert_eq!(vectors.len(), 4);
        // The public key of RFC 8037's examples.
        let other_key = "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo";
        for vector in vectors {
            assert!(is_verified(vector, "example.com", KEY, CREATED), "{vector}");
            assert!(is_verified(vector, "Example.com:443", KEY, CREATED + 3599), "{vector}");
            assert!(["example.org", "example.com:8443"].iter().all(|host| !is_verified(vector, host, KEY, CREATED)));
            assert!([CREATED - 61, 4_889_289_600].iter().all(|&now| !is_verified(vector, "example.com", KEY, now)));
            assert!(!is_verified(vector, "example.com", other_key, CREATED));
            for (own, changed) in [("expires=", "expires=9"), ("web-bot-auth", "other"), ("agent.test", "evil.test")] {
                let forged = vector.replace(own, changed);
                assert!(forged == vector || !is_verified(&forged, "example.com", KEY, CREATED), "{forged}");
            }
        }
    }

    #[test]
    fn no_damaged_signature_panics_or_holds() {
        let vector = VECTORS.split("\n\n").last().unwrap();
        let start = vector.find("(").unwrap();
        for place in (start..vector.find(";tag").unwrap()).filter(|&place| vector.as_bytes()[place] != b'"') {
            let forged = format!("{}\"{}", &vector[..place], &vector[place + 1..]);
            assert!(!is_verified(&forged, "example.com", KEY, CREATED), "{forged}");
        }
    }
}
