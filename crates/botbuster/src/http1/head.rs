//! The head of a request or of an answer, and where it says that the body ends (RFC 9112, section 6.3).

use std::mem::MaybeUninit;

use httparse::Status;

use super::body::Framing;
use super::headers::{Headers, MAX_HEADERS};

/// The most that a head may take. nginx takes half of it.
pub const MAX_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HeadError {
    /// The connection ended before the head began.
    Missing,
    Broken,
    TooLarge,
    /// Two readers could differ on where its body ends.
    UnclearLength,
    UnknownCoding,
}

impl From<httparse::Error> for HeadError {
    fn from(error: httparse::Error) -> Self {
        if error == httparse::Error::TooManyHeaders { Self::TooLarge } else { Self::Broken }
    }
}

pub struct RequestHead<'a> {
    pub method: &'a str,
    pub target: &'a str,
    pub is_http_10: bool,
    pub headers: Headers<'a>,
}

/// How a client wants its answer to be sent. The default suits one whose request could not be read.
#[derive(Clone, Copy, Default)]
pub struct Wishes {
    pub is_http_10: bool,
    pub is_head_only: bool,
    pub keeps_connection: bool,
    pub takes_trailers: bool,
}

impl<'a> RequestHead<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, HeadError> {
        let (mut room, mut request) = ([MaybeUninit::uninit(); MAX_HEADERS], httparse::Request::new(&mut []));
        let status = request.parse_with_uninit_headers(bytes, &mut room)?;
        let (true, Some(method), Some(target)) =
            (status == Status::Complete(bytes.len()), request.method, request.path)
        else {
            return Err(HeadError::Broken);
        };
        let headers = Headers::new(request.headers.to_vec());
        Ok(Self { method, target, is_http_10: request.version == Some(0), headers })
    }

    /// Whether more bytes could make a request of `start`. None could of a TLS handshake.
    pub fn may_begin_with(start: &[u8]) -> bool {
        let mut room = [MaybeUninit::uninit(); MAX_HEADERS];
        let parsed = httparse::Request::new(&mut []).parse_with_uninit_headers(start, &mut room);
        !parsed.is_err_and(|error| HeadError::from(error) == HeadError::Broken)
    }

    pub fn framing(&self) -> Result<Framing, HeadError> {
        let (length, mut codings) = (length(&self.headers)?, self.headers.values("transfer-encoding"));
        match (codings.next(), codings.next()) {
            (None, _) => Ok(Framing::Length(length.unwrap_or(0))),
            _ if length.is_some() || self.is_http_10 => Err(HeadError::UnclearLength),
            (Some(coding), None) if coding.eq_ignore_ascii_case(b"chunked") => Ok(Framing::Chunked),
            _ => Err(HeadError::UnknownCoding),
        }
    }

    pub fn wishes(&self) -> Wishes {
        Wishes {
            is_http_10: self.is_http_10,
            is_head_only: self.method == "HEAD",
            keeps_connection: keeps_connection(&self.headers, self.is_http_10),
            takes_trailers: self.headers.has_item("te", "trailers"),
        }
    }

    /// Whether it does no harm when it is sent twice.
    pub fn is_safe(&self) -> bool {
        matches!(self.method, "GET" | "HEAD" | "OPTIONS" | "TRACE")
    }

    /// As a log gives it.
    pub fn protocol(&self) -> &'static str {
        if self.is_http_10 { "HTTP/1.0" } else { "HTTP/1.1" }
    }
}

pub struct AnswerHead<'a> {
    pub status: u16,
    pub reason: &'a str,
    pub headers: Headers<'a>,
    /// `None` if it names none, or names a transfer coding, which overrules it.
    pub length: Option<u64>,
    is_http_10: bool,
}

impl<'a> AnswerHead<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, HeadError> {
        let (mut room, mut answer) = ([MaybeUninit::uninit(); MAX_HEADERS], httparse::Response::new(&mut []));
        let parsed =
            httparse::ParserConfig::default().parse_response_with_uninit_headers(&mut answer, bytes, &mut room)?;
        let (true, Some(status @ 100..)) = (parsed == Status::Complete(bytes.len()), answer.code) else {
            return Err(HeadError::Broken);
        };
        let (headers, is_http_10) = (Headers::new(answer.headers.to_vec()), answer.version == Some(0));
        let length = match headers.has("transfer-encoding") {
            true if is_http_10 => return Err(HeadError::UnclearLength),
            true => None,
            false => length(&headers)?,
        };
        Ok(Self { status, reason: answer.reason.unwrap_or_default(), headers, length, is_http_10 })
    }

    /// The status of the answer whose head is `bytes`, without reading the rest.
    pub fn status_of(bytes: &[u8]) -> Option<u16> {
        str::from_utf8(bytes.get("HTTP/1.1 ".len().."HTTP/1.1 200".len())?).ok()?.parse().ok()
    }

    /// `None` if it has no body, whatever its headers say.
    pub fn framing(&self, wishes: Wishes) -> Option<Framing> {
        let last_coding = || self.headers.items("transfer-encoding").last();
        match self.length {
            _ if wishes.is_head_only || matches!(self.status, ..200 | 204 | 304) => None,
            Some(length) => Some(Framing::Length(length)),
            None if last_coding().is_some_and(|coding| coding.eq_ignore_ascii_case(b"chunked")) => {
                Some(Framing::Chunked)
            }
            None => Some(Framing::UntilClose),
        }
    }

    /// One that names both a length and a coding may have meant either, so nothing after it is believed.
    pub fn keeps_connection(&self) -> bool {
        keeps_connection(&self.headers, self.is_http_10)
            && (self.length.is_some() || !self.headers.has("content-length"))
    }
}

fn keeps_connection(headers: &Headers<'_>, is_http_10: bool) -> bool {
    !headers.has_item("connection", "close") && (!is_http_10 || headers.has_item("connection", "keep-alive"))
}

/// It may be given more than once, if it is always the same.
fn length(headers: &Headers<'_>) -> Result<Option<u64>, HeadError> {
    let mut length = None;
    for digits in headers.values("content-length").flat_map(|value| value.split(|&byte| byte == b',')) {
        let number = decimal(digits.trim_ascii()).ok_or(HeadError::UnclearLength)?;
        if *length.get_or_insert(number) != number {
            return Err(HeadError::UnclearLength);
        }
    }
    Ok(length)
}

/// Digits alone, with no sign. Many servers hold a length in 63 bits.
fn decimal(digits: &[u8]) -> Option<u64> {
    let add = |number: i64, &digit: &u8| number.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?.into());
    digits.iter().try_fold(0, add).filter(|_| !digits.is_empty()).map(i64::unsigned_abs)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_has_one_clear_length_or_is_refused() {
        let framing = |version: &str, headers: &str| {
            RequestHead::parse(format!("POST / HTTP/{version}\r\n{headers}\r\n\r\n").as_bytes())?.framing()
        };
        assert_eq!(framing("1.1", "Host: a"), Ok(Framing::Length(0)));
        assert_eq!(framing("1.1", "content-LENGTH: 007 \r\nContent-Length: 7, 7"), Ok(Framing::Length(7)));
        assert_eq!(framing("1.1", "Transfer-Encoding: Chunked"), Ok(Framing::Chunked));
        for length in
            ["", "+7", "-0", "7 7", "0x7", "7,8", "7,", "9223372036854775808", "7\r\nTransfer-Encoding: chunked"]
        {
            assert_eq!(framing("1.1", &format!("Content-Length: {length}")), Err(HeadError::UnclearLength), "{length}");
        }
        assert_eq!(framing("1.0", "Transfer-Encoding: chunked"), Err(HeadError::UnclearLength));
        for coding in ["", "identity", "chunked, chunked", "\"chunked\"", "chunked\r\nTransfer-Encoding: chunked"] {
            assert_eq!(
                framing("1.1", &format!("Transfer-Encoding: {coding}")),
                Err(HeadError::UnknownCoding),
                "{coding}"
            );
        }
        for hidden in
            ["Content-Length : 7", " Content-Length: 7", "A: b\r\n Content-Length: 7", "A: b\rContent-Length: 7"]
        {
            assert_eq!(framing("1.1", hidden), Err(HeadError::Broken), "{hidden}");
        }
    }

    #[test]
    fn an_answer_ends_as_its_status_and_its_headers_say() {
        let read = |head: &str, is_head_only| {
            let head = format!("HTTP/{head}\r\n\r\n");
            let answer = AnswerHead::parse(head.as_bytes())?;
            Ok((answer.framing(Wishes { is_head_only, ..Wishes::default() }), answer.keeps_connection()))
        };
        assert_eq!(read("1.1 200 OK\r\nContent-Length: 5", false), Ok((Some(Framing::Length(5)), true)));
        assert_eq!(read("1.1 200 OK\r\nContent-Length: 5", true), Ok((None, true)));
        assert_eq!(read("1.1 304\r\nContent-Length: 5\r\nConnection: a, Close", false), Ok((None, false)));
        assert_eq!(read("1.0 200 OK", false), Ok((Some(Framing::UntilClose), false)));
        let both = "1.1 200 OK\r\nContent-Length: 5\r\nTransfer-Encoding: chunked";
        assert_eq!(read(both, false), Ok((Some(Framing::Chunked), false)));
        assert_eq!(read("1.1 200 OK\r\nContent-Length: 5\r\nContent-Length: 6", false), Err(HeadError::UnclearLength));
        assert_eq!(read("1.1 099 Low", false), Err(HeadError::Broken));
    }
}
