//! The cache as the operator meets it. What it serves to whom is tested in `botbuster-edge`.

use std::time::Duration;

use super::{Site, VISITOR};
use crate::common::application::{Application, header};
use crate::common::client::{Client, PAGE, Swarm, get};
use crate::common::watch::until;
use crate::common::{Folder, assert_has};

impl Site {
    fn want(&self, target: &str) {
        (1..=3).for_each(|host| assert_eq!(get(self.port, &format!("192.0.2.{host}"), target, "").status, 200));
    }

    fn cache(&self, arguments: &str) -> String {
        self.folder.ok(&format!("botbuster cache --state state {arguments}"))
    }
}

#[test]
fn copies_are_listed_and_purged_by_the_command_and_the_api() {
    let site = Site::start("", "");
    site.want("/wiki/Tea?q=%1b");
    until("the copy", || site.cache("").contains("site.test/wiki/Tea?q=%1b"));
    assert!(!site.cache("list /other").contains("Tea") && site.proxy.page("/").contains("site.test/wiki/Tea"));
    assert_eq!(site.proxy.get("/api/v2/cache?prefix=/wiki/")["copies"][0]["host"], "site.test");

    assert_has(&site.cache("purge /wiki/"), "Purged");
    until("a new copy", || site.application.saw("botbuster-cache") == 2);
    assert_eq!(
        ["?prefx=/a", "?prefix=a", ""].map(|query| site.proxy.call("DELETE", &format!("/api/v2/cache{query}"), "").0),
        [400, 400, 200]
    );
    until("a third", || site.proxy.page("/metrics").contains("botbuster_cache_fetches_total 3\n"));
    assert_has(&site.folder.refused("botbuster cache --state state purge '/wiki/*'"), "needs none");
    assert_has(&site.folder.refused("botbuster cache --state state private /wiki/"), "you have not made");
    site.proxy.signal("TERM");
    until("the stop", || site.folder.run("botbuster cache --state state").stderr.contains("no proxy with a cache"));
}

#[test]
fn it_says_what_would_have_helped_and_one_command_applies_that() {
    let site = Site::start("", "--access-log access.log");
    let _rush = Swarm::start(site.port, 60, PAGE, |_| "/work/100?private".into());
    until("the advice", || site.folder.read("state.err").contains("/state public /work/\n"));
    assert_has(&site.proxy.page("/"), r#"data-change="make-public" data-prefix="/work/""#);
    assert!(!site.folder.read("access.log").contains("cache=hit"));
    site.cache("public /work/");
    until("a hit", || header(&get(site.port, VISITOR, "/work/100?private", PAGE).head, "cache-status").is_some());
    until("the advice to go", || !site.proxy.page("/").contains("make-public"));

    site.folder.ok(&format!("botbuster bans --state state add {VISITOR}"));
    until("the ban to come first", || get(site.port, VISITOR, "/work/100?private", PAGE).status == 403);
    until("the hit's line", || site.folder.read("access.log").contains("decision=admit reason=ordinary cache=hit"));
}

#[test]
fn when_it_is_off_or_observing_it_fetches_and_serves_nothing() {
    for (config, flags) in [("[cache]\nenabled = false", ""), ("", "--observe")] {
        let site = Site::start(config, flags);
        let _rush = Swarm::start(site.port, 40, PAGE, |_| "/work/100".into());
        until("a rush", || site.application.saw("/work/100") > 80);
        assert_eq!((site.application.saw("botbuster-cache"), site.proxy.call("GET", "/api/v2/cache", "").0), (0, 404));
    }
}

#[test]
fn a_form_waits_through_a_restart_and_is_sent_once() {
    let folder = Folder::new();
    let (_proxy, port) = folder.proxy("--to unix:app.sock");
    let mut client = Client::connect(port);
    client.send("POST /form HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nab");
    until("the outage", || folder.read("state.err").contains("cannot connect"));
    std::thread::sleep(Duration::from_secs(1));
    let application = Application::start_on_socket(&folder.path("app.sock"));
    assert_has(&client.answer().body, "2 bytes: ab");
    assert_eq!(application.saw("POST /form"), 1);
}

#[test]
fn a_wrong_setting_is_named() {
    let folder = Folder::new();
    for (line, cause) in [
        ("public = ['wiki']", "cache.public: wiki is not the start of a path"),
        ("memory_mib = 0", "at least 1"),
        ("ignore_headers = ['Authorization']", "cannot have Authorization"),
        ("outage_max_age = 'long'", "expected a time"),
    ] {
        folder.write("c.toml", format!("[proxy]\nfrom = '1'\nto = '2'\n[cache]\n{line}"));
        assert_has(&folder.refused("botbuster check-config c.toml"), cause);
    }
}
