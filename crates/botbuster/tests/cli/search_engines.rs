use std::net::{Ipv4Addr, UdpSocket};

use hickory_resolver::proto::op::Message;
use hickory_resolver::proto::rr::rdata::PTR;
use hickory_resolver::proto::rr::{Name, RData, Record};

use crate::common::watch::{http, until};
use crate::common::{Folder, lines};

/// A flood in which the first three bots claim to be Googlebot, a resolver's socket, and the bots.
fn stage() -> (Folder, UdpSocket, Vec<String>) {
    let (folder, socket) = (Folder::with_flood(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let bots: Vec<String> = lines(&folder.read("flood.log.bots")).into_iter().collect();
    folder.ok(&format!("sed -Ei '/^({}) /s/Mozilla/Googlebot/' flood.log", bots[..3].join("|")));
    folder.write("c.toml", format!("[search_engines]\nresolver = '{}'", socket.local_addr().unwrap()));
    (folder, socket, bots)
}

/// Answers on `socket` that each address has a name, and what that name resolves to.
fn resolve(socket: UdpSocket, names: &[(Ipv4Addr, &str, Ipv4Addr)]) {
    let mut zone = Vec::new();
    for &(address, name, resolves_to) in names {
        let name = Name::from_ascii(name).unwrap();
        zone.push(Record::from_rdata(address.into(), 60, RData::PTR(PTR(name.clone()))));
        zone.push(Record::from_rdata(name, 60, RData::A(resolves_to.into())));
    }
    std::thread::spawn(move || {
        let mut bytes = [0; 1500];
        while let Ok((length, asker)) = socket.recv_from(&mut bytes) {
            let mut message = Message::from_vec(&bytes[..length]).unwrap().into_response();
            let asked = message.queries[0].name.clone();
            message.add_answers(zone.iter().filter(|record| record.name == asked).cloned());
            socket.send_to(&message.to_vec().unwrap(), asker).unwrap();
        }
    });
}

#[test]
fn the_gate_lets_a_verified_search_engine_by_and_no_false_one() {
    let (folder, socket) = (Folder::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let [real, false_one] = [1, 2].map(|host| Ipv4Addr::new(192, 0, 2, host));
    folder.write("c.toml", format!("[gate]\n[search_engines]\nresolver = '{}'", socket.local_addr().unwrap()));
    resolve(socket, &[(real, "a.googlebot.com.", real), (false_one, "b.googlebot.com.", real)]);
    let watch = folder.watch("none.log -c c.toml");
    folder.ok("botbuster holds --state state everyone");
    let goes_by = |address: Ipv4Addr, agent| {
        let headers =
            [("x-forwarded-for", &address.to_string()[..]), ("accept", "text/html,*/*"), ("user-agent", agent)];
        http("GET", &format!("{}/gate", watch.url), &headers, "").0 == 204
    };
    until("the rule", || !goes_by(real, "Firefox"));
    until("the look-up", || {
        _ = [false_one, real].map(|address| goes_by(address, "Googlebot"));
        goes_by(real, "Firefox")
    });
    assert!(!goes_by(false_one, "Firefox"));
}

#[test]
fn only_a_name_that_resolves_back_spares() {
    let (folder, socket, bots) = stage();
    let address = |bot: usize| bots[bot].parse::<Ipv4Addr>().unwrap();
    let names = [
        (0, "a.googlebot.com.", 0),
        (1, "b.googlebot.com.", 9),
        (2, "c.notgooglebot.com.", 2),
        (3, "d.search.msn.com.", 3),
    ];
    resolve(socket, &names.map(|(bot, name, resolves_to)| (address(bot), name, address(resolves_to))));
    let _watch = folder.watch("flood.log --from-start -c c.toml");
    let expected = bots[1..3].iter().chain(&bots[4..]).cloned().collect();
    until("all but the two search engines", || {
        assert!(!folder.bans().contains(&bots[0]));
        folder.bans() == expected && folder.read("state.err").contains("d.search.msn.com")
    });
}

#[test]
fn a_dead_resolver_delays_only_the_claimants() {
    let (folder, _silent, bots) = stage();
    let _watch = folder.watch("flood.log --from-start -c c.toml");
    until("every bot", || folder.bans().len() == 200);
    let in_order = folder.ok("botbuster bans --state state -o list | tail -3");
    assert_eq!(lines(&in_order), bots[..3].iter().cloned().collect());
}

#[test]
fn a_google_host_that_fetches_for_anyone_is_no_crawler() {
    let (folder, socket, bots) = stage();
    let address = |bot: usize| bots[bot].parse::<Ipv4Addr>().unwrap();
    let names =
        [(0, "rate-limited-proxy-1-2-3-4.google.com."), (1, "google-proxy-1-2-3-4.google.com."), (2, "A.Google.com.")];
    resolve(socket, &names.map(|(bot, name)| (address(bot), name, address(bot))));
    let _watch = folder.watch("flood.log --from-start -c c.toml");
    until("all but the crawler", || {
        folder.bans() == bots[1..].iter().cloned().collect() && folder.read("state.err").contains("rate-limited-proxy")
    });
}
