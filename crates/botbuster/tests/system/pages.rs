//! The report and the dashboard in a real browser, with markup in every target and agent.

use serde_json::json;

use crate::browser::Browser;
use crate::common::watch::until;
use crate::common::{Folder, lines};
use crate::in_isolation;

pub const MARKUP: &str = "</pre></script><img/src=x/onerror=console.error(1)>";
pub const ENTER: &str = "\u{e007}";

fn hostile_flood() -> (Folder, String) {
    let folder = Folder::with_flood();
    folder.ok(&format!("sed -i 's|GET /|GET /{MARKUP}|; s|Mozilla|{MARKUP}|' flood.log"));
    let bot = lines(&folder.read("flood.log.bots")).into_iter().max_by_key(String::len).unwrap();
    (folder, bot)
}

#[track_caller]
pub fn assert_sound(browser: &Browser) {
    browser.wait_to_show(MARKUP);
    browser.set_width(360);
    let faults = browser.evaluate("[document.images.length, document.documentElement.scrollWidth > innerWidth]");
    assert_eq!((faults, browser.console()), (json!([0, false]), json!([])));
}

#[test]
fn the_report_draws_by_itself_and_can_be_searched() {
    in_isolation(|| {
        let (folder, bot) = hostile_flood();
        folder.ok(
            "botbuster scan flood.log --report attack.html; head -2000 flood.log | botbuster scan - --report calm.html",
        );
        let browser = Browser::start(&folder);
        for (name, verdict, charts) in [("calm.html", "No flood found", 1), ("attack.html", "200 addresses to ban", 4)]
        {
            let url = format!("file://{}", folder.path(name).display());
            browser.open(&url);
            browser.wait_to_show(verdict);
            assert_sound(&browser);
            let drawn = "[...document.querySelectorAll('.plot')].filter(plot => plot.querySelector('path').getBBox().width > 10).length";
            assert_eq!((browser.evaluate(drawn), browser.requests()), (json!(charts), vec![url]));
        }
        browser.type_in("#search", &bot);
        assert_eq!(
            browser.evaluate("[...document.querySelectorAll('#bans code')].map(code => code.textContent)"),
            json!([bot])
        );
        browser.evaluate(
            "document.head.append(Object.assign(document.createElement('script'), { text: 'window.ran = 1' }))",
        );
        assert_eq!(browser.evaluate("window.ran"), json!(null), "the policy must stop any other script");
    });
}

#[test]
fn the_dashboard_follows_an_attack_and_notices_a_lost_connection() {
    in_isolation(|| {
        let (folder, bot) = hostile_flood();
        let (watch, browser) = (folder.watch("access.log --from-start"), Browser::start(&folder));
        browser.open(&watch.url);
        browser.wait_to_show("Waiting for the first requests");
        folder.ok("cp flood.log access.log");
        browser.wait_to_show("1: attack");
        until("bans", || folder.bans().len() == 200);
        browser.type_in("#client", &format!("{bot}{ENTER}"));
        browser.wait_to_show("is banned from");
        assert_sound(&browser);

        browser.console();
        browser.open(&format!("{}/incidents/1", watch.url));
        assert_sound(&browser);
        browser.click("a");
        drop(watch);
        browser.wait_to_show("connection to botbuster is lost");
    });
}
