//! The proxy's own answers.

use crate::site::{STRANGER, Site, get};

const GERMAN_BROWSER: &str = "Accept: text/html,*/*\r\nAccept-Language: de\r\n";

#[tokio::test(start_paused = true)]
async fn a_browser_gets_an_error_as_a_page_in_its_language_and_a_program_as_text() {
    let site = Site::start();
    let ask = async |headers| site.send(STRANGER, &get("/", &format!("Host: b\r\n{headers}"))).await.read().await;
    let (page, text) = (ask(GERMAN_BROWSER).await, ask("").await);
    assert!(page.starts_with("HTTP/1.1 400 ") && page.contains("<p>Die Anfrage war fehlerhaft"), "{page}");
    assert!(text.contains("text/plain") && text.contains("must name one valid host"), "{text}");
}
