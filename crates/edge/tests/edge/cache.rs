use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use botbuster_edge::cache::Settings;
use tokio::time::{Instant, sleep};

use crate::application::{BROWSER, Stage, header, is_hit, page, target};

const HTML: &str = "Content-Type: text/html\r\n";

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

async fn plain_site() -> Arc<Stage> {
    Stage::start(Settings::default(), |request| page(200, HTML, target(request))).await
}

fn public(prefix: &str) -> Settings {
    Settings { public: vec![prefix.into()], ..Settings::default() }
}

#[tokio::test(start_paused = true)]
async fn a_rush_is_served_whole_from_fresh_copies_which_end_with_it() {
    let stage = plain_site().await;
    let responses = stage.rush(100, |number| format!("/famous?fbclid={number}")).await.unwrap();
    assert!(responses.iter().all(|response| response.starts_with("HTTP/1.1 200")));
    let ages =
        Vec::from_iter(responses.iter().filter_map(|it| header(it, "age")).map(|age| age.parse::<u32>().unwrap()));
    assert!(ages.len() > 9500 && ages.iter().all(|&age| age <= 30), "{}", ages.len());
    assert!(stage.fetches().len() <= 7, "{:?}", stage.fetches());
    sleep(seconds(5)).await;
    assert!(!is_hit(&stage.stranger("/famous", BROWSER).await));
}

#[tokio::test(start_paused = true)]
async fn a_healthy_site_gets_no_copy_and_gives_a_hundredth_of_its_time() {
    let (stage, began) = (plain_site().await, Instant::now());
    for number in 0..3000 {
        assert!(!is_hit(&stage.stranger(&format!("/page/{}", number % 200), BROWSER).await));
    }
    let (fetches, allowed) = (stage.fetches().len() as f64, began.elapsed().as_secs_f64() / 100.0 / 0.1);
    assert!((0.7 * allowed..=allowed + 2.0).contains(&fetches), "{fetches} of {allowed}");
}

#[tokio::test(start_paused = true)]
async fn a_link_that_one_or_two_have_opened_is_never_fetched() {
    let stage = plain_site().await;
    for client in ["192.0.2.1", "192.0.2.2"].repeat(20) {
        stage.ask(client, "GET", "/confirm?token=1", BROWSER).await;
    }
    stage.rush(20, |number| format!("/crawl/{number}")).await.unwrap();
    sleep(seconds(60)).await;
    assert_eq!((stage.fetches(), stage.cache.bytes()), (Vec::new(), 0));
}

#[tokio::test(start_paused = true)]
async fn in_an_outage_a_page_comes_with_the_styles_that_it_names_until_it_is_too_old() {
    let stage =
        Stage::start(Settings { outage_max_age: seconds(600), ..Settings::default() }, |request| {
            match target(request) {
                "/load?a=1&b=2" => page(200, "Content-Type: text/css\r\n", "body {}"),
                _ => page(
                    200,
                    HTML,
                    r#"<link rel=stylesheet href="../load?a=1&amp;b=2"><img src=/status><img src=//other.test/a>"#,
                ),
            }
        })
        .await;
    stage.make_wanted("/wiki/Tea", BROWSER).await;
    stage.is_down.store(true, Relaxed);
    assert!(is_hit(&stage.stranger("/wiki/Tea", BROWSER).await));
    assert!(
        stage.stranger("/load?a=1&b=2", "Accept: text/css,*/*\r\nAccept-Encoding: gzip\r\n").await.ends_with("body {}")
    );
    for (target, headers) in [("/status", ""), ("/a", ""), ("/wiki/Tea", &format!("{BROWSER}Cookie: sid=1\r\n"))] {
        assert!(stage.stranger(target, headers).await.ends_with("down"), "{target}");
    }
    sleep(seconds(600)).await;
    assert!(stage.stranger("/wiki/Tea", BROWSER).await.ends_with("down"));
}

#[tokio::test(start_paused = true)]
async fn an_application_that_hangs_is_waited_for_a_few_seconds() {
    let stage = plain_site().await;
    stage.make_wanted("/a", BROWSER).await;
    sleep(seconds(100)).await;
    stage.is_hung.store(true, Relaxed);
    for _ in 0..20 {
        let began = Instant::now();
        assert!(is_hit(&stage.stranger("/a", BROWSER).await) && began.elapsed() < seconds(6));
    }
}

#[tokio::test(start_paused = true)]
async fn an_edit_a_withdrawal_and_a_purge_each_drop_the_copy() {
    let version = Arc::new(AtomicU32::new(0));
    let own = version.clone();
    let stage =
        Stage::start(Settings::default(), move |request| match (request.starts_with("POST"), own.load(Relaxed)) {
            (true, _) => page(303, "Location: http://site.test/famous#new\r\n", ""),
            (false, 9) => page(410, "", "gone"),
            (false, version) => page(200, HTML, &format!("version {version}")),
        })
        .await;
    let _rush = stage.rush(60, |_| "/famous".into());
    sleep(seconds(3)).await;
    version.store(1, Relaxed);
    assert!(stage.stranger("/famous", BROWSER).await.ends_with("version 0"));
    assert!(stage.ask("192.0.2.1", "POST", "/edit", "").await.contains(" 303 "));
    assert!(stage.stranger("/famous", BROWSER).await.ends_with("version 1"));
    version.store(2, Relaxed);
    let authors = stage.ask("192.0.2.1", "GET", "/famous", BROWSER).await;
    assert!(authors.ends_with("version 2") && !is_hit(&authors));
    assert_eq!([stage.cache.purge("/other"), stage.cache.purge("/f%61m")], [0, 1]);
    assert!(stage.stranger("/famous", BROWSER).await.ends_with("version 2"));
    version.store(9, Relaxed);
    stage.ask("192.0.2.1", "GET", "/famous", BROWSER).await;
    assert!(!stage.stranger("/famous", BROWSER).await.contains("version"));
}

#[tokio::test(start_paused = true)]
async fn headers_forbid_a_copy_until_the_operator_vouches_for_the_path() {
    for forbidding in [
        "Cache-Control: max-age=0, Private",
        "Cache-Control: no-store",
        "Pragma: no-cache",
        "Set-Cookie: a=b",
        "Vary: *",
    ] {
        let stage = Stage::start(Settings::default(), move |_| page(200, &format!("{forbidding}\r\n"), "ok")).await;
        assert!(!stage.rush(5, |_| "/wiki/Tea".into()).await.unwrap().iter().any(|it| is_hit(it)), "{forbidding}");
        let forbidden = stage.cache.take_forbidden().remove(0);
        assert!(forbidden.prefix == "/wiki/" && forbidden.requests > 400, "{forbidden:?}");
        stage.cache.configure(public("/wiki/"));
        let mut hits = stage.rush(5, |_| "/wiki/Tea".into()).await.unwrap();
        hits.retain(|response| is_hit(response));
        assert!(hits.len() > 400 && hits.iter().all(|hit| header(hit, "set-cookie").is_none()));
        assert!(!stage.rush(5, |_| "/wiki/..;/admin".into()).await.unwrap().iter().any(|it| is_hit(it)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_guests_cookie_is_no_session_until_it_has_sent_a_form() {
    let stage = Stage::start(public("/wiki/"), |_| page(200, "Set-Cookie: sid=guest; Path=/\r\n", "ok")).await;
    stage.make_wanted("/wiki/Tea", "").await;
    stage.ask("192.0.2.1", "GET", "/wiki/Milk", "").await;
    stage.ask("192.0.2.2", "GET", "/login", "").await;
    stage.is_down.store(true, Relaxed);
    let has_copy = async |client| is_hit(&stage.ask(client, "GET", "/wiki/Tea", "Cookie: _ga=1; sid=guest\r\n").await);
    assert!(has_copy("192.0.2.1").await && !has_copy("192.0.2.2").await);
    stage.ask("192.0.2.1", "POST", "/login", "Cookie: sid=guest\r\n").await;
    assert!(!has_copy("192.0.2.1").await);
}

#[tokio::test(start_paused = true)]
async fn a_copy_is_only_for_requests_that_it_suits() {
    let stage = Stage::start(Settings::default(), |request| {
        let coding = if header(request, "accept-encoding").is_some() { "Content-Encoding: gzip\r\n" } else { "" };
        let language = header(request, "accept-language").unwrap_or("none");
        page(200, &format!("Vary: Accept-Language, Origin\r\nETag: \"1\"\r\n{coding}"), &language[..2])
    })
    .await;
    let german = "Accept-Language: de-DE,en;q=0.5\r\nAccept-Encoding: br, gzip\r\n";
    stage.make_wanted("/a", german).await;
    stage.is_down.store(true, Relaxed);
    assert!(stage.stranger("/a", german).await.ends_with("\r\n\r\nde"));
    assert!(stage.stranger("/a", &format!("{german}If-None-Match: \"0\", W/\"1\"\r\n")).await.contains(" 304 "));
    assert!(stage.ask("192.0.2.1", "HEAD", "/a", german).await.ends_with("\r\n\r\n"));
    let others = [
        "Range: bytes=0-0",
        "Origin: http://b.test",
        "Host: b.test",
        "X-Forwarded-Proto: https",
        "Accept: application/json",
    ];
    let others = others.map(|other| format!("{german}{other}\r\n"));
    for headers in others.into_iter().chain([german.replace("de-DE", "fr"), german.replace("gzip", "gzip;q=0")]) {
        assert!(stage.stranger("/a", &headers).await.ends_with("down"), "{headers}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_crawl_that_asks_for_each_page_often_enough_pushes_no_wanted_page_out() {
    let settings = Settings { max_bytes: 1 << 20, ..Settings::default() };
    let stage = Stage::start(settings, |_| page(200, "", &"a".repeat(30_000))).await;
    for _ in 0..10 {
        stage.make_wanted("/wanted", BROWSER).await;
    }
    let crawl = stage.rush(120, |number| format!("/crawl/{}", number % 50 + number / 250 * 50));
    while !crawl.is_finished() {
        assert!(stage.cache.bytes() <= 1 << 20);
        sleep(Duration::from_millis(50)).await;
    }
    stage.is_down.store(true, Relaxed);
    assert!(stage.fetches().len() > 100 && is_hit(&stage.stranger("/wanted", BROWSER).await));
}

#[tokio::test(start_paused = true)]
async fn neither_writes_nor_made_up_languages_take_a_page_from_its_readers() {
    let stage = Stage::start(Settings::default(), |request| match header(request, "accept-language") {
        Some(language) if language.ends_with('a') => page(302, "Vary: Accept-Language\r\n", ""),
        _ => page(200, "Vary: Accept-Language\r\n", &"a".repeat(10_000)),
    })
    .await;
    let rush = stage.rush(60, |_| "/famous".into());
    sleep(seconds(3)).await;
    for number in 0..500_u32 {
        let language = String::from_iter([number / 26, number % 26].map(|place| char::from(b'a' + place as u8)));
        let (stage, method) = (stage.clone(), if number % 2 == 0 { "GET" } else { "POST" });
        let (client, headers) =
            (format!("2001:db8:f:{number}::1"), format!("{BROWSER}Accept-Language: {language}\r\n"));
        tokio::spawn(async move { stage.ask(&client, method, "/famous", &headers).await });
        sleep(Duration::from_millis(100)).await;
    }
    let served = rush.await.unwrap().iter().filter(|response| response.starts_with("HTTP/1.1 200")).count();
    assert!(served >= 5940 && stage.cache.bytes() < 400_000, "{served} served, {} bytes", stage.cache.bytes());
}
