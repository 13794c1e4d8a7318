//! Every format and carrier, with ordinary and hostile text in the fields that a client writes.

use botbuster_logs::{Block, Networks, Options, Parser, Tally};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const NOON: i64 = 1_772_452_800;
const MANUAL: &str = include_str!("../../../docs/scan.md");

/// Time, client and target.
type Seen = (i64, String, String);

fn options(format: &str) -> Options {
    let trusted_proxies = Networks::parse_one("10.0.0.0/8").into_iter().collect();
    Options {
        format: format.parse().unwrap(),
        trusted_proxies,
        time_zone: Some(jiff::tz::TimeZone::UTC),
        ..Options::default()
    }
}

struct Reading {
    seen: Vec<Seen>,
    tally: Tally,
}

fn read_with(text: impl AsRef<[u8]>, options: &Options) -> Reading {
    let mut parser = Parser::new(options);
    let mut batches = parser.parse(&Block::Lines(text.as_ref().to_vec()));
    batches.extend(parser.finish());
    let requests = batches.iter().flat_map(|batch| batch.iter());
    let seen = requests.map(|r| (r.seconds(), r.client.to_string(), String::from_utf8_lossy(r.target).into()));
    Reading { seen: seen.collect(), tally: parser.tally }
}

fn read(text: impl AsRef<[u8]>) -> Vec<Seen> {
    read_with(text, &options("auto")).seen
}

fn the_request() -> Vec<Seen> {
    vec![(NOON, "203.0.113.7".into(), "/a?b=1".into())]
}

/// The name of each format that is built in, and the same request in it.
fn examples() -> Vec<(&'static str, String)> {
    let rows = include_str!("examples.txt").lines().map(|row| row.split_once(' ').unwrap());
    rows.map(|(name, line)| (name, line.trim_start().replace("<br>", "\n"))).collect()
}

const CARRIERS: [&str; 10] = [
    "Mar  2 12:00:00 web1 nginx[811]: LINE",
    "Mar 02 12:00:00 web1 nginx[811]: web1 nginx: LINE",
    "<190>1 2026-03-02T12:00:00Z web1 nginx 811 - - LINE",
    r#"{"log":"LINE\n","stream":"stdout"}"#,
    "2026-03-02T12:00:00.1Z stdout F LINE",
    "[pod/web/nginx] 2026-03-02T12:00:00.1Z LINE",
    "1772452800123\t2026-03-02T12:00:00.123Z\tLINE",
    r#"2026-03-02T12:00:00Z {job="web", a="}"} LINE"#,
    r#"{"labels":{},"line":"LINE","timestamp":"2026-03-02T12:00:00Z"}"#,
    r#"[{"line":"LINE","timestamp":"1772452800123000000"}]"#,
];

#[test]
fn each_built_in_format_is_read_by_name_and_inside_each_carrier() {
    for (name, line) in examples() {
        assert!(MANUAL.contains(&format!("`{name}`")), "{name}");
        let Reading { seen, tally } = read_with(&line, &options("auto"));
        assert_eq!((seen, tally.understood), (the_request(), None), "{line}");
        assert_eq!(read_with(&line, &options(name)).seen, the_request(), "{name}");
        for carrier in CARRIERS.iter().filter(|_| !line.contains('\n') && name != "heroku") {
            let inner = if carrier.contains("\"LINE") { line.replace('"', "\\\"") } else { line.clone() };
            assert_eq!(read(carrier.replace("LINE", &inner)), the_request(), "{carrier} {line}");
        }
    }
}

#[test]
fn relatives_of_the_examples() {
    for text in [
        "#Version: 1.0\n#Fields: date time c-ip cs-uri-stem cs(User-Agent) cs-uri-query\n2026-03-02\t12:00:00\t203.0.113.7\t/a\tA%20B\tb=1",
        "#Fields: date time cs-uri-stem c-ip\n#Fields: c-ip date time cs-uri-stem\n203.0.113.7 2026-03-02 12:00:00 /a?b=1",
        "Date\tTime\tIP address\tRequest\r\n2.3.2026\t12:00:00\t203.0.113.7\tGET /a?b=1 HTTP/1.1\r\n\t\t\t\r\n",
        r#"[{"ip":"203.0.113.7","a":"}\"{","time":1772452800,"url":"/a?b=1"}]"#,
        r#"{"start_time":"2026-03-02T12:00:00Z","downstream_remote_address":"203.0.113.7:1","x-envoy-origin-path":"/a?b=1"}"#,
        "sep=;\n\"url\";\"ip\";\"time\"\n\"https://shop.example/a?b=1\";\"203.0.113.7\";\"1772452800000\"",
        "[\n{\"@timestamp\":\"2026-03-02T12:00:00Z\",\"source\":{\"ip\":\"203.0.113.7\"},\"url\":{\"path\":\"/a\",\"query\":\"b=1\"}},\n]",
        "2026/03/02 12:00:00.000\tINFO\thttp.log.access\thandled request\t{\"request\": {\"remote_ip\": \"203.0.113.7\", \"uri\": \"/a?b=1\"}}",
        "192.0.2.9, 203.0.113.7, 10.0.0.9 - - [02/Mar/2026:12:00:00 +0000] \"GET /a?b=1 HTTP/1.1\" 200 5",
        "10.0.0.2 - - [02/Mar/2026:12:00:00 +0000] \"GET /a?b=1\" 200 5 \"-\" \"-\" \"192.0.2.9, 203.0.113.7:80, unix:\"",
        "web-1  | 203.0.113.7 - - [02/Mar/2026:12:00:00 +0000] \"GET /a?b=1",
        "\0\0\u{feff}203.0.113.7 - - [02/Mar/2026:12:00:00 +0000] \"GET /a?b=1 HTTP/1.1\" 200 5\r\n\x1a",
        "[2026-03-02T12:00:00.000Z] \"GET /a?b=1 HTTP/1.1\" 200 - via_upstream - \"-\" 0 5 4 4 \"192.0.2.9\" \"c\" \"i\" \"h\" \"u\" inbound|80|| 127.0.0.6:1 10.0.0.4:80 203.0.113.7:4110 - default",
    ] {
        let Reading { seen, tally } = read_with(text, &options("auto"));
        assert_eq!((seen, tally.skipped), (the_request(), 0), "{text}");
    }
}

#[test]
fn formats_pasted_from_a_config() {
    let combined = r#"203.0.113.7 - "" [02/Mar/2026:12:00:00 +0000] "GET /a?b=1 HTTP/1.1" 200"#;
    for (format, line) in [
        ("log_format main '$remote_addr - $remote_user [$time_local] '\n  '\"$request\" $status';", combined),
        (r#"log_format main $remote_addr - $remote_user [$time_local] "$request" $status;"#, combined),
        ("$remote_addr $msec $scheme://$host$request_uri", "203.0.113.7 1772452800.1 https://shop.example/a?b=1"),
        (r#"LogFormat "%h %l %u %t \"%r\" %>s" short"#, combined),
        (r#""%h %l %u %t \"%r\" %>s""#, combined),
        (r#"%h %l %u %t \"%r\" %>s"#, combined),
        (r#""$request" "$msec" "${remote_addr}""#, r#""GET /a?b=1" "1772452800.000" "203.0.113.7""#),
        ("%{%d/%b/%Y %T}t.%{msec_frac}t %{%z}t %a %m %U%q", "02/Mar/2026 13:00:00.120 +0100 203.0.113.7 GET /a?b=1"),
        ("$time_iso8601\\t$uri\\t$args\\t$remote_addr", "2026-03-02T12:00:00+00:00\t/a\tb=1\t203.0.113.7"),
        (
            "log_format a escape=json '$remote_addr ' # who's $it\n '$msec $request_uri';\naccess_log a.log a;",
            "203.0.113.7 1772452800.0 /a?b=1",
        ),
        ("CustomLog \"logs/a\" \"%h %l %u %t \\\n\\\"%r\\\" %!200,304s\"", combined),
        ("%{%F}tT%{%T}t.%{msec_frac}tZ\\t%{c}a\\t%U%q\\n", "2026-03-02T12:00:00.120Z\t203.0.113.7\t/a?b=1"),
        (r#"<Valve prefix="a" pattern="%h %l %u %t &quot;%r&quot; %s %I" />"#, &format!("{combined} http-nio-exec-1")),
        ("%a [%{yyyy-MM-dd HH:mm:ss}t] %m %U%q", "203.0.113.7 [2026-03-02 12:00:00] GET /a?b=1"),
        (
            r#"log-format "%ci:%cp [%tr] %ft %b/%s %ST %sq/%bq %hr %hs %{+Q}r""#,
            r#"203.0.113.7:4 [02/Mar/2026:12:00:00.0] w~ a/b 200 0/0 {x} "GET /a?b=1 HTTP/1.1""#,
        ),
        (r"log-format %ci\ %Ts\ %[req.hdr(x-forwarded-for)]\ %HM\ %HU", "10.0.0.2 1772452800 203.0.113.7 GET /a?b=1"),
        (
            "%{+Q}o %{-Q}ci - - [%trg] %r %ST",
            r#"203.0.113.7 - - [02/Mar/2026:12:00:00 +0000] "GET /a?b=1 HTTP/1.1" 200"#,
        ),
        (
            r#"$remote_addr "$http_x_forwarded_for" "$http_true_client_ip" $msec $uri"#,
            r#"10.0.0.2 "-" "203.0.113.7" 1772452800 /a?b=1"#,
        ),
        (
            r#"log_format j escape=json '{"w":"$remote_addr","t":$msec,"u":"$request_uri"}';"#,
            r#"{"w":"203.0.113.7","t":1772452800.000,"u":"/a?b=1"}"#,
        ),
    ] {
        assert_eq!(read_with(line, &options(format)).seen, the_request(), "{format}");
    }
    assert!(options("$remote_addr $request").check().unwrap_err().contains("time"));
}

#[test]
fn an_unclear_date_is_refused_unless_the_file_or_the_user_settles_it() {
    let unclear = "ip,time,url\n203.0.113.7,02/03/2026 12:00:00,/a?b=1\n";
    let (_, why) = read_with(unclear, &options("auto")).tally.first_skipped.unwrap();
    assert!(why.contains("--date-order"));
    assert_eq!(read_with(unclear, &Options { day_first: Some(true), ..options("auto") }).seen, the_request());
    assert_eq!(read(format!("{unclear}203.0.113.7,13/03/2026 12:00:00,/"))[..1], the_request());
}

#[test]
fn a_piece_of_a_split_line_is_never_a_line() {
    let (start, forged) = (
        r#"203.0.113.7 - - [02/Mar/2026:12:00:00 +0000] "GET /a?b=1 HTTP/1.1" 200 5 ""#,
        r#"192.0.2.9 - - [02/Mar/2026:12:00:00 +0000] " " 200 5""#,
    );
    let first = format!("{start:x<16384}");
    let json =
        |piece: &str, end| format!("{{\"log\":\"{}{end}\",\"stream\":\"stdout\"}}\n", piece.replace('"', "\\\""));
    for text in [
        json(&first, "") + &json(forged, "\\n"),
        format!("2026-03-02T12:00:00Z stdout P {start}\n2026-03-02T12:00:00Z stdout F {forged}\n"),
        format!("Mar  2 12:00:00 h web[1]: {first}\nMar  2 12:00:00 h web[1]: {forged}\n"),
        "ip,time,url,agent\n203.0.113.7,1772452800,/a?b=1,\"x\n192.0.2.9,1772452800,/,\r192.0.2.9,1772452800,/,y\"\n"
            .into(),
    ] {
        assert_eq!(read(&text), the_request(), "{text:.80}");
    }
}

#[test]
fn deep_json_is_skipped_with_its_reason() {
    let (_, good) = &examples().into_iter().find(|(name, _)| *name == "json").unwrap();
    let Reading { seen, tally } = read_with(format!("{good}\n{{\"a\":{}", "[".repeat(500_000)), &options("auto"));
    assert_eq!((seen, tally.first_skipped), (the_request(), Some((2, "its JSON is nested more than 64 deep"))));
}

/// Text made of what could pass for the other fields of a line.
fn hostile() -> impl Strategy<Value = String> {
    let parts = [
        "192.0.2.9",
        " ",
        " - ",
        "-",
        "\"",
        "\" \"",
        "\\",
        ",",
        "|",
        "[01/Jan/2020:00:00:00 +0000]",
        "] ",
        "{",
        "}",
        ":",
        "\"remote_addr\":\"192.0.2.9\"",
        "GET / HTTP/1.1",
        " 200 5 ",
        "\n",
        "\t",
        "1577836800.000",
        "x",
    ];
    prop::collection::vec(prop::sample::select(parts.to_vec()), 1..12).prop_map(|parts| parts.concat())
}

fn escaped(text: &str, escape: impl Fn(char) -> String) -> String {
    text.chars().map(|c| if "\"\\\n\t".contains(c) { escape(c) } else { c.into() }).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(400) })]

    #[test]
    fn no_field_of_the_clients_changes_who_or_when(a in hostile(), b in hostile(), c in hostile()) {
        let nginx = |text: &str| escaped(text, |c| format!("\\x{:02X}", c as u8));
        let apache = |text: &str| escaped(text, |c| c.escape_default().to_string());
        let cell = |text: &str| text.replace('"', "\"\"");
        let time = "02/Mar/2026:12:00:00 +0000";
        let mut lines = vec![format!("url,ip,agent,time\n\"{}\",203.0.113.7,\"{}\",{NOON}\n", cell(&a), cell(&b))];
        for [a, b, c] in [[&a, &b, &c].map(|text| nginx(text)), [&a, &b, &c].map(|text| apache(text))] {
            lines.extend([
                format!(r#"203.0.113.7 - {a} [{time}] "{b}" 200 5 "{c}" "{a}" "{b}""#),
                format!(r#"10.0.0.2 - {a} [{time}] "{b}" 200 5 "{c}" "{a}" "{b}, 203.0.113.7""#),
                format!(r#"<14>Mar  2 12:00:00 h nginx: shop.example 203.0.113.7 - {a} [{time}] "{b}" 200 5 "{c}" "{a}""#),
                format!(r#"{{"request":"{a}","http_user_agent":"{b}","remote_addr":"203.0.113.7","time":"{time}"}}"#),
            ]);
        }
        for line in lines {
            let seen: Vec<_> = read(&line).into_iter().map(|(time, client, _)| (time, client)).collect();
            prop_assert_eq!(seen, [(NOON, "203.0.113.7".into())], "{}", line);
        }
    }

    #[test]
    fn a_line_that_has_two_readings_blames_nobody_else(a in hostile(), b in hostile()) {
        static CUSTOM: std::sync::LazyLock<Options> =
            std::sync::LazyLock::new(|| options("$request_uri|$remote_addr|$msec|$http_user_agent"));
        let (a, b) = (a.replace('\n', ""), b.replace('\n', ""));
        let envoy = format!(r#"[2026-03-02T12:00:00Z] "GET / HTTP/2" 200 - 0 5 4 3 "{a},203.0.113.7" "{b}" "i" "h" "u""#);
        let custom = format!("/{a}|192.0.2.9|{NOON}.000|{b}|203.0.113.7|{NOON}.000|{b}");
        for (time, client, _) in read(envoy).into_iter().chain(read_with(custom, &CUSTOM).seen) {
            prop_assert_eq!((time, client.as_str()), (NOON, "203.0.113.7"));
        }
    }

    #[test]
    fn every_damaged_line_is_read_or_counted(example in 0..20_usize, cut in 0..60_usize, junk in prop::collection::vec(1..=255_u8, 0..8)) {
        let (_, line) = examples().swap_remove(example);
let line = line.into_bytes();
        let junk: Vec<u8> = junk.into_iter().filter(|byte| !b"\n#".contains(byte)).collect();
        let text = [&line[..], b"\n", &line[..cut], &junk, &line[cut + 1..]].concat();
        let Reading { seen, tally } = read_with(text, &options("auto"));
        prop_assert_eq!((&seen[..1], tally.requests + tally.skipped), (&the_request()[..], 2));
    }

    #[test]
    fn times_and_addresses_come_back(second in 100_000_000..4_000_000_000_i64, minutes in -720..=840, address: std::net::IpAddr) {
        let zone = jiff::tz::Offset::from_seconds(minutes * 60).unwrap().to_time_zone();
        let time = jiff::Timestamp::from_second(second).unwrap().to_zoned(zone);
        for pattern in ["%d/%b/%Y:%T %z", "%FT%T%.3f%:z", "%a, %d %b %Y %T %z", "%b %d %Y %I:%M:%S %p %z", "%s"] {
            let line = format!(r#"{{"ts":"{}","ip":"{address}","url":"/"}}"#, time.strftime(pattern));
            prop_assert_eq!(read(&line), [(second, address.to_canonical().to_string(), "/".into())], "{}", line);
        }
    }
}
