//! What a person sees at the gate. Each page loads nothing from elsewhere, and the template escapes all text.

use std::sync::LazyLock;

use askama::Template;
use base64::prelude::{BASE64_STANDARD, Engine};
use sha2::{Digest, Sha256};

use super::pass::{COOKIE, LIFE_S, PUZZLES, ZERO_BITS};
use super::visit::CONTINUE_PATH;

const STYLE: &str = include_str!("../../templates/gate.css");
const SCRIPT: &str = include_str!("../../templates/gate.js");

/// The Content-Security-Policy of every page.
pub static POLICY: LazyLock<String> = LazyLock::new(|| {
    let [style, script] = [STYLE, SCRIPT].map(|text| BASE64_STANDARD.encode(Sha256::digest(text)));
    format!(
        "default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; img-src data:; base-uri 'none'"
    )
});

/// The operator's words.
#[derive(Clone)]
pub struct Words {
    pub title: String,
    pub message: String,
    pub contact: Option<String>,
}

impl Default for Words {
    fn default() -> Self {
        Self {
            title: "Checking your browser".into(),
            message: "This site is under heavy load. Your browser is doing a moment's work to show that it is not part of a flood.".into(),
            contact: None,
        }
    }
}

#[derive(Template)]
#[template(path = "gate.html")]
pub struct Page<'a> {
    pub title: &'a str,
    pub message: &'a str,
    pub contact: Option<&'a str>,
    pub challenge: Option<Challenge<'a>>,
    /// The request carried a form, which the site has not had.
    pub has_form: bool,
}

pub struct Challenge<'a> {
    pub text: String,
    /// The page that was asked for.
    pub back: &'a str,
}
