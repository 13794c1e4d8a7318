//! Over random applications and clients: nobody ever gets a byte that was made for someone else.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use botbuster_edge::cache::Settings;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::application::{BROWSER, Stage, header, is_hit, page, target};

const PAGES: usize = 6;
const CLIENTS: u32 = 60;
#[rustfmt::skip]
const CACHING: [&str; 12] = [
    "Cache-Control: public, max-age=600", "Cache-Control: s-maxage=600, immutable", "Cache-Control: private",
    "Cache-Control: no-store", "Cache-Control: no-cache", "Expires: Thu, 01 Jan 2099 00:00:00 GMT", "Vary: Cookie",
    "Vary: User-Agent, Accept-Encoding", "Vary: Authorization", "Vary: *", "ETag: \"1\"", "Surrogate-Control: max-age=60",
];
/// By these a client is known to the application, and must get its own page.
const CREDENTIALS: [&str; 6] = [
    "Cookie: _ga=1; sid=",
    "Cookie: _gateway=",
    "Authorization: Bearer ",
    "X-Remote-User: ",
    "Cf-Access-Authenticated-User-Email: ",
    "X-Forwarded-User: ",
];
/// These make nobody a member, and an application may still echo them.
const ORDINARY: [&str; 4] = ["Cookie: _ga=", "Referer: http://", "User-Agent: ", "X-Request-Id: "];

/// The number of each client whose mark or address is in `text`.
fn owners(text: &str) -> Vec<u32> {
    let after = |start| text.split(start).skip(1).filter_map(|rest: &str| rest.get(..3)?.parse::<u32>().ok());
    after("client-").chain(after("203.0.113.")).collect()
}

/// The worst application: each page tells all that its request has told, and so do its headers, whatever they promise.
fn random_application(random: &mut ChaCha8Rng) -> impl Fn(&str) -> String + use<> {
    let mut headers =
        || CACHING.iter().filter(|_| random.random_bool(0.12)).map(|line| format!("{line}\r\n")).collect();
    let headers: [String; PAGES] = std::array::from_fn(|_| headers());
    let [with_cookie, for_the_office, for_loopback] = [(); 3].map(|()| random.random_range(0..PAGES));
    move |request| {
        let number = target(request)[1..2].parse::<usize>().unwrap() % PAGES;
        let (sender, all) = (header(request, "x-real-ip").unwrap_or("127.0.0.1"), request.replace("\r\n", " "));
        let cookie = if number == with_cookie { format!("Set-Cookie: sid={sender}\r\n") } else { String::new() };
        match number {
            _ if number == for_loopback && sender.starts_with("127.") => page(200, "", "client-000"),
            _ if number == for_the_office && !sender.ends_with(['1', '2', '3']) => page(403, "", "no"),
            _ => page(200, &format!("{}{cookie}X-Echo: {all}\r\n", headers[number]), &all),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn nobody_gets_what_was_made_for_someone_else() {
    let mut hits = 0;
    for seed in 0..25 {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        // An operator may vouch for too much.
        let public = Vec::from_iter(random.random_bool(0.5).then(|| "/".into()));
        let stage = Stage::start(Settings { public, ..Settings::default() }, random_application(random)).await;
        let mut visits = JoinSet::new();
        // Calm, then load, then an outage.
        for step in 0..1000 {
            stage.is_down.store(step > 850, Relaxed);
            let (client, is_member) = (100 + random.random_range(0..CLIENTS), random.random_bool(0.25));
            let mark = if is_member { CREDENTIALS.choose(random) } else { ORDINARY.choose(random) }.unwrap();
            let headers = format!("{BROWSER}{mark}client-{client}\r\n");
            let query = if random.random_bool(0.3) { format!("?utm_id=client-{client}") } else { String::new() };
            let target = format!("/{}{query}", random.random_range(0..PAGES));
            let (stage, method) = (stage.clone(), if random.random_bool(0.01) { "POST" } else { "GET" });
            visits.spawn(async move {
                let response = stage.ask(&format!("203.0.113.{client}"), method, &target, &headers).await;
                assert!(
                    owners(&response).iter().all(|&owner| owner == client),
                    "seed {seed}, client {client}: {response}"
                );
                let may_have_copy = !is_member && method == "GET" && header(&response, "set-cookie").is_none();
                assert!(may_have_copy || !is_hit(&response), "seed {seed}: {headers}{response}");
                usize::from(is_hit(&response))
            });
            sleep(Duration::from_millis(if step < 100 { 300 } else { 15 })).await;
        }
        hits += visits.join_all().await.iter().sum::<usize>();
    }
    assert!(hits > 5000, "only {hits} copies were served");
}
