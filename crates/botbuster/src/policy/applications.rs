//! Recognises an application that has a preset, by the files that its pages load.

use botbuster_access::target::bare_host;
use botbuster_logs::Request;
use regex::bytes::Regex;

const MAX_HOST_BYTES: usize = 100;

#[derive(Clone)]
pub struct KnownApplication {
    /// The name of its preset.
    pub preset: String,
    pub title: String,
    /// It is found in the application's pages, or in the target of a file that they load.
    pub sign: Regex,
    /// Scanners ask every site for this application's files, and some sites answer anything with 200. A scanner comes
    /// from no page. But neither do the visitors of a site that forbids referers, as Gitea does, so this is not the rule.
    pub sign_needs_referer: bool,
    /// What the preset does, in a sentence each.
    pub effects: Vec<String>,
}

impl KnownApplication {
    pub fn has_answered(&self, request: &Request<'_>) -> bool {
        let may_be_a_scanner = self.sign_needs_referer && !request.referer.starts_with(b"http");
        request.status == 200 && !may_be_a_scanner && self.sign.is_match(request.target)
    }

    /// As `--preset` takes it. `host` is a client's text, and may be empty.
    pub fn choice_for(&self, host: &[u8]) -> String {
        match str::from_utf8(&bare_host(host)) {
            Ok(host) if is_host_name(host) => format!("{}@{host}", self.preset),
            _ => self.preset.clone(),
        }
    }
}

pub fn is_host_name(text: &str) -> bool {
    (1..=MAX_HOST_BYTES).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}
