use crate::common::{Folder, assert_has};

/// The summary, with its line breaks undone.
#[track_caller]
fn summary(folder: &Folder, script: &str, opening: &str, parts: &[&str]) -> String {
    let summary = folder.ok(script).split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(summary.starts_with(opening), "{summary}");
    parts.iter().for_each(|part| assert_has(&summary, part));
    summary
}

#[test]
fn an_attack_is_told_with_its_load_its_evidence_and_the_cost_of_its_bans() {
    let parts = ["times the usual", "GET /", "one shared list", "Ban 200 addresses", "cannot vouch for a crowd"];
    summary(&Folder::with_flood(), "botbuster scan flood.log", "Attack: ", &parts);
}

#[test]
fn doubt_gets_rate_limits_and_no_ban() {
    let parts = ["POST /login", "suspects", "--rate-limit nginx", "--ban-suspects"];
    assert!(!summary(&Folder::with_doubt(), "botbuster scan flood.log", "Doubt: ", &parts).contains("nft"));
    let parts = ["once or twice", "Rule", "visitors' requests", "--rate-limit nginx"];
    summary(&Folder::with_swarm("/history?commit="), "botbuster scan flood.log", "Doubt: ", &parts);
}

#[test]
fn a_crowd_gets_nothing_to_load() {
    let folder = Folder::with_crowd();
    assert!(!summary(&folder, "botbuster scan flood.log", "Crowd, not an attack", &["Block nobody"]).contains("sudo"));
    assert_has(&folder.ok("botbuster scan flood.log --rate-limit nginx"), "no suspect and no rule");
}

#[test]
fn a_past_flood_keeps_its_answers() {
    let folder = Folder::with_doubt();
    folder.calm_down();
    summary(&folder, "botbuster scan flood.log", "Doubt, now over", &["ordinary again", "if you expect it back"]);
    assert_has(&folder.ok("botbuster scan flood.log --rate-limit nginx"), "2001:db8:f:1::/64");
}

#[test]
fn later_crowds_do_not_bury_an_attack() {
    let folder = Folder::with_flood();
    folder.ok("for day in 2 3 4; do
        botbuster simulate --bots 0 --flash-crowd 5000 --seed $day | sed \"s|01/Jan|0$day/Jan|\" >> flood.log; done");
    summary(&folder, "botbuster scan flood.log", "Attack, now over", &["2 crowds of people", "Ban 200 addresses"]);
}

#[test]
fn all_is_well_only_in_a_whole_log_that_is_long_and_calm() {
    let folder = Folder::with_doubt();
    summary(&folder, "botbuster scan flood.log --until 2026-01-01T00:15:00Z", "All is well", &["--until left out"]);
    summary(&folder, "botbuster scan flood.log --until 2026-01-01T00:02:00Z", "No flood found", &["too short"]);
    let damaged = "sed -E '/:00:1[5-9]:/s/.*/?/' flood.log | botbuster scan -";
    summary(&folder, damaged, "No flood found in the lines that could be read", &[]);
}

#[test]
fn a_log_with_no_calm_says_what_it_could_not_know() {
    let script = "botbuster scan flood.log --since 2026-01-01T00:06:50Z";
    summary(&Folder::with_flood(), script, "Attack: ", &["no calm time before this"]);
}

#[test]
fn a_log_of_a_cdns_addresses_bans_nobody_and_names_the_flag() {
    let folder = Folder::with_flood();
    folder.ok("awk 'BEGIN { srand(1) } { $1 = \"203.0.113.\" int(rand() * 32); print }' flood.log > cdn.log");
    summary(&folder, "botbuster scan cdn.log", "", &["never banned", "--trusted-proxy 203.0.113.0/27 "]);
    assert_eq!(folder.ok("botbuster scan cdn.log --ban-suspects -o list"), "");
    let script = "sed -E 's/^[^ ]+/10.0.0.2/' flood.log | botbuster scan -";
    summary(&folder, script, "", &["--trusted-proxy 10.0.0.2 "]);
}

#[test]
fn a_printed_command_works_whatever_the_flags_the_names_and_the_folder() {
    let folder = Folder::with_flood();
    folder.ok(r#"cp -- flood.log "-it's.log"; cp flood.log $'a\tb\xff.log'; echo 198.18.0.0/16 > ./-office"#);
    let expected = folder.ok("botbuster scan flood.log --allow 198.18.0.0/16 --output nftables");
    for arguments in [
        r#"--allow=-office --report r.html -ocsv -- "-it's.log""#,
        r"$'a\tb\xff.log' --rate-limit haproxy --report=r.html --allow 198.18.0.0/16 --time-zone -05:00",
        "--method default --ban-private flood.log --report r.html --allow 192.0.2.1 --allow=198.18.0.0/16",
    ] {
        folder.ok(&format!("botbuster scan {arguments}"));
        let report = folder.read("r.html").replace("&#39;", "'").replace("&#34;", "\"").replace("&#38;", "&");
        let command = report.split_once("| sudo nft -f -").unwrap().0.rsplit_once("<pre>").unwrap().1;
        assert_eq!(folder.ok(&format!("cd /; {command}")), expected, "{command}");
    }
    let behind_proxy = folder.ok("botbuster scan flood.log --trusted-proxy 192.0.2.1");
    let command = behind_proxy.lines().find_map(|line| line.split_once("| sudo sh")).unwrap().0;
    assert_eq!(folder.ok(command), folder.ok("botbuster scan flood.log -o nginx"));
}

#[test]
fn a_report_splits_the_load_by_host_if_there_are_several() {
    let folder = Folder::with_doubt();
    folder.ok("sed -E 's/^(2001:)/small.example:80 \\1/; s/^(198)/shop.example:80 \\1/' flood.log > hosts.log");
    folder.ok("botbuster scan hosts.log --report hosts.html; botbuster scan flood.log --report one.html");
    let report = folder.read("hosts.html");
    ["</svg>small.example", "</svg>shop.example", "(doubt)</li>"].iter().for_each(|part| assert_has(&report, part));
    assert!(!folder.read("one.html").contains("by host"));
}
