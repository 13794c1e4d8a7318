//! The cache before real applications, in a rush and in an outage.

use std::thread::{JoinHandle, sleep, spawn};
use std::time::{Duration, Instant};

use crate::applications::{ONE_AT_A_TIME, PASSWORD, gitea, mediawiki, site};
use crate::browser::Browser;
use crate::common::application::header;
use crate::common::client::{Answer, Client, PAGE};
use crate::common::watch::{Watch, until};
use crate::common::{Folder, assert_has};
use crate::gate::prepare;
use crate::in_isolation;
use crate::proxy::VISITOR;

const RUSH: Duration = Duration::from_secs(40);
const IN_TIME: Duration = Duration::from_secs(2);

/// Reader `number` opens `target`, at the same host and scheme as Chromium.
fn read(number: u32, target: &str, cookies: &str) -> Answer {
    let headers = format!("Host: {VISITOR}:8080\r\nX-Forwarded-Proto: http\r\nCookie: {cookies}\r\n{PAGE}");
    let request = format!("GET {target} HTTP/1.1\r\nX-Forwarded-For: 2001:db8:{number:x}::1\r\n{headers}\r\n");
    Client::connect(8080).send(request).answer()
}

/// The pages a second that two readers get, when each asks again at once.
fn capacity(target: &'static str) -> f64 {
    (0..20).for_each(|_| assert_eq!(read(0, target, "").status, 200));
    let began = Instant::now();
    let readers =
        [0, 1].map(|number| spawn(move || (0..40).for_each(|_| assert_eq!(read(number, target, "").status, 200))));
    readers.into_iter().for_each(|reader| reader.join().unwrap());
    80.0 / began.elapsed().as_secs_f64()
}

/// Newcomers open `target` at `per_second`. Each opens it again with the cookies that it was given.
/// Gives the share of the views that were served in time.
fn rush(target: &'static str, per_second: f64, first_reader: u32) -> JoinHandle<f64> {
    let view = move |number, cookies: &str| {
        let (began, answer) = (Instant::now(), read(number, target, cookies));
        (answer.status == 200 && answer.body.contains("Part 30") && began.elapsed() <= IN_TIME, answer.head)
    };
    let visit = move |number| {
        let (first, head) = view(number, "");
        let given = head.lines().filter_map(|line| line.strip_prefix("Set-Cookie: ")?.split(';').next());
        u32::from(first) + u32::from(view(number, &Vec::from_iter(given).join("; ")).0)
    };
    spawn(move || {
        let (began, readers) = (Instant::now(), (RUSH.as_secs_f64() * per_second / 2.0) as u32);
        let (mut served, mut reading) = (0, Vec::<JoinHandle<u32>>::new());
        for number in 0..readers {
            sleep((RUSH * number / readers).saturating_sub(began.elapsed()));
            reading.push(spawn(move || visit(first_reader + number)));
            served += reading.extract_if(.., |one| one.is_finished()).map(|one| one.join().unwrap()).sum::<u32>();
        }
        served += reading.into_iter().map(|one| one.join().unwrap()).sum::<u32>();
        eprintln!("{served} of {} views at {per_second:.0} a second", 2 * readers);
        f64::from(served) / f64::from(2 * readers)
    })
}

fn start_proxy(folder: &Folder, preset: &str) -> Watch {
    folder.proxy(&format!("--from 0.0.0.0:8080 --to 3000 --preset {preset}")).0
}

#[test]
fn a_rush_on_mediawiki_is_served_while_an_editor_saves_and_the_article_outlives_php() {
    let _turn = ONE_AT_A_TIME.lock();
    in_isolation(|| {
        let (folder, site) = (Folder::new(), site());
        prepare(&folder);
        let ([_nginx, php], proxy, editor) =
            (mediawiki(&folder), start_proxy(&folder, "mediawiki"), Browser::start(&folder));
        let style = "getComputedStyle(document.querySelector('#firstHeading')).fontFamily";
        editor.open(&format!("{site}/wiki/Tea"));
        assert_has(editor.evaluate(style).as_str().unwrap(), "Linux Libertine");
        editor.open(&format!("{site}/index.php?title=Special:UserLogin"));
        let readers = rush("/wiki/Tea", 4.0 * capacity("/wiki/Tea"), 100);
        until("a copy", || header(&read(2, "/wiki/Tea", "").head, "cache-status").is_some());

        editor.type_in("#wpName1", "Editor");
        editor.type_in("#wpPassword1", PASSWORD);
        editor.click("#wpLoginAttempt");
        editor.wait_to_show("Log out");
        editor.open(&format!("{site}/index.php?title=Tea&action=edit&section=1"));
        editor.evaluate("document.querySelector('#wpTextbox1').value += ' With milk.'");
        editor.click("#wpSave");
        until("the edit", || ["With milk.", "Part 30", "Log out"].iter().all(|text| editor.text().contains(text)));
        let anonymous = read(3, "/wiki/Tea", "").body;
        assert!(anonymous.contains("With milk.") && !anonymous.contains("Log out") && !readers.is_finished());
        let served = readers.join().unwrap();
        assert!(served >= 0.98, "{served}");

        until("the styles", || proxy.page("/api/v2/cache").contains("only=styles"));
        folder.ok(&format!("kill {}", php.0.id()));
        until("PHP to stop", || read(4, "/wiki/Other", "").status == 502);
        editor.devtools("Network.clearBrowserCookies", serde_json::json!({}));
        editor.devtools("Network.clearBrowserCache", serde_json::json!({}));
        until("the article, once the editor counts as a reader again", || {
            editor.open(&format!("{site}/wiki/Tea"));
            editor.text().contains("With milk.")
        });
        assert_has(editor.evaluate(style).as_str().unwrap(), "Linux Libertine");
    });
}

#[test]
fn a_rush_on_gitea_is_served_though_each_guest_gets_a_session() {
    let _turn = ONE_AT_A_TIME.lock();
    in_isolation(|| {
        let folder = Folder::new();
        prepare(&folder);
        let (_gitea, _proxy, member) = (gitea(&folder), start_proxy(&folder, "gitea"), Browser::start(&folder));
        assert_has(&read(0, "/editor/tea", "").head, "Set-Cookie: i_like_gitea=");
        member.open(&format!("{}/user/login", site()));
        let readers = rush("/editor/tea", 4.0 * capacity("/editor/tea"), 100);
        until("a copy", || header(&read(2, "/editor/tea", "").head, "cache-status").is_some());
        member.type_in("#user_name", "editor");
        member.type_in("#password", &format!("{PASSWORD}\n"));
        member.wait_to_show("editor/tea");
        member.open(&format!("{}/editor/tea", site()));
        assert_has(&member.text(), "Unwatch");
        assert!(!read(3, "/editor/tea", "").body.contains("Unwatch") && !readers.is_finished());
        let served = readers.join().unwrap();
        assert!(served >= 0.98, "{served}");
    });
}
