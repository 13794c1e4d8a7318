use crate::common::{Folder, assert_has, json_lines, lines};

#[test]
fn the_example_is_a_botnet_and_the_list_holds_its_bots_alone() {
    let (folder, example) = (Folder::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/simulated-flood"));
    let banned = lines(&folder.ok(&format!("botbuster scan '{example}.log.gz' --output list")));
    assert_eq!(banned, lines(&folder.read(&format!("{example}.bots"))));
}

#[test]
fn records_carry_the_evidence() {
    let folder = Folder::with_flood();
    let bans = json_lines(&folder.ok("botbuster scan flood.log -o jsonl"));
    let table = folder.ok("botbuster scan flood.log -o csv");
    assert_eq!((bans.len(), table.lines().count()), (200, 201));
    for (ban, row) in bans.iter().zip(table.lines().skip(1)) {
        assert!(
            ban["evidence"].as_f64() >= ban["threshold"].as_f64() && ban["first_seen"].as_str() < ban["at"].as_str()
        );
        assert!(row.starts_with(&format!("{},{},1,", ban["client"].as_str().unwrap(), ban["at"].as_str().unwrap())));
    }
}

#[test]
fn stdin_archives_and_rotated_files_give_the_same_bans() {
    let folder = Folder::with_flood();
    let whole = folder.ok("botbuster scan flood.log -o jsonl");
    assert_eq!(folder.ok("gzip < flood.log | botbuster scan - -o jsonl"), whole);
    folder.ok("grep ':00:0[0-6]:' flood.log | gzip > a.2.gz; grep -v ':00:0[0-6]:' flood.log > a.1");
    assert_eq!(folder.ok("botbuster scan a.1 a.2.gz -o jsonl"), whole);
}

#[test]
fn allowed_and_private_addresses_are_spared_and_the_summary_says_so() {
    let folder = Folder::with_flood();
    folder.write("allow.txt", "\u{feff}# our office\r\n198.18.0.0/16\r\n");
    assert!(
        folder.ok("botbuster scan flood.log --allow allow.txt -o list").lines().all(|ban| ban.starts_with("198.19."))
    );
    assert_has(
        &folder.ok("botbuster scan flood.log --allow 198.18.0.0/16"),
        "would have been banned or suspected: on the allowlist",
    );
    folder.ok("sed 's/^198/10/' flood.log > private.log");
    assert_eq!(folder.ok("botbuster scan private.log -o list"), "");
    assert_has(&folder.ok("botbuster scan private.log"), "would have been banned or suspected: private");
    assert_eq!(folder.ok("botbuster scan private.log --ban-private -o list").lines().count(), 200);
}

#[test]
fn host_names_never_enter_a_list() {
    let folder = Folder::with_flood();
    folder.ok(r"sed -E 's/^198\.18\.([0-9]+)\.([0-9]+)/h\1-\2.example/' flood.log > names.log");
    for format in ["list", "nftables", "ipset", "nginx", "haproxy"] {
        let run = folder.run(&format!("botbuster scan names.log -o {format}"));
        assert!(run.stdout.contains("198.19.") && !run.stdout.contains("example"));
        assert_has(&run.stderr, "by host name");
    }
}

#[test]
fn an_ipv6_network_is_one_client() {
    let folder = Folder::with_flood();
    folder.ok(r#"awk '{ split($1, p, "."); $1 = sprintf("2001:db8:%d:%d%02x::%x", p[3], p[2] - 17, p[4], NR); print }' flood.log > v6.log"#);
    let bans = folder.ok("botbuster scan v6.log -o list");
    assert_eq!(bans.lines().filter(|ban| ban.ends_with("::/64")).count(), 200);
    assert_eq!(folder.ok("botbuster scan v6.log --ipv6-prefix 128 -o list"), "");
}

#[test]
fn terminal_escapes_stay_text() {
    let summary =
        Folder::with_flood().ok(r#"sed 's|GET /|GET /\\x1b[2J\\xe2\\x80\\xae|' flood.log | botbuster scan -"#);
    assert_has(&summary, r"GET /\u{1b}[2J\u{202e}");
}

#[test]
fn the_published_method_runs_in_windows_and_warns() {
    let folder = Folder::with_flood();
    assert_has(&folder.ok("botbuster scan --help"), "bans real visitors");
    assert_has(&folder.ok("botbuster scan flood.log --method paper"), "bans real visitors");
    let bans = json_lines(&folder.ok("botbuster scan flood.log --method paper --window 100 -o jsonl"));
    let bots = lines(&folder.read("flood.log.bots"));
    let caught = bans.iter().filter(|ban| bots.contains(ban["client"].as_str().unwrap())).count();
    assert!(caught > 180 && bans.len() > caught + 20, "{caught} bots among {} bans", bans.len());
    let ends = ["01:40Z", "03:20Z", "05:00Z", "06:40Z", "08:20Z", "09:59Z"];
    assert!(bans.iter().all(|ban| ends.iter().any(|end| ban["at"].as_str().unwrap().ends_with(end))));
}

#[test]
fn the_published_method_takes_5000_clients_and_refuses_far_more() {
    let folder = Folder::new();
    let scan = |bots| {
        format!(
            "botbuster simulate --visits 0 --duration 100 --bots {bots} > log; botbuster scan log --method paper -o list"
        )
    };
    assert!(folder.ok(&scan(5000)).lines().count() > 4000);
    assert_has(&folder.refused(&scan(25_000)), "cannot finish");
}

#[test]
fn mistakes_are_named() {
    let folder = Folder::with_flood();
    folder.write("bad.txt", "192.0.2.1\nnonsense\n");
    for (flags, message) in [
        ("missing.log", "missing.log: No such file"),
        ("flood.log --allow bad.txt", "bad.txt:2: nonsense"),
        ("flood.log --allow 10.0.0.0/33", "no address or CIDR range"),
        ("flood.log --since someday", "is not a time like"),
        ("flood.log --epsilon 0.1", "need --method paper"),
        ("flood.log --method paper --epsilon 1", "between 0 and 1"),
    ] {
        assert_has(&folder.refused(&format!("botbuster scan {flags}")), message);
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    let run = Folder::new().run("botbuster simulate | head -1");
    assert_eq!((run.code, run.stderr.as_str()), (Some(0), ""));
}

#[test]
fn a_report_never_replaces_a_log() {
    let folder = Folder::with_flood();
    assert_has(&folder.refused("botbuster scan --report flood.log*"), "would overwrite flood.log");
    folder.ok("botbuster scan flood.log --report r.html; botbuster scan /dev/null --report r.html");
    assert_has(&folder.read("r.html"), "There are no requests");
}

#[test]
fn published_range_files_are_read() {
    let folder = Folder::with_flood();
    let expected = folder.ok("botbuster scan flood.log --allow 198.18.0.0/16 -o list");
    assert!(expected.contains("198.19.") && !expected.contains("198.18."));
    for (publisher, json) in [
        ("Google", r#"{"creationTime":"2026-03-02T12:00:00.0","prefixes":[{"ipv6Prefix":"V6"},{"ipv4Prefix":"V4"}]}"#),
        ("AWS", r#"{"syncToken":"17","prefixes":[{"ip_prefix":"V4"}],"ipv6_prefixes":[{"ipv6_prefix":"V6"}]}"#),
        ("Azure", r#"{"changeNumber":3,"values":[{"id":"a.b","properties":{"addressPrefixes":["V4","V6"]}}]}"#),
        ("Fastly", r#"{"addresses":["V4"],"ipv6_addresses":["V6"]}"#),
        ("Cloudflare", r#"{"result":{"ipv4_cidrs":["V4"],"ipv6_cidrs":["V6"],"etag":"a8"},"errors":[]}"#),
        ("Bunny", "\u{feff} [\"192.0.2.1\", \"V4\"]"),
        ("GitHub", r#"{"ssh_keys":["ssh-rsa AA/B"],"hooks":["V4","V6"],"domains":{"website":["*.github.com"]}}"#),
    ] {
        folder.write("ranges", json.replace("V4", "198.18.0.0/16").replace("V6", "2001:db8::/32"));
        assert_eq!(folder.ok("botbuster scan flood.log --allow ranges -o list"), expected, "{publisher}");
    }
    assert!(!folder.ok("botbuster scan flood.log --trusted-proxy ranges -o list").contains("198.18."));
    for (json, message) in [
        (r#"{"message":"rate limit exceeded"}"#, "holds no address"),
        (r#"["192.0.2.1", "#, "not valid JSON"),
        (r#"["192.0.2.1", "192.0.2.0/33"]"#, "192.0.2.0/33 is no address"),
    ] {
        folder.write("ranges", json);
        assert_has(&folder.refused("botbuster scan flood.log --allow ranges"), message);
    }
}

#[test]
fn ports_reach_the_firewall_lists_and_the_advice() {
    let folder = Folder::with_flood();
    assert_has(&folder.ok("botbuster scan flood.log -o ipset --ports 81,8443"), "--dports 81,8443 ");
    let summary = folder.ok("botbuster scan flood.log --ports 81,8443");
    assert_has(&summary, "from ports 81 and 8443");
    assert_has(&summary, "scan --output nftables --ports 81,8443 --refuse-empty flood.log");
    assert_eq!(summary.matches("--ports").count(), 1);
    assert_has(&folder.refused("botbuster scan flood.log -o nginx --ports 81"), "--ports needs");
    folder.refused("botbuster scan flood.log -o nftables --ports 0");
}
