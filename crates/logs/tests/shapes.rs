//! Padded columns, rsyslog's colours, the site's own addresses, and what Gin, Squid and Azure's gateway write.

use botbuster_logs::{Block, Networks, Options, Parser, Tally};
use jiff::tz::TimeZone;

const NOON: i64 = 1_772_452_800_000_000;
const TIME: &str = "02/Mar/2026:12:00:00 +0000";
const RSYSLOG: &str = "2026-03-02T12:00:00.5+00:00 web1 app[70]: ";
const VICTIM: &str = "192.0.2.99";
/// A client, a method, a target, a status, and a response time as Go writes it and in microseconds.
const REQUESTS: [(&str, &str, &str, u16, &str, u32); 5] = [
    ("203.0.113.7", "GET", "/", 200, "1.5ms", 1500),
    ("198.51.100.124", "DELETE", "/messages/4", 404, "827µs", 827),
    ("192.0.2.9", "POST", "/a?b=c", 302, "109.301ms", 109_301),
    ("2001:db8:5:6:1c2d:3e4f:5a6b:7c8d", "OPTIONS", "/a/long/way/down/the/site", 200, "1m2s", 62_000_000),
    ("198.51.100.200", "PUT", "/b", 500, "2s", 2_000_000),
];

#[derive(Debug, PartialEq)]
struct Seen {
    micros: i64,
    client: String,
    method: String,
    target: String,
    status: u16,
    agent: String,
    response_micros: Option<u32>,
}

fn in_zone(zone: &str) -> Options {
    Options { time_zone: Some(TimeZone::posix(zone).unwrap()), ..Options::default() }
}

/// The layout is settled by the first of `blocks`.
fn read_with(blocks: &[&str], options: &Options) -> (Vec<Seen>, Tally) {
    let mut parser = Parser::new(options);
    let batches: Vec<_> = blocks.iter().flat_map(|&block| parser.parse(&Block::Lines(block.into()))).collect();
    let text = |bytes| String::from_utf8_lossy(bytes).into();
    let seen = batches.iter().flat_map(|batch| batch.iter()).map(|request| Seen {
        micros: request.micros,
        client: request.client.to_string(),
        method: text(request.method),
        target: text(request.target),
        status: request.status,
        agent: text(request.agent),
        response_micros: request.response_micros,
    });
    (seen.collect(), parser.tally)
}

fn read(blocks: &[&str]) -> (Vec<Seen>, Tally) {
    read_with(blocks, &in_zone("UTC0"))
}

/// Makes a line of a client, a method, a target, a status and a response time.
type Layout = fn(&str, &str, &str, u16, &str) -> String;

fn lines(layout: Layout) -> [String; 5] {
    REQUESTS.map(|(client, method, target, status, took, _)| layout(client, method, target, status, took) + "\n")
}

/// The last two lines come after the layout is settled, and have wider fields than any before them.
#[track_caller]
fn assert_read_whole(lines: &[String; 5]) {
    let (seen, tally) = read(&[&lines[..3].concat(), &lines[3..].concat()]);
    let wanted = REQUESTS.map(|(client, method, target, status, _, micros)| Seen {
        micros: NOON,
        client: client.into(),
        method: method.into(),
        target: target.into(),
        status,
        agent: if lines[0].contains("curl/8") { "curl/8" } else { "" }.into(),
        response_micros: lines[0].contains("1.5ms").then_some(micros),
    });
    assert_eq!(seen, wanted, "{}{tally:?}", lines.concat());
}

fn gin(client: &str, method: &str, target: &str, status: u16, took: &str) -> String {
    format!("[GIN] 2026/03/02 - 12:00:00 | {status} | {took:>13} | {client:>15} | {method:7}  {target:?}")
}

fn coloured_gin(client: &str, method: &str, target: &str, status: u16, took: &str) -> String {
    let (status, method) = (format!("#033[97;42m {status} #033[0m"), format!("#033[97;44m {method:7} #033[0m"));
    format!("{RSYSLOG}[GIN] 2026/03/02 - 12:00:00 |{status}| {took:>13} | {client:>15} |{method} {target:?}")
}

#[test]
fn padded_columns_are_read_whichever_way_they_are_aligned() {
    let layouts: [Layout; 8] = [
        gin,
        |c, m, t, s, d| format!("2026-03-02T12:00:00Z | {s} | {d:>13} | {c:>15} | {m:7}  {t:?}"),
        |c, m, t, s, d| format!("2026-03-02T12:00:00Z | {c:15} | {s:<5} | {d:13} | {m:7} | {t}"),
        |c, m, t, s, d| format!("2026-03-02T12:00:00Z|{c:>16}|{s:5}|{d:>9}|{m:>7}|{t:12}|curl/8"),
        |c, m, t, s, _| format!("2026-03-02 12:00:00 {c:15} {m:7} {t:12} {s}"),
        |c, m, t, s, _| format!("2026-03-02 12:00:00 {c:>15} {m:>7} {s:5} {t}"),
        |c, m, t, s, _| format!("{c:15} [{TIME}] {m:7} {t:12} {s} \"curl/8\""),
        |c, m, t, s, _| format!("2026-03-02T12:00:00Z; {c:15}; {:30}; {s}", format!("{m} {t} HTTP/1.1")),
    ];
    layouts.into_iter().for_each(|layout| assert_read_whole(&lines(layout)));
}

#[test]
fn a_field_that_was_always_blank_is_not_taken_for_padding() {
    let blank = lines(|c, m, t, s, _| format!("2026-03-02T12:00:00Z  {c} {m} {t} {s} curl/8")).concat();
    let (seen, _) = read(&[&blank, &format!("2026-03-02T12:00:00Z {VICTIM} GET / 200 203.0.113.7 GET / 200 curl/8\n")]);
    assert!(seen.len() >= REQUESTS.len() && seen.iter().all(|one| one.client != VICTIM), "{seen:?}");
}

#[test]
fn a_client_that_pads_an_address_cannot_have_the_file_refused() {
    let honest = lines(|c, m, t, s, _| format!("2026-03-02T12:00:00Z|{s}|\"{m} {t} HTTP/1.1\"|{c}|-"));
    for count in [1, 20] {
        let hostile = honest[0].replace("|-", &format!("|   {VICTIM}")).repeat(count);
        let (seen, tally) = read(&[&(honest.concat() + &hostile)]);
        assert!(seen.len() >= honest.len() && seen.iter().all(|one| one.client != VICTIM), "{count}: {tally:?}");
    }
}

#[test]
fn gins_decoded_target_and_its_errors_move_nobody() {
    let target = format!("/\" | 200 | 1ms | {VICTIM} | GET \"/");
    let error = format!("Error #01: no such page\n{VICTIM} - - [{TIME}] \"GET / HTTP/1.1\" 200 5\n");
    let (seen, _) = read(&[&(gin("203.0.113.7", "GET", &target, 404, "1ms") + "\n"), &error]);
    assert_eq!(seen.iter().map(|one| (&*one.client, &*one.target)).collect::<Vec<_>>(), [("203.0.113.7", &*target)]);
}

#[test]
fn rsyslogs_colours_are_taken_off() {
    let layouts: [Layout; 6] = [
        coloured_gin,
        |c, m, t, s, d| {
            coloured_gin(c, m, t, s, d).replace("[GIN] 2026/03/02 - 12:00:00", "[web] 2026-03-02T12:00:00Z")
        },
        |c, m, t, s, _| format!("{RSYSLOG}{c} - - [{TIME}] \"#033[31m#033[1m{m} {t} HTTP/1.1#033[0m\" {s} -"),
        |c, m, t, s, _| format!("{RSYSLOG}{c} - - [{TIME}] \"{m} {t} HTTP/1.1\" #033[32m{s}#033[0m 5 \"-\" \"curl/8\""),
        |c, m, t, s, _| format!("{RSYSLOG}#033[36mweb-1  | #033[0m{c} - - [{TIME}] \"{m} {t} HTTP/1.1\" {s} 5"),
        |c, m, t, s, _| format!("{RSYSLOG}#033[33;1mweb-1  |#033[0m {TIME} {c} {m} {t} {s}"),
    ];
    layouts.into_iter().for_each(|layout| assert_read_whole(&lines(layout)));
}

#[test]
fn what_a_client_sends_is_kept_though_it_looks_like_rsyslogs_colours() {
    let (target, agent) = ("/log#033[0min#033[1;2m", "#033[1mGoogle#033[0mbot/2 #033[32m200#033[0m");
    let layouts: [fn(&str, &str) -> String; 6] = [
        |t, a| format!("203.0.113.7 - #033[0m [{TIME}] \"GET {t} HTTP/1.1\" 200 5 \"-\" \"{a}\""),
        |t, a| {
            format!("203.0.113.7 - - [{TIME}] \"#033[1mGET {t} HTTP/1.1#033[0m\" #033[32m200#033[0m 5 \"-\" \"{a}\"")
        },
        |t, a| format!("#033[36mweb-1 | #033[0m203.0.113.7 - - [{TIME}] \"GET {t} HTTP/1.1\" 200 5 \"-\" \"{a}\""),
        |t, a| format!("{TIME}|203.0.113.7|{a}|\"GET {t} HTTP/1.1\"|200"),
        |t, a| format!("{TIME}|203.0.113.7|GET|{t}|200|\"{a}\""),
        |t, a| format!("{TIME};203.0.113.7;GET;\"{t}\";200;\"{a}\""),
    ];
    for layout in layouts {
        let [honest, hostile] = [("/", "curl/8"), (target, agent)].map(|(t, a)| format!("{RSYSLOG}{}\n", layout(t, a)));
        let (seen, tally) = read(&[&(honest.repeat(3) + &hostile.repeat(3))]);
        let last = seen.last().map(|one| (&*one.client, &*one.target, &*one.agent));
        assert_eq!((seen.len(), last), (6, Some(("203.0.113.7", target, agent))), "{hostile}{tally:?}");
    }
    assert_eq!(read(&[&coloured_gin("203.0.113.7", "GET", target, 200, "1ms")]).0[0].target, target);

    // The server could not read this request, and it must not pass for one that was served.
    let garbled = format!("{RSYSLOG}203.0.113.7 - #033[0m [{TIME}] \"#033[1mGET / HTTP/1.1#033[0m\" 400 5\n");
    assert_eq!(read(&[&garbled]).0[0].method, "");
}

#[test]
fn squids_time_may_be_readable() {
    for (time, micros) in [
        ("1772452800.250", NOON + 250_000),
        ("02/Mar/2026:13:00:00 +0100", NOON),
        ("02/Mar/2026:13:00:00 +0100.250", NOON + 250_000),
        ("[02/Mar/2026:07:00:00 -0500]", NOON),
        // This is `%tg`, and the next two are patterns of the operator's own.
        ("02/Mar/2026:12:00:00.250", NOON + 250_000),
        ("2026-03-02 07:00:00", NOON),
        ("Mon Mar  2 07:00:00 2026", NOON),
    ] {
        for elapsed in [7, 1000, 123_456] {
            let line =
                format!("{time} {elapsed:6} 203.0.113.7 TCP_MISS/404 5 GET http://a.test/b - HIER_DIRECT/{VICTIM} -");
            let (seen, _) = read_with(&[&line], &in_zone("EST5"));
            let seen: Vec<_> =
                seen.iter().map(|s| (s.micros, &*s.client, &*s.target, s.status, s.response_micros)).collect();
            assert_eq!(seen, [(micros, "203.0.113.7", "/b", 404, Some(elapsed * 1000))], "{line}");
        }
    }
}

#[test]
fn a_private_address_after_the_request_is_the_sites_own() {
    let layouts: [Layout; 3] = [
        |c, m, t, s, _| format!(r#""[{TIME}]","{c}","{m} {t} HTTP/1.1","{s}","curl/8","10.1.2.3","-""#),
        |c, m, t, s, _| format!("2026-03-02T12:00:00Z|{c}|{m}|{t}|{s}|10.1.2.3|10.4.5.6"),
        |c, m, t, s, _| format!("2026-03-02T12:00:00Z {c} \"{m} {t} HTTP/1.1\" {s} 10.1.2.3"),
    ];
    for lines in layouts.map(lines) {
        assert_read_whole(&lines);
        // It may be a proxy's. A client can then lengthen the list, or go past the proxy and write all of it.
        let (first, own) = (&lines[0], "203.0.113.7");
        let listed = first.replace(own, &format!("{VICTIM}, {own}"));
        let direct = first.replace(own, VICTIM).replace("10.1.2.3", own);
        let trusted_proxies = Networks::parse_one("10.0.0.0/8").into_iter().collect();
        for options in [in_zone("UTC0"), Options { trusted_proxies, ..in_zone("UTC0") }] {
            let (seen, tally) = read_with(&[&lines.concat(), &listed, &direct], &options);
            assert!(
                seen.len() > lines.len() && seen[lines.len()..].iter().all(|one| one.client == own),
                "{seen:?} {tally:?}"
            );
        }
    }
}

#[test]
fn two_addresses_in_any_other_order_are_still_a_doubt() {
    let layouts: [Layout; 3] = [
        |c, m, t, s, _| format!("2026-03-02T12:00:00Z|10.1.2.3|{m}|{t}|{s}|{c}"),
        |c, m, t, s, _| format!("2026-03-02T12:00:00Z|{c}|10.1.2.3|{m}|{t}|{s}"),
        |c, m, t, s, _| format!("2026-03-02T12:00:00Z|{c}|{m}|{t}|{s}|{VICTIM}"),
    ];
    for lines in layouts.map(lines) {
        let (seen, tally) = read(&[&lines.concat()]);
        assert!(seen.is_empty() && tally.refusal.unwrap().contains("who connected"), "{}", lines[0]);
    }
}

#[test]
fn the_notes_of_azures_gateway_are_no_part_of_the_target() {
    let notes = "X-AzureApplicationGateway-CACHE-HIT=0&SERVER-ROUTED=10.4.0.4&X-AzureApplicationGateway-LOG-ID=87-4f&SERVER-STATUS=404";
    for (query, target) in [
        (notes.into(), "/a"),
        ("X-AzureApplicationGateway-CACHE-HIT=0".into(), "/a"),
        (format!("b=1&c&{notes}"), "/a?b=1&c"),
        (format!("X-AzureApplicationGateway-LOG-ID=own&{notes}"), "/a?X-AzureApplicationGateway-LOG-ID=own"),
        ("SERVER-STATUS=1".into(), "/a?SERVER-STATUS=1"),
    ] {
        let properties = format!(r#""clientIP":"203.0.113.7","requestUri":"/a","requestQuery":"{query}""#);
        let json = format!(r#"{{"time":"2026-03-02T12:00:00Z","properties":{{{properties}}}}}"#);
        let csv = format!("time,clientIP,requestUri,requestQuery\n2026-03-02T12:00:00Z,203.0.113.7,/a,{query}\n");
        [json, csv].iter().for_each(|text| assert_eq!(read(&[text]).0[0].target, target, "{text}"));
    }
}
