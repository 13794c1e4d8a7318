//! The button that asks to be let in without the check, and the way back from it.
//!
//! With no script only a form can ask, and a form replaces the query of the page's address. It has no action, so that it
//! keeps the page's fragment, and so does the redirect that answers it.

use std::borrow::Cow;

use botbuster_access::target;

use crate::visit::{Visit, on_this_site};

/// The address of the page, exactly as it was asked for.
const BACK_PARAMETER: &str = "botbuster-back";
/// The pages of earlier releases give it so.
const EARLIER_BACK_PARAMETER: &str = "back";
/// Says that the page waits in a tab of its own, so there is no way back to show.
const STAY_PARAMETER: &str = "form";
/// Web servers take addresses of 8 KiB. The page's own is in this one twice, and so also fits in the 4 KiB that nginx
/// takes for the head of the redirect.
const MAX_ADDRESS_BYTES: usize = 6000;
/// Each field takes far more room in the page than in the request.
const MAX_FIELDS: usize = 64;

type Field<'a> = (Cow<'a, str>, Cow<'a, str>);

pub struct OtherWay<'a> {
    /// These follow the challenge.
    pub fields: Vec<Field<'a>>,
    /// The page must stay open, because it holds a form or its address is too long to repeat. A frame would do, but
    /// many sites forbid frames.
    pub opens_tab: bool,
}

impl<'a> OtherWay<'a> {
    pub fn of(visit: &'a Visit) -> Self {
        match Some(visit).filter(|visit| !visit.has_form()).and_then(|visit| fields_in_place(visit.target())) {
            Some(fields) => Self { fields, opens_tab: false },
            None => Self { fields: vec![(STAY_PARAMETER.into(), "1".into())], opens_tab: true },
        }
    }
}

/// They repeat the page's query, for the application: it gets the request if the gate has stopped meanwhile.
fn fields_in_place(address: &[u8]) -> Option<Vec<Field<'_>>> {
    let (path, query) = target::split(address);
    let back = (BACK_PARAMETER.into(), on_this_site(str::from_utf8(address).unwrap_or_default()).into());
    let own = form_urlencoded::parse(query.get(1..).unwrap_or_default());
    let fields = Vec::from_iter([back].into_iter().chain(own).take(MAX_FIELDS + 1));
    let bytes = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).map(str::len).sum::<usize>() + 1;
    let length = path.len() + fields.iter().map(|(name, value)| bytes(name) + bytes(value)).sum::<usize>();
    (fields.len() <= MAX_FIELDS && length <= MAX_ADDRESS_BYTES).then_some(fields)
}

/// Where a visitor who has pressed the button came from, unless that page is still open.
pub fn way_back(visit: &Visit) -> Option<String> {
    let back = match visit.parameter(BACK_PARAMETER) {
        None if visit.parameter(STAY_PARAMETER).is_some() => return None,
        back => back.or_else(|| visit.parameter(EARLIER_BACK_PARAMETER)),
    };
    Some(on_this_site(&back.unwrap_or_default()).into())
}

#[test]
fn the_button_leads_back_exactly_or_else_leaves_the_page_open() {
    let headers = hyper::HeaderMap::new();
    let visit = |target: &str| Visit::new([192, 0, 2, 1].into(), 64, b"GET", target.as_bytes(), &headers);
    let pressed = |target: &str| {
        let mut address = form_urlencoded::Serializer::for_suffix(String::from("/a?botbuster-continue=x"), 3);
        way_back(&visit(&address.extend_pairs(OtherWay::of(&visit(target)).fields).finish()))
    };
    for target in ["/a", "/a?", "/a?p=x;a=b%20c&d&e=%ff", "/a?form=1&back=/b&botbuster-back=/c"] {
        assert_eq!(pressed(target).as_deref(), Some(target));
    }
    for query in ["%D0%B0".repeat(900), "a&".repeat(MAX_FIELDS)] {
        assert_eq!(pressed(&format!("/a?{query}")), None);
    }
    assert_eq!(way_back(&visit("/a?botbuster-continue=x&back=%2Fa%3Fb")).as_deref(), Some("/a?b"));
}
