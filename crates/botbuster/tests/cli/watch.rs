use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};

use crate::common::watch::{until, wait_for};
use crate::common::{Folder, assert_has, json_lines, lines};

#[test]
fn from_start_bans_whom_scan_bans_and_says_that_it_only_observes() {
    let folder = Folder::with_flood();
    let scanned = lines(&folder.ok("botbuster scan flood.log -o list"));
    let _watch = folder.watch("flood.log --from-start");
    until("the same bans", || folder.bans() == scanned);
    assert_has(&folder.read("state.err"), "only observing");
    assert_has(&folder.refused("botbuster watch flood.log --state state"), "another watch is already running");
}

#[test]
fn an_old_attack_is_learned_from_and_its_bots_are_banned_only_if_they_return() {
    let folder = Folder::with_flood();
    let watch = folder.watch("flood.log");
    until("the past to be read", || watch.get("/api/v1/incidents")[0]["clients"] == 200);
    let bot = lines(&folder.read("flood.log.bots")).pop_first().unwrap();
    folder.ok(&format!("line=$(grep '^{bot} ' flood.log | tail -1); echo \"$line\" >> flood.log"));
    until("one ban", || folder.bans() == [bot.clone()].into());
}

#[test]
fn kills_and_rotations_in_mid_attack_lose_no_ban_and_no_line() {
    let folder = Folder::with_flood();
    let (bots, mut banned) = (lines(&folder.read("flood.log.bots")), lines(""));
    let mut watch = folder.watch("access.log --from-start");
    folder.ok("split -n l/8 -d flood.log part");
    for part in 0..8 {
        let rotate = ["mv access.log access.log.$n", "cp access.log access.log.$n; : > access.log", ":"][part % 3];
        folder.ok(&format!("cat part0{part} >> access.log"));
        std::thread::sleep(std::time::Duration::from_millis([1500, 30, 300][part % 3]));
        drop(watch);
        assert!(folder.bans().is_superset(&banned));
        banned = folder.bans();
        folder.ok(&format!("n={part}; {rotate}"));
        watch = folder.watch("access.log --from-start");
    }
    until("every bot", || folder.bans() == bots);
    let requests =
        folder.read("flood.log").lines().filter(|line| bots.contains(line.split(' ').next().unwrap())).count();
    until("every request, once", || watch.get("/api/v1/incidents")[0]["requests"] == requests);
    assert!(json_lines(&folder.ok("botbuster bans --state state -o jsonl")).iter().all(|ban| ban["strikes"] == 1));
}

#[test]
fn bans_expire_and_grow_and_a_removed_or_allowed_address_stays_free() {
    let folder = Folder::new();
    folder.ok(r#"botbuster simulate --bots 200 --rate 0.2 --alpha 1 --calm 400 --duration 400 --truth b |
        awk '{ print > ($4 < "[01/Jan/2026:00:10:00" ? "a.log" : "again.log") }'"#);
    let watch = folder.watch("a.log --from-start --ban-for 8s");
    let bots: Vec<String> = lines(&folder.read("b")).into_iter().collect();
    until("bans", || folder.bans().len() == 200);
    folder.ok(&format!(
        "botbuster bans --state state remove {}; botbuster bans allow {} --state state",
        bots[0], bots[1]
    ));
    until("their end", || watch.get("/api/v1/status")["bans"] == 0 && folder.bans().is_empty());
    std::thread::sleep(std::time::Duration::from_secs(2));
    folder.ok("cat again.log >> a.log");
    until("new bans", || folder.bans() == bots[2..].iter().cloned().collect());
    let ban = watch.get(&format!("/api/v1/bans/{}", bots[2]));
    let second = |key: &str| ban[key].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second();
    assert_eq!(ban["strikes"], 2);
    assert!((32..=40).contains(&(second("until") - second("since"))));
}

#[test]
fn bans_by_hand() {
    let folder = Folder::new();
    assert_has(&folder.refused("botbuster bans --state state"), "holds no state");
    folder.ok("botbuster bans --state state add 203.0.113.7 2001:db8::7 --reason '=1+1,\"x'");
    assert_eq!(folder.bans(), lines("203.0.113.7\n2001:db8::/64"));
    assert_has(&folder.ok("botbuster bans --state state -o csv"), r#",1,"'=1+1,""x""#);
    for (client, why) in [("10.0.0.1", "never banned"), ("192.0.2.0/33", "no address"), ("::/0", "too wide")] {
        assert_has(&folder.refused(&format!("botbuster bans --state state add 192.0.2.1 {client}")), why);
    }
    folder.ok("botbuster bans --state state remove 2001:db8::9; botbuster bans --state state allow 203.0.113.0/24");
    assert_eq!((folder.bans().len(), &*folder.ok("botbuster bans --state state allow")), (0, "203.0.113.0/24\n"));
}

#[test]
fn syslog_on_udp_and_tcp() {
    let folder = Folder::with_flood();
    folder.write("c.toml", "[syslog]\nudp = '0'\ntcp = '0'");
    let watch = folder.watch("-c c.toml");
    let address = |kind: &str| {
        wait_for("syslog", || Some(folder.read("state.err").split_once(kind)?.1.split_once('\n')?.0.to_string()))
    };
    let messages: Vec<String> =
        folder.read("flood.log").lines().map(|line| format!("<190>Jan  1 00:00:00 web nginx: {line}")).collect();
    let mut posted = TcpStream::connect(address("TCP ")).unwrap();
    posted.write_all(format!("POST / HTTP/1.1\r\n\r\n{}\n", messages[0]).as_bytes()).unwrap();
    UdpSocket::bind("127.0.0.1:0")
        .unwrap()
        .send_to(format!("{}\n{}", messages[0], messages[1]).as_bytes(), address("UDP "))
        .unwrap();
    let mut stream = TcpStream::connect(address("TCP ")).unwrap();
    for (number, message) in messages.iter().enumerate().skip(1) {
        let framed = if number % 2 == 0 { format!("{} {message}", message.len()) } else { format!("{message}\n") };
        stream.write_all(framed.as_bytes()).unwrap();
    }
    until("bans", || folder.bans() == lines(&folder.read("flood.log.bots")));
    until("one line for each message", || watch.get("/api/v1/status")["lines"] == messages.len());
}

#[test]
fn a_list_file_and_a_webhook_are_tried_until_they_work() {
    let (folder, hook) = (Folder::with_flood(), TcpListener::bind("127.0.0.1:0").unwrap());
    let file = "[[file]]\npath = 'list'\nformat = 'list'\nreload = ['cp', 'list', 'live/list']\nmin_interval = '1s'";
    folder.write("c.toml", format!("{file}\n[webhook]\nurl = 'http://{}/hook'", hook.local_addr().unwrap()));
    let watch = folder.watch("-c c.toml flood.log --from-start");
    until("a failure", || watch.call("GET", "/health", "").1.contains("cp ended with"));
    folder.ok("mkdir live; touch live/list");
    until("the list", || lines(&folder.read("live/list")) == lines(&folder.read("flood.log.bots")));
    folder.ok("tail -20 flood.log | sed 's/01.Jan/02\\/Jan/' > later; cat later >> flood.log");
    hook.set_nonblocking(true).unwrap();
    let mut events: Vec<String> = Vec::new();
    while !["incident_ended", "verdict_ended"].iter().all(|end| events.iter().any(|event| event == end)) {
        let (mut stream, mut call) = (wait_for("a call", || hook.accept().ok()).0, String::new());
        stream.set_nonblocking(false).unwrap();
        while !call.ends_with('}') {
            let mut bytes = [0; 1 << 16];
            let length = stream.read(&mut bytes).unwrap();
            call += str::from_utf8(&bytes[..length]).unwrap();
        }
        let status = if events.is_empty() { 500 } else { 200 };
        events.push(json_lines(call.split_once("\r\n\r\n").unwrap().1)[0]["event"].as_str().unwrap().into());
        write!(stream, "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: 0\r\n\r\n").unwrap();
    }
    assert_eq!(events.remove(0), events[0], "a refused call is made again");
    events.retain(|event| event.starts_with("incident_"));
    assert_eq!(events, ["incident_began", "incident_ended"]);
    until("health", || watch.call("GET", "/health", "").0 == 200);
    assert_has(&watch.call("GET", "/metrics", "").1, "botbuster_enforcer_errors_total{enforcer=\"webhook\"} 1");
}

#[test]
fn the_example_config_is_valid_and_mistakes_are_named() {
    let (folder, example) = (Folder::new(), include_str!("../../../../packaging/botbuster.toml"));
    folder.write("GeoLite2-ASN.mmdb", crate::owners::database("autonomous_system_number"));
    let everything: Vec<&str> =
        example.lines().map(|line| if line.starts_with("# ") { "" } else { line.trim_start_matches('#') }).collect();
    for (config, effect) in [
        (example.into(), "only observe"),
        (everything.join("\r\n").replace("replace-", "").replace("/var/lib/GeoIP/", ""), "nftables"),
    ] {
        folder.write("c.toml", format!("\u{feff}{config}"));
        assert_has(&folder.ok("botbuster check-config c.toml"), effect);
    }
    for (config, why) in [
        ("[detection]\nalow = []", "unknown field `alow`"),
        ("[bans]\nduration = 'ages'", "such as 90s"),
        ("[syslog]\nudp = '0.0.0.0:5140'", "needs a list of senders"),
        ("logs = ['a.log']\n[[file]]\npath = './a.log'\nformat = 'list'", "would overwrite a log"),
        ("[input]\ntrusted_proxy = ['x']", "no address"),
    ] {
        folder.write("c.toml", config);
        assert_has(&folder.refused("botbuster check-config c.toml"), why);
    }
}
