//! An announcement, in the body that each chat program's webhook takes.

use serde_json::{Value, json};
use ureq::http::Uri;

use crate::text::shortened;

/// Discord takes 2,000 UTF-16 units, and a character may be two.
const MAX_CHARACTERS: usize = 1000;
const MARKUP: &str = r"<>@*_~`|[]{}\#&";
/// From a printable ASCII character to its full-width twin, which no chat program acts on.
const TO_FULL_WIDTH: u32 = 0xFEE0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Format {
    /// The call as it is stored.
    Json,
    Discord,
    GoogleChat,
    Teams,
    /// A Microsoft workflow may post to Teams or read our own fields, and its URL does not say which. It gets both.
    #[serde(skip)]
    Workflow,
}

impl Format {
    pub fn for_url(url: &str) -> Self {
        let url: Uri = url.parse().unwrap_or_default();
        let host = format!(".{}", url.host().unwrap_or_default().trim_end_matches('.').to_ascii_lowercase());
        let is_in = |domains: &[&str]| domains.iter().any(|domain| host.ends_with(domain));
        // Under `/slack`, Discord takes a `text`.
        if is_in(&[".discord.com", ".discordapp.com"]) && !url.path().trim_end_matches('/').ends_with("/slack") {
            Self::Discord
        } else if is_in(&[".chat.googleapis.com"]) {
            Self::GoogleChat
        } else if is_in(&[".webhook.office.com"]) {
            Self::Teams
        } else if is_in(&[".logic.azure.com", ".api.powerplatform.com"]) {
            Self::Workflow
        } else {
            Self::Json
        }
    }

    /// `call` is the stored JSON.
    pub fn body(self, call: String) -> String {
        let fields: serde_json::Map<String, Value> = serde_json::from_str(&call).unwrap_or_default();
        let text = inert(fields.get("text").and_then(Value::as_str).unwrap_or_default());
        match self {
            Self::Json => return call,
            Self::Discord => json!({ "content": text, "allowed_mentions": { "parse": [] } }),
            // It refuses any field that it does not know.
            Self::GoogleChat => json!({ "text": text }),
            Self::Teams => with_card(json!({}), &text),
            Self::Workflow => with_card(fields.into(), &text),
        }
        .to_string()
    }
}

/// A `TextRun`, unlike a `TextBlock`, is not read as Markdown.
fn with_card(mut message: Value, text: &str) -> Value {
    let block = json!({ "type": "RichTextBlock", "inlines": [{ "type": "TextRun", "text": text }] });
    let card = json!({ "type": "AdaptiveCard", "version": "1.2", "body": [block] });
    message["type"] = "message".into();
    message["attachments"] = json!([{ "contentType": "application/vnd.microsoft.card.adaptive", "content": card }]);
    message
}

/// `text` with nothing that a chat program would take for a mention, a link or markup.
fn inert(text: &str) -> String {
    let text = shortened(text, MAX_CHARACTERS);
    let followers = text.chars().skip(1).chain([' ']);
    let defuse = |(this, next): (char, char)| {
        let makes_link = this == ':' && next == '/' || this == '.' && next.is_alphabetic();
        let twin = char::from_u32(u32::from(this) + TO_FULL_WIDTH);
        twin.filter(|_| makes_link || MARKUP.contains(this)).unwrap_or(this)
    };
    text.chars().zip(followers).map(defuse).collect()
}

#[test]
fn the_host_chooses_the_format() {
    for (url, format) in [
        ("https://Discord.com/api/webhooks/1/a", Format::Discord),
        ("https://discord.com/api/webhooks/1/a/slack", Format::Json),
        ("https://notdiscord.com/discord.com", Format::Json),
        ("https://chat.googleapis.com/v1/spaces/a/messages?key=b", Format::GoogleChat),
        ("https://firm.webhook.office.com/webhookb2/a", Format::Teams),
        ("https://prod-1.uksouth.logic.azure.com:443/workflows/a", Format::Workflow),
        ("https://a.b.environment.api.powerplatform.com/powerautomate/a", Format::Workflow),
        ("https://hooks.slack.com/services/a", Format::Json),
    ] {
        assert_eq!(Format::for_url(url), format, "{url}");
    }
    let both: Value = serde_json::from_str(&Format::Workflow.body(r#"{"event":"test","text":"a"}"#.into())).unwrap();
    assert!(both["event"] == "test" && both["attachments"].is_array());
}
