//! An answer that botbuster gives itself. The proxy writes it to the wire, and the gate's routes hand it to axum.

use std::borrow::Cow;

use axum::response::{AppendHeaders, IntoResponse, Response};
use hyper::StatusCode;

use super::body::Framing;
use super::head::Wishes;
use super::message::Message;

/// As many as any of ours has.
const HEADERS: usize = 8;

pub struct Reply {
    pub status: StatusCode,
    headers: Vec<(&'static str, Cow<'static, str>)>,
    pub body: String,
}

impl Reply {
    pub fn text(status: StatusCode, text: String) -> Self {
        Self { status, headers: Vec::with_capacity(HEADERS), body: text }
            .with("Content-Type", "text/plain; charset=utf-8")
    }

    pub fn html(status: StatusCode, page: String) -> Self {
        Self { status, headers: Vec::with_capacity(HEADERS), body: page }
            .with("Content-Type", "text/html; charset=utf-8")
    }

    /// The value must hold no control character.
    pub fn with(mut self, name: &'static str, value: impl Into<Cow<'static, str>>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    pub fn message(&self, wishes: Wishes) -> Message {
        let (reason, framing) = (self.status.canonical_reason(), Framing::Length(self.body.len() as u64));
        let mut message = Message::answer(self.status.as_u16(), reason.unwrap_or_default(), wishes, self.body.len());
        self.headers.iter().for_each(|(name, value)| message.add_header(name, value.as_bytes()));
        message.add_date();
        message.add_framing(framing);
        message.add_connection(wishes);
        message.end_head();
        if !wishes.is_head_only {
            message.add_body(self.body.as_bytes(), framing);
        }
        message
    }
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        let headers = self.headers.into_iter().map(|(name, value)| (name, value.into_owned()));
        (self.status, AppendHeaders(headers), axum::body::Body::from(self.body)).into_response()
    }
}
