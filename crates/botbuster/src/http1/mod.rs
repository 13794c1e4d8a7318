//! HTTP/1.1 on the wire (RFC 9112), as the proxy speaks it to both sides.
//!
//! `httparse` reads the heads, and they stay slices of what was received. A general HTTP library copies each head into
//! a map and hands it from task to task, which costs more than all else that the proxy does with a request.
//!
//! Nothing is passed on as it came: a head is written anew from its parts, and a body is framed anew.

mod body;
mod head;
mod headers;
mod message;
mod reader;
mod reply;

pub use body::{Body, Framing};
pub use head::{AnswerHead, HeadError, RequestHead, Wishes};
pub use headers::Headers;
pub use message::Message;
pub use reader::Reader;
pub use reply::Reply;
