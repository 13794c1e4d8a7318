use crate::common::{Folder, assert_has, json_lines};

fn line(client: &str, second: u32, extra: &str) -> String {
    format!("{client} - - [02/Mar/2026:12:00:{second:02} +0000] \"GET /{second} HTTP/1.1\" 200 5 \"-\" \"A\"{extra}\n")
}

fn log(seconds: impl Iterator<Item = u32>) -> String {
    seconds.map(|second| line("203.0.113.7", second, "")).collect()
}

#[test]
fn a_request_is_shown_whole_and_its_text_stays_text() {
    let folder = Folder::new();
    folder
        .write("log", r#"::1 - - [02/Mar/2026:13:00:00 +0100] "GET http://a.example:80?\x1b\xc2\x9b HTTP/1.1" 404 5"#);
    assert_eq!(
        folder.ok("botbuster parse log").trim(),
        r#"{"time":"2026-03-02T12:00:00Z","client":"::1","method":"GET","target":"/?\u001b\u009b","host":"a.example","status":404,"agent":null,"response_time":null,"referer":null,"protocol":"HTTP/1.1"}"#
    );
}

#[test]
fn however_a_log_was_saved_or_split_it_reads_the_same() {
    let folder = Folder::new();
    folder.write("log", log(0..40));
    let clean = folder.ok("botbuster parse log");
    for script in [
        "gzip < log | gzip > a",
        "(head -9 log | xz; tail -n+10 log | xz) > a",
        r"sed 's/$/\r/' log | iconv -t UTF-16 > a",
        r"tr '\n' '\r' < log > a",
        "(head -c 3000000 /dev/zero; cat log) > a",
        "tac log > a",
        "sed -n '1~2p' log > a.2; sed -n '2~2p' log | gzip > a.1; : > a",
    ] {
        let run = folder.run(&format!("rm -f a*; {script}; botbuster parse a*"));
        assert_eq!((run.code, &run.stdout, run.stderr.as_str()), (Some(0), &clean, ""), "{script}");
    }
}

#[test]
fn a_time_with_no_zone_is_local_unless_told() {
    let folder = Folder::new();
    folder.write("a.csv", "ip,time,url\n203.0.113.7,2026-03-02 12:00:00,/\n");
    assert_has(&folder.ok("TZ=EST5 botbuster parse a.csv"), "T17:00:00Z");
    assert_has(&folder.ok("TZ=EST5 botbuster parse a.csv --time-zone -01:30"), "T13:30:00Z");
    assert_has(&folder.refused("botbuster parse a.csv --time-zone Mars"), "Mars is not a zone");
}

#[test]
fn bad_lines_and_files_are_named_and_the_rest_is_read() {
    let folder = Folder::new();
    folder.write("good", log(0..2) + "junk\n" + &log(2..3));
    folder.write("poem", "Roses are red\n");
    let run = folder.run("botbuster parse poem good");
    assert_eq!((run.code, run.stdout.lines().count()), (Some(2), 3));
    for part in ["skipped 1 unreadable line; the first is good:3: it is not", "no line of poem", "--log-format"] {
        assert_has(&run.stderr, part);
    }
}

#[test]
fn a_truncated_archive_gives_what_it_holds() {
    let run = Folder::with_flood().run("gzip flood.log; truncate -s 30000 flood.log.gz; botbuster parse flood.log.gz");
    assert!(run.code == Some(0) && run.stdout.lines().count() > 1000);
    assert_has(&run.stderr, "truncated or damaged");
}

#[test]
fn a_line_of_2_gib_inside_a_gzip_is_skipped_in_little_memory() {
    let folder = Folder::new();
    folder.write("log", log(0..1));
    folder.ok(r"head -c 16M /dev/zero | tr '\0' x | gzip > x; (gzip < log; for _ in {1..128}; do cat x; done; (echo; cat log) | gzip) > a");
    let run = folder.run("ulimit -d 300000; RAYON_NUM_THREADS=2 botbuster parse a");
    assert_eq!((run.code, run.stdout.lines().count()), (Some(0), 2));
    assert_has(&run.stderr, "a:2: it is longer than 1 MiB");
}

#[test]
fn an_undeclared_proxy_gets_a_warning_and_a_declared_one_is_seen_through() {
    let folder = Folder::new();
    for (proxy, trusted) in [("104.16.0.1", "cloudflare"), ("192.0.2.1", "192.0.2.0/24")] {
        folder.write("log", line(proxy, 0, " \"203.0.113.7\""));
        let run = folder.run("botbuster parse log");
        assert!(run.stderr.contains("CDN") && run.stderr.contains("--trusted-proxy") && run.stdout.contains(proxy));
        let run = folder.run(&format!("botbuster parse log --trusted-proxy {trusted}"));
        assert_eq!((json_lines(&run.stdout)[0]["client"].as_str(), &*run.stderr), (Some("203.0.113.7"), ""));
    }
}

#[test]
fn proxies_are_never_banned() {
    let folder = Folder::with_flood();
    assert_eq!(folder.ok("botbuster scan flood.log --trusted-proxy 198.18.0.0/15 -o list"), "");
    assert_has(
        &folder.ok("sed 's/^198/104/' flood.log | botbuster scan -"),
        "addresses that would have been banned or suspected",
    );
}

#[test]
fn a_file_out_of_order_is_sorted() {
    let folder = Folder::with_flood();
    let bans = folder.ok("botbuster scan flood.log -o list | sort");
    assert_eq!(folder.ok("sort -s -k1,1 flood.log | botbuster scan - -o list | sort"), bans);
    let joined = "(sed -n '1~2p' flood.log; sed -n '2~2p' flood.log) | botbuster scan - -o list | sort";
    assert_eq!(folder.ok(joined), bans);
}

/// The flags in the message of `command` that follow `after`, up to the end of the line.
fn offered(folder: &Folder, command: &str, after: &str) -> String {
    let message = folder.run(command).stderr;
    message.split_once(after).unwrap_or_else(|| panic!("{message}")).1.lines().next().unwrap().into()
}

#[test]
fn each_doubt_names_a_flag_that_works() {
    let folder = Folder::new();
    let client = |flags: &str| {
        json_lines(&folder.ok(&format!("botbuster parse a.log {flags}")))[0]["client"].as_str().unwrap().to_string()
    };
    let each = |line: &str| (1..5).map(|n| line.replace('N', &n.to_string()) + "\n").collect::<String>();

    folder
        .write("a.log", each(r#"192.0.2.N 198.51.100.1 - - [02/Mar/2026:12:00:00 +0000] "GET /it's HTTP/1.1" 200 5"#));
    for address in ["192.0.2.1", "198.51.100.1"] {
        assert_eq!(
            client(&offered(&folder, "botbuster parse a.log", &format!("If {address} is who connected, give"))),
            address
        );
    }
    assert_eq!(client("--trusted-proxy 198.51.100.1"), "192.0.2.1");

    let haproxy =
        r#"10.0.0.2:4110 [02/Mar/2026:12:00:00.294] web a/b 0/0/1/9/10 200 512 c={192.0.2.9} - ---- 3/3/0/0/0 0/0"#;
    folder.write("a.log", each(&format!(r#"{haproxy} {{a b|192.0.2.N}} {{text/html}} "GET / HTTP/2.0""#)));
    assert_has(&offered(&folder, "botbuster parse a.log", "give"), "--field forwarded=2");
    assert_eq!(client("--field forwarded=2 --trusted-proxy 10.0.0.2"), "192.0.2.1");

    folder.write("a.log", each(r#"{"a":"192.0.2.N","b":{"c":"198.51.100.N"},"at":1772452800,"what":"/"}"#));
    assert_eq!(
        client(&offered(&folder, "botbuster parse a.log", "If 198.51.100.1 is who connected, give")),
        "198.51.100.1"
    );
    assert_has(&folder.run("botbuster parse a.log --field client=d").stderr, "--field client=d names no key");
}

#[test]
fn a_refusal_shows_the_line_what_it_has_and_what_it_lacks() {
    let run = Folder::new().run("printf '192.0.2.1 GET /a 200 \\033[2J\\n' > a.log; botbuster parse a.log");
    for part in ["192.0.2.1 GET /a 200 \\u{1b}[2J", "client 192.0.2.1, method GET", "Missing: time", "--log-format"] {
        assert_has(&run.stderr, part);
    }
}

#[test]
fn the_referer_and_the_protocol_are_read_wherever_a_format_has_them() {
    let (folder, time) = (Folder::new(), "02/Mar/2026:12:00:00 +0000");
    let (iso, url) = ("2026-03-02T12:00:00Z", "https://a.test/");
    let caddy = format!(r#""remote_ip":"192.0.2.1","proto":"HTTP/2.0","uri":"/","headers":{{"Referer":["{url}"]}}"#);
    let cloudfront = "#Fields: date time c-ip cs-uri-stem cs(Referer) cs-protocol cs-protocol-version";
    for (log, flags) in [
        (format!(r#"192.0.2.1 - - [{time}] "GET / HTTP/2.0" 200 5 "{url}" "A""#), ""),
        (format!(r#"a.test:80 192.0.2.1 - bob [{time}] "GET / HTTP/2.0" 200 5 "{url}" "A""#), ""),
        (format!(r#"{{"ts":1772452800.5,"request":{{{caddy}}}}}"#), ""),
        (format!("{cloudfront}\n2026-03-02\t12:00:00\t192.0.2.1\t/\t{url}\thttps\tHTTP/2.0"), ""),
        (
            format!("192.0.2.1|{iso}|/|HTTP/2.0|{url}"),
            "--log-format '$remote_addr|$time_iso8601|$uri|$server_protocol|$http_referer'",
        ),
        (format!("192.0.2.1 [{time}] / HTTP/2.0 {url}"), "--log-format '%a %t %U %H %{Referer}i'"),
        (format!(r#"{iso} | 192.0.2.1 | "GET / HTTP/2.0" | 200 | "{url}""#), ""),
    ] {
        for (referer, wanted) in [(url, Some(url)), ("-", None)] {
            folder.write("a.log", log.replace(url, referer) + "\n");
            let parsed = &json_lines(&folder.ok(&format!("botbuster parse a.log {flags}")))[0];
            assert_eq!((parsed["referer"].as_str(), parsed["protocol"].as_str()), (wanted, Some("HTTP/2.0")), "{log}");
        }
    }
}

#[test]
fn a_masked_log_bans_nobody_and_says_why() {
    let folder = Folder::with_flood();
    // Each bot keeps an address of its own, and would be banned if it were taken for one client.
    folder.ok(r"sed -E 's/^[0-9]+\.([0-9]+\.[0-9]+\.[0-9]+) /\1.0 /' flood.log > masked.log");
    let run = folder.run("botbuster scan masked.log -o list");
    assert_eq!(run.stdout, "");
    assert_has(&run.stderr, "masked.log: this log masks its addresses");
    assert_has(&run.stderr, "would have been banned or suspected: masked in the log");
}
