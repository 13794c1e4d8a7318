//! Running `watch`: reloads, stops, damage, and `doctor`.

use crate::common::watch::until;
use crate::common::{Folder, assert_has, lines};

#[test]
fn a_reload_takes_a_good_config_and_keeps_the_old_for_a_bad_one() {
    let folder = Folder::with_flood();
    let (list, taken) = ("[[file]]\nformat = 'list'\npath =", std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    folder.write("c.toml", "logs = ['a.log']");
    let mut watch = folder.watch("-c c.toml --from-start");
    let reload = |config: String, message: &str| {
        let said = folder.read("state.err").matches(message).count();
        folder.write("c.toml", config);
        watch.signal("HUP");
        until(message, || folder.read("state.err").matches(message).count() > said);
    };
    reload("logs = ['a.log']".into(), "has not changed");
    reload(format!("logs = ['a.log']\n{list} 'list'"), "the new config is in use");
    reload("logs = 7".into(), "the old config is kept");
    reload(format!("logs = ['a.log']\n[syslog]\ntcp = '{}'", taken.local_addr().unwrap()), "the old config is kept");
    folder.ok("cp flood.log a.log");
    until("the list", || lines(&folder.run("cat list").stdout) == lines(&folder.read("flood.log.bots")));

    watch.signal("TERM");
    assert!(watch.process.0.wait().unwrap().success());
    assert_eq!(folder.ok("ls state"), "botbuster.db\ntoken\nwatch.lock\n");
    let first = folder.read("state.err");
    assert!(first.split(' ').next().unwrap().parse::<jiff::Timestamp>().is_ok(), "{first}");
}

#[test]
fn a_reload_loses_no_line_of_a_pipe() {
    let folder = Folder::with_flood();
    folder.ok("touch c.toml err
        (head -c 100000 flood.log; until grep -q observing err; do sleep 0.1; done
         echo 'events = \"events\"' > c.toml; kill -HUP $(cat pid); until grep -q 'in use' err; do sleep 0.1; done
         tail -c +100001 flood.log) |
        timeout 100 bash -c 'echo $$ > pid; exec botbuster watch - -c c.toml --state state --listen off' 2> err");
    assert_eq!(folder.bans(), lines(&folder.read("flood.log.bots")));
    assert!(!folder.read("err").contains("skipped") && folder.read("events").contains("ban"));
}

#[test]
fn the_journal_gets_no_second_time() {
    let folder = Folder::new();
    folder.ok("touch err; JOURNAL_STREAM=$(stat -c %d:%i err) botbuster watch - --state state --listen off < /dev/null 2> err");
    assert!(folder.read("err").starts_with("info: "));
}

#[test]
fn a_damaged_state_gets_advice() {
    let folder = Folder::new();
    folder.ok("botbuster bans --state state add 192.0.2.1; touch a.log");
    for place in [4096, 0] {
        folder.ok(&format!(
            "head -c 20000 /dev/zero | tr '\\0' x | dd of=state/botbuster.db bs=1 seek={place} conv=notrunc"
        ));
        for command in ["bans", "watch a.log --listen off", "doctor a.log --listen off"] {
            assert_has(
                &folder.run(&format!("timeout 60 botbuster {command} --state state 2>&1")).stdout,
                "put a backup",
            );
        }
    }
}

#[test]
fn a_config_with_no_input_is_refused() {
    let run = Folder::new().run("echo '[nftables]' > c.toml; botbuster check-config c.toml");
    assert_eq!(run.code, Some(2));
    assert_has(&run.stderr, "no input");
}

#[test]
fn doctor_passes_a_good_set_up_and_names_each_fault() {
    let folder = Folder::with_flood();
    let file = |path, reload| format!("[[file]]\npath = '{path}'\nformat = 'list'\nreload = ['{reload}']\n");
    folder.write("good.toml", format!("logs = ['flood.log']\n[gate]\n{}", file("list", "true")));
    let watch = folder.watch("-c good.toml");
    until("the gate", || watch.get("/api/v1/status")["gate"] == true);
    let listen = watch.url.trim_start_matches("http://");
    let report = folder.ok(&format!("botbuster doctor -c good.toml --state state --listen {listen}"));
    let parts: Vec<&str> =
        report.lines().map(|line| line.strip_prefix("ok").unwrap().split_whitespace().next().unwrap()).collect();
    assert_eq!(parts, ["config", "state", "log", "format", "clients", "file", "watch", "status", "gate"]);

    folder.ok("echo prose > prose.log; sed -E 's/^[^ ]+/10.0.0.1/' flood.log > proxied.log");
    let logs = "logs = ['missing.log', 'prose.log', 'proxied.log']";
    let (files, webhook) = (file("no/list", "true") + &file("list", "no-such-program"), format!("{}/none", watch.url));
    folder.write("bad.toml", format!("{logs}\n{files}[webhook]\nurl = '{webhook}'"));
    let run = folder.run(&format!("botbuster doctor -c bad.toml --state other --listen {listen}"));
    let faults: Vec<&str> = run.stdout.lines().filter(|line| line.starts_with("FAIL")).collect();
    let cures = [
        "Set logs",
        "Set log_format",
        "--trusted-proxy 10.0.0.1",
        "Make the folder",
        "whole path",
        "another port",
        "webhook.url",
    ];
    assert_eq!((run.code, faults.len()), (Some(2), cures.len()), "{}", run.stdout);
    faults.iter().zip(cures).for_each(|(fault, cure)| assert_has(fault, cure));
}
