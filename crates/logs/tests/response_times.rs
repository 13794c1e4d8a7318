//! The response time of each format, in its own unit, and never a number that a client wrote.

use botbuster_logs::{Block, FieldNames, Options, Parser};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// Words in capitals that stand for the start of a line.
const STARTS: [(&str, &str); 8] = [
    ("COMBINED", r#"COMMON "-" "Firefox/140.0""#),
    ("COMMON", r#"203.0.113.7 - - [02/Mar/2026:12:00:00 +0000] "GET /a HTTP/1.1" 200 512"#),
    ("NGINX", r#"$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent"#),
    ("APACHE", r#"%h %l %u %t "%r" %>s %b"#),
    ("KEYS", r#""time":"2026-03-02T12:00:00Z","remote_addr":"203.0.113.7","url":"/a","status":200"#),
    ("PAIRS", "time=2026-03-02T12:00:00Z ip=203.0.113.7 method=GET path=/a status=200"),
    ("CADDY", r#""request":{"remote_ip":"203.0.113.7","method":"GET","uri":"/a"},"status":200"#),
    ("TRAEFIK", r#""ClientAddr":"203.0.113.7:4110","RequestPath":"/a","StartUTC":"2026-03-02T12:00:00Z""#),
];

fn expanded(text: &str) -> String {
    STARTS.iter().fold(text.into(), |text, (word, start)| text.replace(word, start))
}

/// The time of each request, and the note on an inferred layout.
fn read(format: &str, fields: &[&str], text: &str) -> (Vec<Option<u32>>, Option<String>) {
    let fields = FieldNames::new(&fields.iter().map(|&field| field.into()).collect::<Vec<_>>()).unwrap();
    let options = Options { format: expanded(format).parse().unwrap(), fields, ..Options::default() };
    let mut parser = Parser::new(&options);
    let batches = parser.parse(&Block::Lines(expanded(text).into()));
    let times = batches.iter().flat_map(|batch| batch.iter()).map(|request| request.response_micros);
    (times.collect(), parser.tally.understood.map(|note| note.to_string()))
}

#[track_caller]
fn check_with(format: &str, fields: &[&str], line: &str, micros: impl Into<Option<u32>>) {
    let (times, note) = read(format, fields, line);
    assert_eq!(times, [micros.into()], "{line}\n{note:?}");
}

#[track_caller]
fn check(line: &str, micros: impl Into<Option<u32>>) {
    check_with("auto", &[], line, micros);
}

#[test]
fn what_follows_a_combined_line_gives_the_upstreams_time_or_else_the_servers() {
    for (tail, micros) in [
        ("", None),
        (r#" rt=0.123 urt="0.120""#, Some(120_000)),
        (r#" "-" rt=0.123 uct="0.001" uht="0.002" urt="-""#, Some(123_000)),
        (r#" "192.0.2.9" rt=0.700 urt="0.1, 0.2 : 0.3""#, Some(600_000)),
        (" upstream_response_time=0.100, - : 0.020 request_time=0.123", Some(120_000)),
        (" rt=0.123, urt=0.120", Some(120_000)),
        (" duration_ms=12", Some(12_000)),
        (" took=1.5s", Some(1_500_000)),
        (" 0.099 0.093", Some(93_000)),
        (" 0.001 -", Some(1000)),
        (" 0.700 0.100, 0.200 : 0.300 .", Some(600_000)),
        (" 0.500 0.001 0.200 0.499", Some(500_000)),
        (" 90 0.009 [web-80] [] 10.0.0.4:80, 10.0.0.5:80 0, 512 0.001, 0.004 502, 200 4f2a", Some(5000)),
        (" 90 0.009 [web-80] [] - - - - 4f2a", Some(9000)),
        (r#" 7 "web@docker" "http://10.0.0.4:80" 4ms"#, Some(4000)),
        (" 1234", None),
        (" rt=1234", None),
        (" duration=1.500", None),
        (" 1772452800.123", None),
    ] {
        check(&format!("COMBINED{tail}"), micros);
        check(&format!("shop.example:443 COMBINED{tail}"), micros);
    }
}

#[test]
fn a_value_saturates_and_junk_is_no_time() {
    for junk in ["-", "", "-1", "-0.5", "NaN", "inf", "0.1x", "1.2.3", "0.1, x", "1e", "1m2", "0x10", "1772452800"] {
        check(&format!(r#"{{KEYS,"duration_s":"{junk}"}}"#), None);
    }
    for (value, micros) in [
        ("0", 0),
        ("1.2e-05", 12),
        ("12ms", 12_000),
        ("12 ms", 12_000),
        ("250.4µs", 250),
        ("1m2.5s", 62_500_000),
        ("5000", u32::MAX),
        ("1e999", u32::MAX),
    ] {
        check(&format!(r#"{{KEYS,"duration_s":"{value}"}}"#), micros);
    }
}

#[test]
fn each_built_in_text_format_has_its_own_unit() {
    let haproxy = |timers| {
        format!(
            r#"203.0.113.7:4110 [02/Mar/2026:12:00:00.000] w a/b {timers} 200 5 - - ---- 3/3/0/0/0 0/0 "GET / HTTP/1.1""#
        )
    };
    check(&haproxy("1/2/3/40/50"), 40_000);
    check(&haproxy("1/-1/-1/-1/+50"), 50_000);
    let envoy = |numbers| {
        format!(r#"[2026-03-02T12:00:00.000Z] "GET / HTTP/1.1" 200 - {numbers} "203.0.113.7" "Firefox" "4f" "a" "-""#)
    };
    check(&envoy("0 512 4 3"), 3000);
    check(&envoy("0 512 4 -"), 4000);
    check(&envoy(r#"via_upstream - "-" 0 512 4 3"#), 3000);
    check(&envoy(r#"0 512 4 3 "x" 0 0 9 9"#), 3000);
    let aws = |timers| {
        format!(
            r#"2026-03-02T12:00:00.000000Z a 203.0.113.7:4110 10.0.0.4:80 {timers} 200 200 0 5 "GET / HTTP/1.1" "-""#
        )
    };
    check(&aws("0.000073 0.001048 0.000057"), 1048);
    check(&format!("h2 {}", aws("0.001 0.009 0.002")), 9000);
    check(&aws("-1 -1 -1"), None);
    let heroku = r#"2026-03-02T12:00:00+00:00 heroku[router]: method=GET path="/" fwd="203.0.113.7" connect=1ms"#;
    check(&format!("{heroku} service=18ms status=200"), 18_000);
    check(&format!("{heroku} service=9ms service=18ms status=200"), None);
    let s3 =
        r#"79a59df900b949e55d96a1e698fbaced a [02/Mar/2026:12:00:00 +0000] 203.0.113.7 - 3E GET a "GET / HTTP/1.1""#;
    check(&format!(r#"{s3} 200 - 512 512 70 10 "-" "Firefox" -"#), 10_000);
    check(&format!(r#"{s3} 404 NoSuchKey 512 - 70 - "-" "Firefox" -"#), 70_000);
    check("1772452800.659     32 203.0.113.7 TCP_MISS/200 512 GET http://a.example/ - HIER_NONE/- text/html", 32_000);
    let w3c = "#Fields: date time c-ip cs-uri-stem time-taken\n2026-03-02 12:00:00 203.0.113.7 /a";
    check(&format!("{w3c} 15"), 15_000);
    check(&format!("{w3c} 0.082"), 82_000);
}

#[test]
fn a_key_has_the_unit_of_its_name_or_of_its_product() {
    for (keys, micros) in [
        (r#"KEYS,"request_time":0.25,"upstream_response_time":"0.1, 0.1""#, Some(200_000)),
        (r#"KEYS,"duration":0.25,"request_time":0.25,"upstream_response_time":"""#, Some(250_000)),
        (r#"KEYS,"responseTimeMs":12.5"#, Some(12_500)),
        (r#"KEYS,"duration":12"#, None),
        (r#"KEYS,"duration":0.5"#, None),
        (r#"KEYS,"request_time":12"#, None),
        (r#"KEYS,"time_taken":12"#, None),
        (r#""ts":1772452800.5,CADDY,"duration":0.000929675"#, Some(930)),
        (r#""ts":1772452800.5,CADDY,"duration":929675"#, None),
        (r#"TRAEFIK,"Duration":5000000,"OriginDuration":4000000"#, Some(4_000)),
        (r#"TRAEFIK,"Duration":5000000,"request_Time":"9.9","request__time":"9.9""#, Some(5_000)),
        (r#"KEYS,"downstream_remote_address":"203.0.113.7:1","duration":7,"upstream_service_time":null"#, Some(7000)),
        (r#"KEYS,"duration":7,"upstream_service_time":"6""#, Some(6000)),
        (r#"KEYS,"EdgeTimeToFirstByteMs":30,"OriginResponseDurationMs":20"#, Some(20_000)),
        (r#"KEYS,"OriginResponseTime":20000000"#, Some(20_000)),
        (r#"KEYS,"httpRequest":{"latency":"0.050s"}"#, Some(50_000)),
        (r#"KEYS,"properties":{"timeTaken":0.034,"serverResponseLatency":"0.028"}"#, Some(28_000)),
        (r#"KEYS,"properties":{"timeTaken":205}"#, Some(205_000)),
        (r#"KEYS,"reqTimeSec":"1772452800","turnAroundTimeMSec":"11""#, Some(11_000)),
        (r#"KEYS,"headers":{"duration_ms":"9"}"#, None),
    ] {
        check(&format!("{{{keys}}}"), micros);
    }
    check("2026/03/02 12:00:00.000\tINFO\thttp.log.access\thandled request\t{CADDY,\"duration\":0.25}", 250_000);
    check("time,ip,url,Latency (ms)\n2026-03-02T12:00:00Z,203.0.113.7,/a,12", 12_000);
    check("time,ip,url,latency_ms\n2026-03-02T12:00:00Z,203.0.113.7,/a,9,12", None);
    check("PAIRS duration=12ms", 12_000);
    check("PAIRS duration=12", None);
    check("PAIRS duration=9s duration=12ms", None);
}

#[test]
fn a_pasted_format_gives_its_timers() {
    let ingress = "NGINX $request_time [$name] $upstream_addr $upstream_response_time $upstream_status $req_id";
    for (format, rest, micros) in [
        ("NGINX $request_time", "0.123", Some(123_000)),
        ("NGINX $request_time $upstream_response_time $pipe", "0.123 - .", Some(123_000)),
        ("NGINX $request_time $upstream_response_time $pipe", "0.700 0.100, 0.200 : 0.300 .", Some(600_000)),
        (r#"NGINX "$upstream_response_time""#, r#""0.100, 0.200""#, Some(300_000)),
        (ingress, "0.009 [web] 10.0.0.4:80, 10.0.0.5:80 0.001, 0.004 502, 200 4f2a", Some(5000)),
        ("APACHE %D", "1234", Some(1234)),
        ("APACHE %T", "2", Some(2_000_000)),
        ("APACHE %T/%D", "2/2000123", Some(2_000_123)),
        ("APACHE %{ms}T", "12", Some(12_000)),
        ("APACHE %{us}T", "12", Some(12)),
        (r#"pattern="%h %l %u %t &quot;%r&quot; %s %b %D""#, "12", None),
        (r#"pattern="%h %l %u %t &quot;%r&quot; %s %b %D %T""#, "12 0.012", Some(12_000)),
        ("%ci - - [%trg] %{+Q}r %ST %B %TR/%Tw/%Tc/%Tr/%Ta", "1/2/3/40/50", Some(40_000)),
        ("%ci - - [%trg] %{+Q}r %ST %B %Tt %Tr %Ta", "900 -1 50", Some(50_000)),
    ] {
        check_with(format, &[], &format!("COMMON {rest}"), micros);
    }
}

#[test]
fn the_user_can_name_the_duration_and_its_unit() {
    check_with("auto", &["duration=spent:ms"], r#"{KEYS,"spent":12,"urt":"0.5"}"#, 12_000);
    check_with("auto", &["duration=spent_us"], r#"{KEYS,"spent_us":12}"#, 12);
    check_with("auto", &["duration=spent"], r#"{KEYS,"spent":12}"#, None);
    check_with("auto", &["duration="], r#"{KEYS,"request_time":0.5}"#, None);
    check_with("auto", &["upstream-duration=b:s", "duration=a:s"], r#"{KEYS,"a":2,"b":1}"#, 1_000_000);
    check_with("auto", &["duration=4:us"], "time,ip,url,spent\n2026-03-02T12:00:00Z,203.0.113.7,/a,12", 12);
    check_with("auto", &["duration=D:us"], "COMBINED D=1234", 1234);
    check_with("APACHE %D", &["duration=D:ms"], "COMMON 12", 12_000);
    check_with("APACHE %D", &["duration=D"], "COMMON 12", 12);
    check_with("NGINX $spent", &["duration=spent:ms"], "COMMON 12", 12_000);
}

#[test]
fn an_inferred_layout_has_its_time_and_so_do_the_flags_that_it_gives() {
    let uwsgi = "[pid: 343|app: 0|req: 6/30] 203.0.113.7 () {38 vars in 637 bytes} [Mon Mar  2 12:00:00 2026] GET /a => \
        generated 512 bytes in 14 msecs (HTTP/1.1 200) 10 headers in 411 bytes (1 switches on core 0)";
    for (line, micros) in [
        ("2026-03-02T12:00:00Z|203.0.113.7|GET|/a|200|0.250|0.200", Some(200_000)),
        ("2026-03-02T12:00:00Z 203.0.113.7 GET /a 200 rt=0.250", Some(250_000)),
        ("2026-03-02T12:00:00Z 203.0.113.7 GET /a 200 1.5ms", Some(1500)),
        ("2026-03-02T12:00:00Z 203.0.113.7 GET /a 200 250", None),
        (r#"2026-03-02T12:00:00Z 203.0.113.7 GET /a 200 "9.999""#, None),
        (r#"{"at":1772452800,"who":"203.0.113.7","h":{"url":"/a","status":200,"took_ms":3}}"#, Some(3000)),
        (r#"{"at":1772452800,"who":"203.0.113.7","url":"/a","params":{"took_ms":3}}"#, None),
        (uwsgi, Some(14_000)),
    ] {
        let (times, note) = read("auto", &[], &format!("{line}\n").repeat(5));
        assert_eq!(times, [micros; 5], "{line}\n{note:?}");
        let (note, mut format, mut fields) = (note.unwrap(), "auto", Vec::new());
        for (flag, value) in note.split(" --").filter_map(|flag| flag.split_once(' ')) {
            match flag {
                "field" => fields.push(value),
                "log-format" => format = value.trim_matches('\''),
                _ => {}
            }
        }
        check_with(format, &fields, line, micros);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::with_cases(1000) })]

    #[test]
    fn a_clients_text_is_never_the_time(text in r#"( |, | : |"|\\|-|x|9\.999|9ms|u?rt=|u?rt=9\.999){1,8}"#) {
        let escaped = text.replace('\\', r"\\").replace('"', "\\\"");
        let quoted = format!(r#"203.0.113.7 - - [02/Mar/2026:12:00:00 +0000] "GET /{escaped} HTTP/1.1" 200 5 "{escaped}" "{escaped}""#);
        check_with("combined", &[], &quoted, None);
        check_with("combined", &[], &format!(r#"{quoted} "{escaped}""#), None);
        check_with("combined", &[], &format!(r#"{quoted} "{escaped}" 0.002 0.001"#), 1000);
        check_with("combined", &[], &format!(r#"{quoted} rt=0.002 urt="0.001""#), 1000);
        for (format, rest) in [
            ("combined", format!(r#""-" "{text}" 7 "web" "http://10.0.0.4" 1ms"#)),
            ("NGINX $http_user_agent $request_time $upstream_response_time", format!("{escaped} 0.001 0.001")),
            ("NGINX $http_referer $upstream_response_time $http_user_agent", format!("{escaped} 0.001 {escaped}")),
            (r#"APACHE "%{Referer}i" %T "%{User-Agent}i""#, format!(r#""{text}" 0.001 "{text}""#)),
        ] {
            let (times, _) = read(format, &[], &format!("COMMON {rest}"));
            prop_assert!(times.iter().flatten().all(|&micros| micros == 1000), "{format}: {rest}: {times:?}");
        }
    }
}
