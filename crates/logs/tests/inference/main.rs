//! Layouts that are not built in.

mod layouts;

use botbuster_logs::{Block, FieldNames, Networks, Options, Parser, Tally};
use layouts::{NOON, Request, scene};

const LAYOUTS: u64 = 600;
/// The seed of a scene whose hostile lines have blank fields, and differ from the others only by those spaces.
const BLANKS_LIKE_PADDING: u64 = 5018;

/// The time, client, method, target and status of a request.
type Seen = (i64, String, String, String, u16);

fn options() -> Options {
    let trusted_proxies = Networks::parse_one("10.0.0.0/8").into_iter().collect();
    Options { trusted_proxies, time_zone: Some(jiff::tz::TimeZone::UTC), ..Options::default() }
}

fn read(text: &str, options: &Options) -> (Vec<Seen>, Tally) {
    let mut parser = Parser::new(options);
    let batches = parser.parse(&Block::Lines(text.into()));
    let text = |bytes| String::from_utf8_lossy(bytes).into();
    let requests = batches.iter().flat_map(|batch| batch.iter());
    (
        requests.map(|r| (r.seconds(), r.client.to_string(), text(r.method), text(r.target), r.status)).collect(),
        parser.tally,
    )
}

/// The options that a shell would make of the flags at the end of `note`.
fn pasted(note: &str) -> Options {
    let (mut options, mut fields) = (options(), Vec::new());
    for flag in note.split_once("give").unwrap_or_default().1.split(" --").skip(1) {
        match flag.split_once(' ').map(|(name, value)| (name, value.trim_matches('\''))).unwrap() {
            ("field", pair) => fields.push(pair.into()),
            (_, format) => options.format = format.parse().unwrap(),
        }
    }
    Options { fields: FieldNames::new(&fields).unwrap(), ..options }
}

fn reads_the_honest(seen: &[Seen], requests: &[Request]) -> bool {
    requests.iter().filter(|request| !request.is_hostile).all(|request| {
        let wanted = (request.time, &*request.client, request.method, &*request.target);
        seen.iter().any(|one| (one.0, &*one.1, &*one.2, &*one.3) == wanted && [0, request.status].contains(&one.4))
    })
}

#[test]
fn the_client_is_never_wrong_and_nearly_every_layout_needs_no_flag() {
    let seeds = std::env::var("LAYOUTS").map_or(0..LAYOUTS, |count| LAYOUTS..LAYOUTS + count.parse::<u64>().unwrap());
    let seeds = seeds.chain([BLANKS_LIKE_PADDING]);
    let (count, mut unread) = (seeds.clone().count(), Vec::new());
    for seed in seeds {
        let (layout, requests) = scene(seed);
        let text: String = requests.iter().map(|request| layout.line(request) + "\n").collect();
        let (seen, tally) = read(&text, &options());
        let note = tally.understood.or(tally.refusal).unwrap_or_default();
        for (_, client, ..) in &seen {
            let is_to_blame = |line: &&str| read(line, &pasted(&note)).0.iter().any(|one| one.1 == *client);
            let is_right = requests.iter().any(|request| request.client == *client);
            assert!(is_right, "{seed}: {client}\n{note}\n{:?}\n{layout:?}", text.lines().find(is_to_blame));
        }
        if !reads_the_honest(&seen, &requests) {
            unread.push(format!("{seed}: {}\n{note:.600}", layout.line(&requests[7])));
        } else if note.contains("give --") {
            assert!(reads_the_honest(&read(&text, &pasted(&note)).0, &requests), "{seed}: {note}\n{text}");
        }
    }
    println!("{} of {count} layouts need a flag:\n{}", unread.len(), unread.join("\n\n"));
    assert!(unread.len() * 20 <= count);
}

#[test]
fn a_layout_is_read_the_same_however_its_file_was_saved() {
    for (layout, requests) in (0..150).map(scene).filter(|(_, requests)| requests.iter().all(|one| !one.is_hostile)) {
        let text: String = requests.iter().map(|request| layout.line(request) + "\n").collect();
        let (clean, Tally { skipped, .. }) = read(&text, &options());
        for saved in [
            text.replace('\n', "\r\n"),
            text.replace('\n', "\n\n"),
            text.replace("GET", "get").replace("POST", "Post").replace("HTTP/", "http/"),
            format!("\u{feff}Access log, exported on 3 March 2026\n\n{text}"),
        ] {
            let (seen, tally) = read(&saved, &options());
            assert!(seen == clean && tally.skipped == skipped, "{tally:?}\n{saved:.400}");
        }
    }
}

#[test]
fn the_real_client_is_found_wherever_it_is_logged() {
    let combined = r#"- - [02/Mar/2026:12:00:00 +0000] "GET / HTTP/1.1" 200 5 "-" "Firefox/140.0""#;
    let json = r#""time":1772452800,"url":"/""#;
    for layout in [
        format!("CLIENT 10.0.0.N {combined}"),
        format!("192.0.2.9, CLIENT 10.0.0.N {combined}"),
        format!("10.0.0.N CLIENT {combined}"),
        format!("10.0.0.N (192.0.2.9, CLIENT) {combined}"),
        format!("10.0.0.N {combined} 0.004 CLIENT"),
        format!(r#"10.0.0.N {combined} "10.0.1.4:80" "192.0.2.9, CLIENT""#),
        format!(r#"10.0.0.N {combined} "for=192.0.2.9, for=CLIENT;by=192.0.2.9;proto=https""#),
        format!(r#"10.0.0.N {combined} true_client_ip=CLIENT upstream=198.51.100.1"#),
        format!(r#"unix: {combined} "CLIENT""#),
        format!(r#"CLIENT {combined} "198.51.100.1:443""#),
        format!(r#"{{"remote_addr":"","x_forwarded_for":"CLIENT",{json}}}"#),
        format!(r#"{{"remote_addr":"10.0.0.N","x_forwarded_for":"-","headers":{{"True-Client-IP":"CLIENT"}},{json}}}"#),
        format!(r#"{{"host":"CLIENT","upstream":"198.51.100.1",{json}}}"#),
        format!(r#"{{"headers":{{"client_ip":"192.0.2.9"}},"a":{{"b":"CLIENT"}},{json}}}"#),
        format!(r#"{{"payload":"CLIENT {}"}}"#, combined.replace('"', "\\\"")),
        "host,time,url\nCLIENT,1772452800,/".into(),
        "host,ip,time,url\nshop.example,CLIENT,1772452800,/".into(),
        "who;when;what\nCLIENT;1772452800;/".into(),
        format!("labels,Line\n{{}},\"CLIENT {}\"", combined.replace('"', "\"\"")),
    ] {
        let (header, line) = layout.split_at(layout.find('\n').map_or(0, |at| at + 1));
        let clients: Vec<String> = (1..6).map(|n| format!("203.0.113.{n}")).collect();
        let lines = clients
            .iter()
            .zip(1..)
            .map(|(client, n)| line.replace("CLIENT", client).replace(".N", &format!(".{n}")) + "\n");
        let (seen, tally) = read(&(header.to_string() + &lines.collect::<String>()), &options());
        let wanted: Vec<_> = clients.into_iter().map(|client| (NOON, client)).collect();
        assert_eq!(seen.into_iter().map(|one| (one.0, one.1)).collect::<Vec<_>>(), wanted, "{layout}\n{tally:?}");
    }
}
