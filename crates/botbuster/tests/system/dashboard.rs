//! The operator's jobs, done in a real browser, with their effect at a real proxy, before and after a restart.

use serde_json::json;

use crate::browser::Browser;
use crate::common::application::Application;
use crate::common::client::{PAGE, get};
use crate::common::floods::bot;
use crate::common::watch::{Watch, http, until};
use crate::common::{Folder, assert_has};
use crate::in_isolation;
use crate::pages::{ENTER, MARKUP, assert_sound};

const PORT: u16 = 8080;
const DASHBOARD: &str = "http://127.0.0.1:8377";
const VISITOR: &str = "192.0.2.1";

struct Operator {
    browser: Browser,
    proxy: Option<Watch>,
    folder: Folder,
}

impl Operator {
    /// The dashboard is open, and has not been given the token.
    fn new(folder: Folder) -> Self {
        Application::start(3000, 2);
        let mut operator = Self { browser: Browser::start(&folder), proxy: None, folder };
        operator.restart();
        operator.browser.open(DASHBOARD);
        operator
    }

    fn with_token(folder: Folder) -> Self {
        let operator = Self::new(folder);
        operator.browser.click("#everyone");
        operator.give_token(&operator.folder.read("state/token"));
        operator.browser.wait_to_show("Add this rule?");
        operator.browser.click("#cancel");
        operator.browser.wait_to_show("Nothing was changed.");
        operator
    }

    fn restart(&mut self) {
        if let Some(mut proxy) = self.proxy.take() {
            proxy.signal("TERM");
            proxy.process.0.wait().unwrap();
        }
        self.proxy = Some(self.folder.proxy("--from 8080 --to 3000 --listen 8377").0);
    }

    fn restart_on_all_addresses(&mut self) {
        self.proxy = None;
        self.folder.ok("ip route add local 198.18.0.0/15 dev lo");
        self.proxy = Some(self.folder.proxy("--from 8080 --to 3000 --listen 0.0.0.0:8377").0);
    }

    fn give_token(&self, token: &str) {
        self.browser.wait_to_show("Changes need the token");
        self.browser.type_in("#token", &format!("{}{ENTER}", token.trim()));
    }

    /// Clicks, and says yes to a question that holds `question`.
    #[track_caller]
    fn confirm(&self, button: &str, question: &str, outcome: &str) {
        until(button, || self.browser.evaluate(&format!("!!document.querySelector({button:?})")) == true);
        self.browser.click(button);
        until("the question", || self.browser.evaluate("asking.open") == true);
        assert_has(self.browser.evaluate("question.innerText").as_str().unwrap(), question);
        self.browser.click("#confirm");
        self.browser.wait_to_show(outcome);
    }

    #[track_caller]
    fn look_up(&self, address: &str, answer: &str) {
        until(answer, || {
            self.browser.evaluate("client.value = ''");
            self.browser.type_in("#client", &format!("{address}{ENTER}"));
            until("the answer", || self.browser.evaluate("answer.innerText") != "");
            self.browser.evaluate("answer.innerText").as_str().unwrap().contains(answer)
        });
    }

    fn fill_in_rule(&self, fields: &[(&str, &str)]) {
        self.browser.evaluate("[rule.reset(), rule.parentElement.open = true]");
        fields.iter().for_each(|(name, text)| self.browser.type_in(&format!("#rule [name={name}]"), text));
    }

    /// Waits for `status`, and sees it again after a restart.
    #[track_caller]
    fn expect(&mut self, address: &str, target: &str, headers: &str, status: u16) {
        until(&format!("{status} for {address} {target}"), || get(PORT, address, target, headers).status == status);
        self.restart();
        assert_eq!(get(PORT, address, target, headers).status, status, "after a restart");
    }
}

#[test]
fn the_token_is_given_once_and_no_other_site_can_make_a_change() {
    in_isolation(|| {
        let mut operator = Operator::new(Folder::new());
        operator.browser.click("#everyone");
        operator.give_token("wrong");
        operator.browser.wait_to_show("That token is wrong");
        operator.give_token(&operator.folder.read("state/token"));
        operator.browser.wait_to_show("Add this rule?");
        assert_eq!(get(PORT, VISITOR, "/", PAGE).status, 200, "nothing is changed before the answer");
        operator.browser.click("#cancel");
        operator.browser.reload();
        operator.confirm("#everyone", "everyone", "Added rule");
        operator.expect(VISITOR, "/", PAGE, 403);
        operator.confirm("[data-change=lift-rule]", "everyone", "Lifted rule");
        operator.expect(VISITOR, "/", PAGE, 200);

        // The browser now has the token as a password too, and adds that to any request by itself.
        let token = operator.folder.read("state/token");
        operator.restart_on_all_addresses();
        operator.browser.open(&format!("http://a:{}@dashboard.example:8377/", token.trim()));
        operator.browser.open("http://dashboard.example:8377/");
        operator.look_up("192.0.2.7", "is not banned");
        operator.confirm("#ban", "Ban 192.0.2.7 for", "Banned 192.0.2.7");
        operator.browser.open("http://127.0.0.1:3000/");
        let order = json!({ "change": "unban", "client": "192.0.2.7", "confirmed": true }).to_string();
        operator.browser.evaluate(&format!(
            "Promise.allSettled(['{DASHBOARD}', 'http://dashboard.example:8377'].flatMap(site => ['cors', 'no-cors'].map(mode =>
                fetch(site + '/change', {{ method: 'POST', mode, credentials: 'include', body: {order:?},
                    headers: {{ 'content-type': 'application/json', 'x-botbuster-page': '1' }} }})))).then(all => all.length)"
        ));
        assert!(operator.folder.bans().contains("192.0.2.7"));
    });
}

#[test]
fn bans_and_allowances_are_made_explained_and_undone() {
    in_isolation(|| {
        let mut operator = Operator::with_token(Folder::new());
        operator.look_up("192.0.2.0/24", "is not banned as a whole");
        operator.browser.type_in("#answer [name=reason]", MARKUP);
        operator.confirm("#ban", "256 addresses are refused", "Banned 192.0.2.0/24");
        operator.expect(VISITOR, "/", "", 403);
        operator.look_up(VISITOR, "with all of 192.0.2.0/24");
        operator.confirm("#unban", "Lift the ban of all of 192.0.2.0/24?", "Lifted the ban");
        operator.expect(VISITOR, "/", "", 200);
        operator.look_up(VISITOR, "refused, because it was banned");
        operator.look_up("192.0.2.0/24", "until that was lifted");
        operator.browser.console();
        assert_sound(&operator.browser);

        operator.folder.ok("botbuster bans --state state add 198.51.100.0/24 198.51.7.7 198.51.7.8");
        operator.look_up("198.51.7.7", "is banned");
        operator.browser.double_click("#unban");
        operator.browser.wait_to_show("Lifted the ban of 198.51.7.7");
        assert_eq!(operator.browser.evaluate("asking.open"), false);
        operator.look_up("198.51.100.9", "is banned");
        assert_eq!(operator.browser.evaluate("outcome.hidden"), true);
        operator.confirm("#allow", "The ban of all of 198.51.100.0/24 goes with that", "Allowed 198.51.100.9");
        assert_eq!(operator.folder.ok("botbuster bans --state state allow"), "198.51.100.9/32\n");
        operator.look_up("198.51.0.0/16", "is not banned as a whole, and has 1 ban and 0 suspects in it");

        operator.folder.ok("botbuster holds --state state everyone");
        operator.expect("198.51.100.9", "/", PAGE, 200);
        operator.confirm("#allowlist button", "off the allowlist?", "Took 198.51.100.9/32 off");
        operator.expect("198.51.100.9", "/", PAGE, 403);
    });
}

#[test]
fn a_rule_is_tried_added_adopted_and_lifted() {
    in_isolation(|| {
        let mut operator = Operator::with_token(Folder::new());
        let hostile = format!("User-Agent: {MARKUP}\r\n");
        for (address, target) in [(VISITOR, "/a"), (VISITOR, "/export/1"), ("192.0.2.2", "/export/2"), (VISITOR, "/b")]
        {
            get(PORT, address, target, &hostile);
        }
        let dry_run = "botbuster holds --state state add-rule /export --dry-run";
        until("the sample", || operator.folder.ok(dry_run).contains("of 4 requests"));
        operator.fill_in_rule(&[("path", "/export"), ("action", "limit")]);
        operator.browser.click("#try-rule");
        operator.browser.wait_to_show("Nothing was changed: a limit needs a budget");
        operator.fill_in_rule(&[("path", "/export"), ("agent", MARKUP), ("action", "deny"), ("duration", "until")]);
        operator.confirm("#try-rule", "matched 2 (50%) of 4 requests", "Added rule");
        operator.expect(VISITOR, "/export/3", &hostile, 403);
        assert_eq!(get(PORT, VISITOR, "/export/3", "").status, 200);
        operator.confirm("[data-change=lift-rule]", MARKUP, "Lifted rule");
        operator.expect(VISITOR, "/export/3", &hostile, 200);
        operator.look_up(VISITOR, "refused, because of rule");
        operator.browser.console();
        assert_sound(&operator.browser);

        operator.folder.give_rule(7, json!({ "target": "^/blame", "when": "strain" }));
        operator.confirm(
            "[data-change=adopt-rule][data-rule='7'] button",
            "It stays until you lift it",
            "Adopted rule 7",
        );
        let state = rusqlite::Connection::open(operator.folder.path("state/botbuster.db")).unwrap();
        state.execute("DELETE FROM rules", []).unwrap();
        operator.expect(VISITOR, "/blame", PAGE, 403);
        operator.confirm("[data-change=lift-rule][data-rule='7']", "/blame", "Lifted rule 7");
        operator.expect(VISITOR, "/blame", PAGE, 200);
    });
}

/// A state in which `watch` has read `flood.log`, and its incident is still open.
fn in_mid_flood(folder: Folder) -> Folder {
    folder.ok("botbuster watch - --from-start --state state --listen off < flood.log");
    folder
}

#[test]
fn a_suspect_is_let_go_and_a_crowd_is_called_and_both_are_remembered() {
    in_isolation(|| {
        let folder = Folder::with_doubt();
        // With no governor, the gate challenges every suspect.
        let watch = folder.watch("flood.log --from-start --gate --listen 8377");
        let status = |address: &str| {
            let headers = [("x-forwarded-for", address), ("x-forwarded-uri", "/"), ("accept", "text/html,*/*")];
            http("GET", &format!("{DASHBOARD}/gate"), &headers, "").0
        };
        until("suspects", || watch.get("/api/v2/incidents")[0]["suspects"].as_u64() >= Some(300));
        let suspects = watch.get("/api/v2/incidents")[0]["suspects"].clone();
        let mut operator = Operator { browser: Browser::start(&folder), proxy: Some(watch), folder };
        operator.browser.open(DASHBOARD);
        until("the challenges", || [7, 8].map(|number| status(&bot(number))) == [403; 2]);
        operator.look_up(&bot(7), "a suspect in incident 1, because");
        assert!(!operator.browser.text().contains("not among those who send"));
        operator.browser.click("#let-go");
        operator.give_token(&operator.folder.read("state/token"));
        until("the suspect to be let go", || status(&bot(7)) == 204);

        operator.browser.open(&format!("{DASHBOARD}/incidents/1"));
        let left = suspects.as_u64().unwrap() - 1;
        operator.confirm("[data-change=call-crowd]", &format!("That lifts {left} suspects"), "counts as a crowd");
        until("the crowd to be let go", || status(&bot(8)) == 204);
        operator.browser.wait_to_show("Incident 1 (crowd)");
        let mut watch = operator.proxy.take().unwrap();
        watch.signal("TERM");
        watch.process.0.wait().unwrap();
        operator.proxy = Some(operator.folder.watch("flood.log --gate --listen 8377"));
        assert_eq!([7, 8].map(|number| status(&bot(number))), [204; 2]);
        operator.browser.reload();
        for part in [&format!("{suspects} suspects"), "then you called it a crowd", "You: Let the suspect"] {
            assert_has(&operator.browser.text(), part);
        }
        operator.browser.open(DASHBOARD);
        operator.look_up(&bot(8), "got a challenge, because");
        operator.look_up(&bot(8), "a suspect in incident 1, because");
    });
}

#[test]
fn the_bans_of_an_incident_are_lifted_together() {
    in_isolation(|| {
        let mut operator = Operator::with_token(in_mid_flood(Folder::with_flood()));
        let bot = operator.folder.bans().into_iter().find(|client| !client.contains('/')).unwrap();
        assert_eq!(get(PORT, &bot, "/", "").status, 403);
        operator.browser.open(&format!("{DASHBOARD}/incidents/1"));
        operator.confirm("[data-change=unban-incident]", "Lift 200 bans of incident 1?", "Lifted 200 bans of");
        operator.expect(&bot, "/", "", 200);
        operator.browser.open(&format!("{DASHBOARD}/incidents/99"));
        operator.browser.wait_to_show("There is no such incident");
    });
}

#[test]
fn a_selection_outlasts_the_refresh_and_large_text_fits_a_phone() {
    in_isolation(|| {
        let folder = Folder::with_doubt();
        let (watch, browser) = (folder.watch("flood.log --from-start"), Browser::start(&folder));
        browser.open(&watch.url);
        browser.wait_to_show("Nothing holds these");
        let selected = browser
            .evaluate("[getSelection().selectAllChildren(document.querySelector('pre')), `${getSelection()}`][1]");
        assert_has(selected.as_str().unwrap(), "--rate-limit nginx");
        folder.ok("botbuster holds --state state add-rule /added");
        browser.wait_to_show("/added");
        assert_eq!(browser.evaluate("`${getSelection()}`"), selected);

        browser.set_width(360);
        for page in ["/", "/incidents/1"] {
            browser.open(&format!("{}{page}", watch.url));
            browser.wait_to_show("suspects");
            browser.evaluate("document.documentElement.style.fontSize = '200%'");
            assert_eq!(browser.evaluate("document.documentElement.scrollWidth <= innerWidth"), true, "{page}");
        }
    });
}
