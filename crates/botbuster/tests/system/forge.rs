//! A real Gitea under a scraper that solves every challenge.

use std::sync::Arc;
use std::thread::{JoinHandle, sleep, spawn};
use std::time::{Duration, Instant};

use crate::applications::{ONE_AT_A_TIME, PASSWORD, gitea, site};
use crate::browser::Browser;
use crate::common::client::{Client, PAGE};
use crate::common::gate::solve;
use crate::common::watch::until;
use crate::common::{Folder, assert_has};
use crate::gate::prepare;
use crate::in_isolation;
use crate::proxy::{APP_PORT, VISITOR};

const CALM: Duration = Duration::from_secs(40);
const FLOOD: Duration = Duration::from_secs(180);
const IN_TIME: Duration = Duration::from_secs(2);
const PAGES: [&str; 5] = [
    "/editor/tea/issues",
    "/editor/tea/branches",
    "/editor/tea/releases",
    "/editor",
    "/editor/tea/src/branch/main/notes.txt",
];

/// Whether visitor `number` gets `target` in time. It solves a challenge, which takes no time here.
fn view(port: u16, number: u32, target: &str) -> bool {
    let ask = |cookie: &str| {
        let headers =
            format!("Host: {VISITOR}:8080\r\nX-Forwarded-For: 2001:db8:{number:x}::1\r\nCookie: {cookie}\r\n{PAGE}");
        Client::connect(port).send(format!("GET {target} HTTP/1.1\r\n{headers}\r\n")).try_answer()
    };
    let began = Instant::now();
    let answer = ask("").and_then(|first| if first.status == 403 { ask(&solve(&first.body)) } else { Ok(first) });
    answer.is_ok_and(|answer| answer.status == 200) && began.elapsed() <= IN_TIME
}

/// Calls `view` with rising numbers, `per_second`, for `time`. Gives the share that was served.
pub fn keep_viewing(
    per_second: f64,
    time: Duration,
    view: impl Fn(u32) -> bool + Send + Sync + 'static,
) -> JoinHandle<f64> {
    let (began, views, view) = (Instant::now(), (time.as_secs_f64() * per_second) as u32, Arc::new(view));
    spawn(move || {
        let (mut served, mut viewing) = (0, Vec::<JoinHandle<bool>>::new());
        for number in 0..views {
            sleep((time * number / views).saturating_sub(began.elapsed()));
            let view = view.clone();
            viewing.push(spawn(move || view(number)));
            served += viewing
                .extract_if(.., |one| one.is_finished())
                .filter_map(|one| one.join().unwrap().then_some(()))
                .count();
        }
        served += viewing.into_iter().filter_map(|one| one.join().unwrap().then_some(())).count();
        served as f64 / f64::from(views)
    })
}

/// The blame, the diff and an archive of each commit.
fn costly_pages(folder: &Folder) -> Vec<String> {
    let pages = |commit: &str| {
        [format!("blame/commit/{commit}/README.md"), format!("commit/{commit}"), format!("archive/{commit}.tar.gz")]
    };
    folder.ok("git -C work rev-list main").lines().flat_map(pages).map(|page| format!("/editor/tea/{page}")).collect()
}

/// The pages a second that Gitea makes of these, for two who each ask again at once.
fn capacity(pages: &[String]) -> f64 {
    let began = Instant::now();
    std::thread::scope(|scope| {
        for half in pages.chunks(pages.len().div_ceil(2)) {
            scope.spawn(move || half.iter().for_each(|page| _ = view(APP_PORT, 0, page)));
        }
    });
    pages.len() as f64 / began.elapsed().as_secs_f64()
}

#[test]
fn gitea_serves_its_people_through_a_scraper_that_solves_challenges() {
    let _turn = ONE_AT_A_TIME.lock();
    in_isolation(|| {
        let (folder, site) = (Folder::new(), site());
        prepare(&folder);
        let (_gitea, browser) = (gitea(&folder), Browser::start(&folder));
        let remote = format!("http://editor:{PASSWORD}@{VISITOR}:8080/editor/tea.git");
        let push = |to: &str| {
            folder.ok(&format!("cd work; date +%N >> notes.txt; git add .; git commit -qm Note; git push -q {to} main"))
        };
        push(&remote.replace(&format!("{VISITOR}:8080"), &format!("127.0.0.1:{APP_PORT}")));
        let token = folder.ok("HOME=$PWD gitea -w $PWD/gitea -c $PWD/app.ini admin user generate-access-token -u editor --scopes all --raw | tail -1");
        let pages = costly_pages(&folder);
        // The first time, it makes and keeps each archive.
        let rate = 3.0 * capacity(&pages).max(capacity(&pages));
        folder.write("c.toml", "[gate]\ndifficulty = 4");
        let _proxy = folder.proxy("--from 0.0.0.0:8080 --to 3000 -c c.toml --preset gitea --access-log access.log");
        let page = |number: u32| PAGES[number as usize % PAGES.len()];
        let known_view = move |number: u32| view(8080, 1 + number % 49, page(number));
        let calm = keep_viewing(2.0, CALM, known_view);

        sleep(CALM / 2);
        browser.open(&format!("{site}/editor/tea"));
        let fetch =
            "fetch('/editor/tea/issues').then((answer) => statuses.push(answer.status), () => statuses.push(0))";
        browser.evaluate(&format!("[window.statuses = [], setInterval(() => {fetch}, 2000)]"));
        assert_eq!(calm.join().unwrap(), 1.0);

        // A real forge has too many pages for a scraper to ask twice for one, so the cache must be of no help here either.
        let scraper = keep_viewing(rate, FLOOD, move |number| {
            view(8080, 10_000 + number, &format!("{}?page={number}", pages[number as usize * 7 % pages.len()]))
        });
        let (known, new) = (
            keep_viewing(1.0, FLOOD, known_view),
            keep_viewing(1.0, FLOOD, move |number| view(8080, 100 + number, page(number))),
        );
        until("the strain", || folder.read("state.err").contains("is under strain"));
        sleep(FLOOD / 6);

        let curl = |address: &str| {
            format!("curl -sS --fail-with-body -H 'Host: {VISITOR}:8080' -H 'X-Forwarded-For: {address}' -b jar -c jar")
        };
        let (proxy, first, second) = ("http://127.0.0.1:8080", curl("203.0.113.1"), curl("203.0.113.2"));
        folder.ok(&format!(
            "{first} {proxy}/user/login; {first} {proxy}/user/login -d user_name=editor -d password={PASSWORD}"
        ));
        // A member gets even the scraper's pages, and also at yet another address.
        assert_has(&folder.ok(&format!("{second} {proxy}/editor/tea/blame/branch/main/README.md")), "/user/logout");
        assert_has(
            &folder.ok(&format!(
                "rm jar; {} {proxy}/api/v1/user -H 'Authorization: token {}'",
                curl("203.0.113.3"),
                token.trim()
            )),
            "editor@",
        );
        push(&remote);
        folder.ok(&format!("git clone -q {remote} again; cmp again/notes.txt work/notes.txt"));

        let [scraper, known, new] = [scraper, known, new].map(|views| views.join().unwrap());
        let (statuses, log) = (browser.evaluate("statuses"), folder.read("state.err"));
        eprintln!(
            "at {rate:.0} a second, in time: {known:.3} of earlier visitors, {new:.3} of newcomers, {scraper:.3} of the scraper\n{log}"
        );
        let lost = folder.ok(r"grep -E ' 2001:db8:[0-9a-f]{1,3}::1 ' access.log | grep -E ' rt=[1-9]| 503 ' || true");
        assert!(known >= 0.98 && new >= 0.95, "{lost}");
        assert!(scraper < 0.7, "the scraper did not overload Gitea, so nothing was tested");
        assert!(
            statuses.as_array().unwrap().len() >= 90 && statuses.as_array().unwrap().iter().all(|status| status == 200),
            "{statuses}"
        );
        assert!(folder.bans().is_empty() && !log.contains("turning visitors away"));
    });
}
