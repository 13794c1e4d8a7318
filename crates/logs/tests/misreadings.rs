//! Files that are easy to misread: stray quotes, a change of the clocks, wrappers, colours and masked addresses.

use std::fs;
use std::io::Write;

use botbuster_logs::{Batch, Block, Blocks, Follower, Options, Parser, Peer, Start, Tally, is_masked};
use jiff::Timestamp;
use jiff::tz::TimeZone;

const NOON: i64 = 1_772_452_800;
const AGENT: &str = "Mozilla/5.0 (X11; Linux x86_64) Firefox/140.0";

#[derive(Debug, PartialEq)]
struct Seen {
    micros: i64,
    client: String,
    is_masked: bool,
    target: String,
    status: u16,
    host: String,
    agent: String,
}

fn in_zone(zone: &str) -> Options {
    Options { time_zone: Some(TimeZone::posix(zone).unwrap()), ..Options::default() }
}

fn seen(request: botbuster_logs::Request<'_>) -> Seen {
    let [target, host, agent] =
        [request.target, request.host, request.agent].map(|text| text.escape_ascii().to_string());
    let is_masked = matches!(request.client, Peer::Name(name) if is_masked(name));
    let (micros, client, status) = (request.micros, request.client.to_string(), request.status);
    Seen { micros, client, is_masked, target, status, host, agent }
}

/// Reads `text` in the blocks that a file would come in.
fn read_with(text: &str, options: &Options) -> (Vec<Seen>, Tally) {
    let (mut parser, mut blocks, mut bytes) = (Parser::new(options), Blocks::default(), text.as_bytes());
    let mut batches = Vec::new();
    while let Some(block) = blocks.next(&mut bytes).unwrap().or_else(|| blocks.rest()) {
        batches.extend(parser.parse(&block));
    }
    batches.extend(parser.finish());
    (batches.iter().flat_map(Batch::iter).map(seen).collect(), parser.tally)
}

fn read(text: &str) -> (Vec<Seen>, Tally) {
    read_with(text, &in_zone("UTC0"))
}

fn targets(seen: &[Seen]) -> Vec<String> {
    seen.iter().map(|one| one.target.clone()).collect()
}

fn numbered(numbers: impl IntoIterator<Item = usize>) -> Vec<String> {
    numbers.into_iter().map(|n| format!("/{n}")).collect()
}

fn combined(client: &str, n: usize) -> String {
    format!(r#"{client} - - [02/Mar/2026:12:00:00 +0000] "GET /{n} HTTP/1.1" 200 5 "-" "{AGENT}""#)
}

fn table(rows: usize, note: impl Fn(usize) -> &'static str) -> String {
    let rows = (0..rows).map(|n| format!("{NOON},{},203.0.113.7,/{n},x\n", note(n)));
    "time,note,ip,url,more\n".to_string() + &rows.collect::<String>()
}

#[test]
fn a_stray_quote_costs_no_row_and_is_named() {
    for (rows, stray) in [(8, 0), (8, 7), (3000, 1700), (60_000, 5), (60_000, 59_000)] {
        for (delimiter, others) in [(",", "-"), (";", "\"a b\""), ("\t", "\"\""), ("|", "-")] {
            let (seen, tally) =
                read(&table(rows, |n| if n == stray { "\"cut" } else { others }).replace(',', delimiter));
            assert!(targets(&seen) == numbered(0..rows) && tally.skipped == 0, "{rows} {stray} {delimiter} {tally:?}");
            assert!(tally.warnings[0].starts_with(&format!("line {} opens", stray + 2)), "{tally:?}");
        }
    }
}

#[test]
fn a_cell_of_several_lines_is_one_row_in_any_block() {
    let text = table(20_000, |_| "\"from 192.0.2.9, or\n\n\"\"so\"\"\n\"") + "junk\n";
    let (seen, tally) = read(&text);
    assert!(targets(&seen) == numbered(0..20_000) && tally.warnings.is_empty(), "{tally:?}");
    assert_eq!((tally.skipped, tally.first_skipped.unwrap().0), (1, 80_002));
}

#[test]
fn rows_between_two_stray_quotes_are_counted() {
    let (seen, tally) = read(&table(10, |n| ["-", "-", "\"a", "-", "-", "b\""].get(n).unwrap_or(&"-")));
    assert_eq!((seen.len(), tally.skipped, tally.first_skipped.unwrap().0), (7, 3, 5));
}

fn drain(follower: &mut Follower) -> Vec<String> {
    let parcels = std::iter::from_fn(|| Some(follower.poll()).filter(|parcel| !parcel.is_empty()));
    parcels.flatten().flat_map(|(batch, range)| range.map(move |index| seen(batch.get(index)).target)).collect()
}

#[test]
fn rows_that_are_held_behind_a_quote_outlast_a_restart() {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(table(6, |n| if n == 2 { "\"cut" } else { "-" }).as_bytes()).unwrap();
    let patterns = vec![file.path().display().to_string()];
    let mut follower = Follower::new(patterns.clone(), Options::default(), Start::Beginning);
    let mut given = drain(&mut follower);
    let mut follower =
        Follower::new(patterns.clone(), Options::default(), Start::Resume(patterns, follower.positions()));
    writeln!(file, "{NOON},\"a\",203.0.113.7,/6,x").unwrap();
    given.extend(drain(&mut follower));
    assert_eq!(given, numbered(0..7));
}

/// Checks that `seconds` come back from a log that has them as local times.
fn assert_times_come_back(zone: &str, seconds: &[i64]) {
    let options = in_zone(zone);
    let local = |second| Timestamp::from_second(second).unwrap().to_zoned(options.time_zone.clone().unwrap());
    let rows = seconds.iter().map(|&second| format!("{},203.0.113.7,/\n", local(second).strftime("%F %T")));
    let text = "time,ip,url\n".to_string() + &rows.collect::<String>();
    // A last line with no line feed is a block of its own.
    for (threads, text) in [(1, text.trim_end()), (3, &text)] {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        let (seen, _) = pool.install(|| read_with(text, &options));
        let wrong = seen.iter().zip(seconds).position(|(one, second)| one.micros != second * 1_000_000);
        assert_eq!((seen.len(), wrong), (seconds.len(), None), "{zone} {:?}", &seconds[..3]);
    }
}

#[test]
fn local_times_are_right_across_both_changes_of_the_clocks() {
    let (rome, new_york) = ("CET-1CEST,M3.5.0,M10.5.0/3", "EST5EDT,M3.2.0,M11.1.0");
    for (zone, change) in [
        (rome, "2026-10-25T01:00:00Z"),
        (rome, "2026-03-29T01:00:00Z"),
        (new_york, "2026-11-01T06:00:00Z"),
        // Lord Howe Island's go back by half an hour.
        ("<+1030>-10:30<+11>-11,M10.1.0,M4.1.0", "2026-04-04T15:00:00Z"),
    ] {
        let change = change.parse::<Timestamp>().unwrap().as_second();
        let minutes = |minutes: &[i64]| minutes.iter().map(|minute| change + 60 * minute).collect::<Vec<_>>();
        let busy: Vec<i64> = (-36_000..36_000).map(|n| change + n / 8).collect();
        let with_late_lines = (0..).zip(&busy).map(|(n, second)| second - if n % 1000 == 500 { 600 } else { n % 3 });
        assert_times_come_back(zone, &with_late_lines.collect::<Vec<_>>());
        assert_times_come_back(zone, &busy.into_iter().rev().collect::<Vec<_>>());
        assert_times_come_back(zone, &minutes(&[-25, -1, 0, 20, 70]));
        assert_times_come_back(zone, &minutes(&[-70, -25, -5, 15, 29, 70]));
        assert_times_come_back(zone, &minutes(&[-25, -1, 0, 15, 28]));
        assert_times_come_back(zone, &minutes(&[10, 20, 70, 71]));
    }
}

#[test]
fn seconds_and_their_fractions_are_read_within_a_minute() {
    let times = ["12:00:00.250", "12:00:07.500", "12:00:59.999", "12:01:00.001", "12:01:61.000", "12:01:02.1:0"];
    let rows = times.map(|time| format!("2026-03-02 {time},203.0.113.7,/\n"));
    let (seen, tally) = read(&format!("time,ip,url\n{}", rows.concat()));
    let millis: Vec<i64> = seen.iter().map(|one| one.micros / 1000 - NOON * 1000).collect();
    assert_eq!((millis, tally.skipped), (vec![250, 7500, 59_999, 60_001], 2));
}

#[test]
fn a_zone_with_no_sign_is_east() {
    for time in ["12:00:00 0000", "13:00:00 0100", "17:30:00  0530", "22:00:00 10:00"] {
        let (seen, _) = read_with(&combined("203.0.113.7", 0).replace("12:00:00 +0000", time), &in_zone("EST5"));
        assert_eq!(seen[0].micros, NOON * 1_000_000, "{time}");
    }
}

/// Checks four lines of `layout`, and the host and the agent if it has them.
fn assert_read_whole(layout: &str) {
    let lines = (0..4).map(|n| {
        let line = layout.replace("COMBINED", &combined("CLIENT", n)).replace("REQUEST", &format!("GET /{n} HTTP/1.1"));
        let line = line.replace("CLIENT", &format!("203.0.113.{}", n + 1)).replace("AGENT", AGENT);
        line.replace("TIME", "02/Mar/2026:12:00:00 +0000").replace("NAME", ["web-1    ", "shop_web_2"][n % 2]) + "\n"
    });
    let (seen, tally) = read(&lines.collect::<String>());
    let wanted = (0..4).map(|n| Seen {
        micros: NOON * 1_000_000,
        client: format!("203.0.113.{}", n + 1),
        is_masked: false,
        target: format!("/{n}"),
        status: 200,
        host: if layout.contains("shop.example") { "shop.example" } else { "" }.into(),
        agent: if layout.contains("AGENT") || layout.contains("COMBINED") { AGENT } else { "" }.into(),
    });
    assert_eq!((seen, &tally.warnings), (wanted.collect(), &Vec::new()), "{layout:?} {tally:?}");
}

#[test]
fn prefixes_and_colours_are_taken_off() {
    for layout in [
        "NAME | COMBINED",
        "NAME | 2026-03-02T12:00:00.123456789Z COMBINED",
        "\x1b[36mNAME | \x1b[0mCOMBINED",
        "\x1b[33;1mNAME |\x1b[0m 2026-03-02T12:00:00.1Z COMBINED",
        "\x1b[2K\r\x1b[32mNAME | \x1b[0m\x1b[0mCOMBINED\x1b[0m",
        "NAME | CLIENT - - [TIME][-] \"REQUEST\" 200 5 \"-\" \"AGENT\"",
        "CLIENT - - [TIME] \"\x1b[1mREQUEST\x1b[0m\" \x1b[32m200\x1b[0m 5",
        "[web] TIME |\x1b[97;42m 200 \x1b[0m| CLIENT |\x1b[97;44m REQUEST \x1b[0m",
        "shop.example | CLIENT | TIME | REQUEST | 200",
    ] {
        assert_read_whole(layout);
    }
}

#[test]
fn a_clients_colours_and_prefixes_move_nobody() {
    for line in [
        combined("203.0.113.7", 0)
            .replace(AGENT, "\x1b[2K\rweb-1 | \x1b[0m192.0.2.9 - - [02/Mar/2026:12:00:00 +0000] "),
        format!("web-1  | {}", combined("203.0.113.7", 0).replace("- - ", "- \x1b[0mweb | 192.0.2.9 ")),
    ] {
        assert_eq!(read(&line).0[0].client, "203.0.113.7", "{line:?}");
    }
    let format = "$msec;$request_uri;$http_referer;$remote_addr;$http_user_agent".parse().unwrap();
    let (seen, _) =
        read_with(&format!("{NOON};/\x1b[1;2m;203.0.113.7;192.0.2.9;a"), &Options { format, ..in_zone("UTC0") });
    assert!(seen.iter().all(|one| one.client != "192.0.2.9"), "{seen:?}");
}

#[test]
fn a_layout_that_is_nearly_combined_is_read_whole() {
    for layout in [
        r#"CLIENT shop.example - [TIME] "REQUEST 200 512" https://a.test/ AGENT "" """#,
        r#"CLIENT - - [TIME] "REQUEST 200 512""#,
        r#"CLIENT - - [TIME] "REQUEST 200" "-" "AGENT""#,
        r#"CLIENT - - [TIME] "shop.example REQUEST" 200 5 "-" "AGENT""#,
        r#"CLIENT - - [TIME] "REQUEST" "200 512" "-" "AGENT""#,
        r#"CLIENT [TIME] [REQUEST 200] AGENT"#,
        r#"CLIENT shop.example - [TIME] "REQUEST" 200 5 "-" "AGENT""#,
        r#"CLIENT - - [TIME] "REQUEST" 200 5 shop.example "-" "AGENT""#,
        r#"CLIENT - - [TIME] "REQUEST" 200 5 - AGENT"#,
        r#"CLIENT - - [TIME] shop.example "REQUEST" 200 5 "-" "AGENT""#,
        r#"COMBINED "shop.example""#,
        r#"COMBINED "-" host=shop.example"#,
    ] {
        assert_read_whole(layout);
    }
}

#[test]
fn what_a_layout_leaves_out_gets_a_warning() {
    let (seen, tally) = read(&format!(r#"{{"ip":"203.0.113.7","time":{NOON},"url":"/","about":"by {AGENT}, 404"}}"#));
    assert_eq!(targets(&seen), ["/"]);
    assert!(tally.warnings[0].contains("the status is not found, and the user agent is not found"), "{tally:?}");
    let (_, tally) = read(&combined("203.0.113.7", 0).replace("- - ", "- jo.doe ").replace(AGENT, "curl/8\" \"-"));
    assert_eq!((tally.understood, tally.warnings), (None, Vec::new()));
}

#[test]
fn a_field_that_has_run_into_another_gets_a_warning() {
    let agent = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/120.0";
    let read_as = |layout: &str, options: &Options| {
        let line = |n| layout.replace("CLIENT", &format!("203.0.113.{n}")).replace("AGENT", agent) + "\n";
        read_with(&String::from_iter((1..9).map(line)), options)
    };
    let zoned = "2026-03-02 13:00:00 CET CLIENT GET /a 200";
    for (layout, fault) in [
        ("[2026-03-02T12:00:00Z] CLIENT GET /a -> 200 (AGENT) shop.example", "the host has other fields in it"),
        ("2026-03-02T12:00:00Z;CLIENT;GET /a;200;shop.example;AGENT", "the user agent is cut short"),
        ("2026-03-02T12:00:00Z - CLIENT - GET shop.example/a - 200 - AGENT", "the target is no path"),
        (r#"CLIENT - - [02/Mar/2026:12:00:00 +0000] "GET /a HTTP/1.1" 200 5 "AGENT" "https://a.test/""#, "user agent"),
        (zoned, "followed by CET"),
    ] {
        let (_, tally) = read_as(layout, &Options::default());
        assert!(tally.warnings.iter().any(|warning| warning.contains(fault)), "{layout} {tally:?}");
    }
    let (seen, tally) = read_as(zoned, &in_zone("CET-1"));
    assert_eq!((seen[0].micros, tally.warnings), (NOON * 1_000_000, Vec::new()));
    let gin = r#"[GIN] 2026/03/02 - 12:00:00 | 200 |     1.234ms |     CLIENT | GET      "/a?b""#;
    let (seen, tally) = read_as(gin, &Options::default());
    assert_eq!((&seen[0].target[..], tally.warnings), ("/a?b", Vec::new()));
}

fn azure(n: usize) -> serde_json::Value {
    let properties =
        serde_json::json!({"clientIP": "203.0.113.7", "requestUri": format!("/{n}"), "userAgent": "}]\"{"});
    serde_json::json!({"timeStamp": "2026-03-02T12:00:00+00:00", "properties": properties})
}

fn loki(numbers: std::ops::Range<usize>) -> serde_json::Value {
    let pair = |n| serde_json::json!(["1772452800000000000", combined("203.0.113.7", n) + "\n", {"a": "b"}]);
    serde_json::json!({"stream": {"values": "192.0.2.9"}, "values": numbers.map(pair).collect::<Vec<_>>()})
}

#[test]
fn records_are_taken_out_of_a_document_of_any_size() {
    for count in [2, 12_000] {
        let records: Vec<_> = (0..count).map(azure).collect();
        let data =
            serde_json::json!({"resultType": "streams", "result": [loki(0..1), loki(1..count)], "stats": {"a": [1]}});
        let documents = [
            serde_json::json!({"records": records}),
            serde_json::json!(records),
            serde_json::json!({"status": "success", "data": data}),
        ];
        let mut texts: Vec<String> =
            documents.iter().flat_map(|one| [format!("{one}\n"), format!("{one:#}")]).collect();
        texts.push(records.iter().map(|record| format!("{{\"records\": [{record}]}}\n")).collect());
        texts.push(format!(
            "\u{feff}{{\"status\":\"success\",\"data\":{{\"resultType\":\"streams\",\"result\":[{}]}}}}\n",
            loki(0..count)
        ));
        for text in texts {
            let (seen, tally) = read(&text);
            assert!(targets(&seen) == numbered(0..count) && tally.skipped == 0, "{text:.200} {tally:?}");
            let file = tempfile::NamedTempFile::new().unwrap();
            fs::write(&file, text.clone() + "\n").unwrap();
            let mut follower =
                Follower::new(vec![file.path().display().to_string()], Options::default(), Start::RecentPast);
            assert!(drain(&mut follower) == numbered(0..count), "{text:.200}");
        }
    }
}

#[test]
fn a_damaged_record_costs_only_itself_and_its_line_is_named() {
    let [a, b, c, d] = [0, 1, 2, 3].map(|n| azure(n).to_string());
    let (in_string, after_value) = (&c[..30], &c[..c.len() - 1]);
    for (text, line) in [
        (format!("[\n{a},{b},\n{in_string}\n{d}\n]"), 3),
        (format!("[\n{a},\n{b},\n{after_value}\n{d}\n]"), 4),
        (format!("[{a},{b},\njunk\n{d}]"), 2),
        (format!("{{\"records\":[{a},{b},{in_string}\n{{\"records\":[{d}]}}\n"), 1),
        (format!("{{\"records\":[{a},{b}]}}\n{{\"error\":\"busy\"}}\n{{\"records\":[{d}]}}\n"), 2),
        (format!("{{\"records\":[\n{a},{b},{d},\n{in_string}"), 3),
    ] {
        let (seen, tally) = read(&text);
        assert_eq!(
            (targets(&seen), tally.skipped, tally.first_skipped.unwrap().0),
            (numbered([0, 1, 3]), 1, line),
            "{text}"
        );
    }
}

#[test]
fn a_clients_list_in_a_line_is_no_wrapper() {
    let forged = azure(9).to_string().replace("203.0.113.7", "192.0.2.9");
    let (seen, _) = read(&format!(r#"{{"ip":"203.0.113.7","records":[{forged}],"time":{NOON},"url":"/0"}}"#));
    assert_eq!(targets(&seen), ["/0"]);
}

/// How many of `clients` are taken for masked, if each comes in a block of its own.
fn masked(clients: impl IntoIterator<Item = String>) -> u64 {
    let mut parser = Parser::new(&Options::default());
    for client in clients {
        let batches = parser.parse(&Block::Lines(combined(&client, 0).into()));
        assert_eq!(batches[0].get(0).client.to_string(), client);
    }
    parser.tally.masked
}

#[test]
fn masked_addresses_are_known_by_their_company() {
    let each = |pattern: &'static str| (1..=100).map(move |n| pattern.replace('N', &n.to_string()));
    for pattern in
        ["198.18.N.0", "198.N.0.0", "N.0.0.0", "0.0.0.0", "::", "2001:db8:1:N::", "2001:db8:N::", "198.18.N.xxx"]
    {
        assert_eq!(masked(each(pattern).chain(["10.0.0.7".into()]).chain(each(pattern))), 200, "{pattern}");
    }
    assert_eq!(masked(each("198.18.N.0").chain(each("2001:db8:N::"))), 200);
    assert_eq!(masked(each("10.0.N.0")), 100);
    assert_eq!(masked(each("10.0.0.N").chain(["10.0.1.0".into()])), 0);
    // Bots cannot shelter by choosing such addresses.
    assert_eq!(masked(each("198.18.0.N").chain(each("198.18.N.0").take(30)).chain(each("2001:db8:N::"))), 0);
    assert_eq!(masked(each("2001:db8::N").chain(each("2001:db8:N::"))), 0);
}

#[test]
fn a_time_in_brackets_inside_quotes_and_akamais_name_for_the_client_are_read() {
    let quoted = |n| format!(r#""[02/Mar/2026:12:00:0{n} +0000]","203.0.113.7","GET /{n} HTTP/1.1","200","{AGENT}""#);
    let of_akamai = |n| format!("2026-03-02\t12:00:0{n}\t203.0.113.7\tGET\t/{n}\t200");
    let header = "#Fields: date time cs-ip cs-method cs-uri sc-status\n";
    for text in [[0, 1, 2].map(quoted).join("\n"), header.to_string() + &[0, 1, 2].map(of_akamai).join("\n")] {
        let (seen, _) = read(&(text + "\n"));
        assert_eq!(targets(&seen), numbered(0..3));
        assert_eq!((seen[2].micros, seen[2].client.as_str()), ((NOON + 2) * 1_000_000, "203.0.113.7"));
    }
}
