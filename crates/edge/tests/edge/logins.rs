//! Who counts as logged in. A rule refuses `/members` to everyone else, which shows it.

use botbuster_access::{Action, Conditions, Origin, Rule};
use botbuster_core::detector::When;
use botbuster_core::{Selector, Trait};

use crate::application::page;
use crate::site::{STRANGER, Site, get};

const GUEST: &str = "session=0000000000000001";
const MEMBER: &str = "session=0000000000000002";
const OTHER: &str = "session=0000000000000003";

fn site() -> Site {
    let (site, selector) = (Site::start(), Selector::default().with(Trait::Target, "^/members".into()));
    let conditions = Conditions { logged_in: Some(false), ..Conditions::default() };
    let (action, when, origin) = (Action::Deny, When::Always, Origin::Config);
    let rule =
        Rule { id: 1, name: None, selector, conditions, action, when, budget: None, since: 0, until: None, origin };
    site.gate.set_rules(vec![rule]).unwrap();
    site
}

fn with(cookie: &str) -> String {
    format!("Cookie: lang=en; {cookie}\r\n")
}

fn login(headers: &str) -> String {
    format!("POST /account HTTP/1.1\r\nHost: a\r\n{headers}Content-Length: 10\r\n\r\npassword=x")
}

fn gives(cookie: &str) -> String {
    format!("Set-Cookie: {cookie}; Path=/; HttpOnly\r\n")
}

fn welcomes(cookie: &str) -> String {
    format!("Location: http://a/home\r\n{}", gives(cookie))
}

impl Site {
    async fn play(&mut self, request: &str, status: u16, headers: &str) {
        let mut client = self.send(STRANGER, request).await;
        self.accept().await.respond(&page(status, &format!("Connection: close\r\n{headers}"), "")).await;
        assert!(client.read().await.contains(&format!(" {status} ")));
    }

    /// At another address.
    async fn is_member(&mut self, headers: &str) -> bool {
        let is_refused = self.send("198.51.100.7", &get("/members", headers)).await.read().await.contains(" 403 ");
        while self.connections.try_recv().is_ok() {}
        !is_refused
    }
}

#[tokio::test(start_paused = true)]
async fn a_session_counts_from_its_login_to_its_logout_at_any_address() {
    let mut site = site();
    site.play(&get("/", ""), 200, &gives(GUEST)).await;
    site.play(&login(&with(GUEST)), 303, &welcomes(MEMBER)).await;
    assert!(site.is_member(&with(MEMBER)).await);
    assert!(!site.is_member(&with(GUEST)).await && !site.is_member(&with(OTHER)).await && !site.is_member("").await);
    site.play(&get("/", &with(MEMBER)), 200, &gives(OTHER)).await;
    site.play(&get("/search?q=logout", &with(OTHER)), 200, "").await;
    assert!(site.is_member(&with(OTHER)).await, "a renewed session is the same member's");
    site.play(&get("/user/logout", &with(OTHER)), 302, "Location: /\r\n").await;
    assert!(!site.is_member(&with(OTHER)).await);
}

#[tokio::test(start_paused = true)]
async fn a_cookie_that_only_members_get_needs_no_guests_cookie_before_it() {
    let mut site = site();
    site.play(&login(""), 200, &format!("Content-Type: application/json\r\n{}", gives(MEMBER))).await;
    site.play(&get("/oauth/callback?code=1", ""), 302, &welcomes(OTHER)).await;
    assert!(site.is_member(&with(MEMBER)).await && site.is_member(&with(OTHER)).await);
    assert_eq!(site.gate.logins.members.all().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn nothing_short_of_a_login_makes_a_guests_cookie_a_members() {
    let back_to_the_form = format!("Location: /login?failed\r\n{}", gives(MEMBER));
    let the_form_again = format!("Content-Type: text/html\r\n{}", gives(MEMBER));
    let elsewhere = format!("Location: https://other.example/\r\n{}", gives(MEMBER));
    for (why, request, status, headers) in [
        ("it had none", login(""), 303, welcomes(MEMBER)),
        ("it had a made-up one", login(&with(OTHER)), 303, welcomes(MEMBER)),
        ("it failed", login(&with(GUEST)), 303, back_to_the_form),
        ("it failed", login(&with(GUEST)), 200, the_form_again),
        ("it was refused", login(&with(GUEST)), 401, gives(MEMBER)),
        ("it has only begun", login(&with(GUEST)), 302, elsewhere),
        ("it was no login", get("/cart", &with(GUEST)), 303, welcomes(MEMBER)),
    ] {
        let mut site = site();
        site.play(&get("/", ""), 200, &gives(GUEST)).await;
        site.play(&request, status, &headers).await;
        assert!(!site.is_member(&with(MEMBER)).await, "{why}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_cookie_that_changes_on_every_page_or_is_the_same_for_all_shows_nothing() {
    let (mut site, cookie) = (site(), |number: u32| format!("session={number:020}"));
    site.play(&get("/", ""), 200, &gives(&cookie(0))).await;
    for number in 0..5 {
        site.play(&get("/", &with(&cookie(number))), 200, &gives(&cookie(number + 1))).await;
    }
    site.play(&login(&with(&cookie(5))), 303, &welcomes(MEMBER)).await;
    let common = "theme=dark-with-large-letters";
    for _ in 0..3 {
        site.play(&login(""), 303, &welcomes(common)).await;
    }
    assert!(!site.is_member(&with(MEMBER)).await && !site.is_member(&with(common)).await);
}

#[tokio::test(start_paused = true)]
async fn a_token_counts_once_it_has_opened_what_is_closed_to_others() {
    let (mut site, token) = (site(), "Authorization: Bearer abc\r\n");
    site.play(&get("/api/me", "X-Api-Key: wrong\r\n"), 401, "").await;
    site.play(&get("/api/me", token), 200, "").await;
    assert!(!site.is_member(token).await, "nothing shows that it was looked at");
    site.play(&get("/api/me", ""), 401, "").await;
    site.play(&get("/api/me", token), 200, "").await;
    assert!(site.is_member(token).await && !site.is_member("Authorization: Bearer abd\r\n").await);
    site.play(&get("/api/me", token), 401, "").await;
    assert!(!site.is_member(token).await, "it has been revoked");
}
