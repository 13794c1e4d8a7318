//! Azure's v1 Application Gateway writes notes of its own into `requestQuery`. One is a new id for each request.

use memchr::memrchr;

use crate::fields::before;

const MARKED: [&[u8]; 2] = [b"X-AzureApplicationGateway-CACHE-HIT", b"X-AzureApplicationGateway-LOG-ID"];
/// An application could have parameters of these names too.
const UNMARKED: [&[u8]; 2] = [b"SERVER-ROUTED", b"SERVER-STATUS"];

/// `query` without the notes at its end. The gateway writes each once, so a second is the client's.
pub fn without_notes(query: &[u8]) -> &[u8] {
    let (mut rest, mut taken) = (query, Vec::new());
    loop {
        let separator = memrchr(b'&', rest);
        let name = before(&rest[separator.map_or(0, |at| at + 1)..], b'=');
        if !(MARKED.contains(&name) || UNMARKED.contains(&name)) || taken.contains(&name) {
            return if taken.iter().any(|name| MARKED.contains(name)) { rest } else { query };
        }
        taken.push(name);
        rest = &rest[..separator.unwrap_or(0)];
    }
}
