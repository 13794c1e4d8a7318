//! The commands that a summary prints, run as a reader would: later, from another folder, with no `pipefail`.

use crate::common::{Folder, assert_has};
use crate::in_isolation;

const LIMITS: &str = "conf.d/botbuster-limits.conf";

/// The commands of the summary, for an nginx whose config is in `folder`.
fn commands(folder: &Folder) -> Vec<String> {
    let here = folder.path("").display().to_string();
    let nginx = folder.ok("command -v nginx");
    folder.ok("mkdir -p bin conf.d");
    folder.write("bin/sudo", "#!/bin/sh\nexec \"$@\"");
    folder.write("bin/nginx", format!("#!/bin/sh\nexec {} -e stderr -p {here} -c nginx.conf \"$@\"", nginx.trim()));
    let summary = folder.ok("chmod +x bin/*; botbuster scan flood.log");
    let printed = summary.lines().filter_map(|line| Some(&line[line.find("new=$(")?..]));
    let local =
        |line: &str| format!("set +e +o pipefail; PATH={here}bin:$PATH; cd /; {}", line.replace("/etc/nginx/", &here));
    printed.map(local).collect()
}

#[test]
fn the_command_for_nginx_changes_the_file_only_if_all_goes_well() {
    in_isolation(|| {
        let folder = Folder::with_swarm("/history?commit=");
        let [load, undo] = commands(&folder).try_into().unwrap();
        let config = |more: &str| {
            folder.write(
                "nginx.conf",
                format!("pid nginx.pid; events {{}} http {{ access_log off; include conf.d/*.conf; {more} }}"),
            );
        };
        config("");
        folder.ok("bin/nginx > started 2>&1");
        folder.ok(&load);
        let working = folder.read(LIMITS);
        assert_has(&working, "history");

        let fails = |command: &str| {
            assert_ne!(folder.run(command).code, Some(0), "{command}");
            assert_eq!(folder.read(LIMITS), working);
        };
        folder.ok("mv flood.log flood.log.1");
        fails(&load);
        folder.ok("head -100 flood.log.1 > flood.log");
        fails(&load);
        config("no_such_directive;");
        fails(&undo);

        config("server { listen 80; limit_req zone=botbuster burst=10; limit_req zone=botbuster_rule1; }");
        folder.ok(&undo);
        assert_has(&folder.read(LIMITS), "no suspect and no rule");
    });
}

#[test]
fn the_command_for_nftables_fails_if_the_scan_does_and_keeps_the_bans() {
    in_isolation(|| {
        let folder = Folder::with_flood();
        let load = &commands(&folder)[0];
        folder.ok(load);
        for change in ["mv flood.log flood.log.1", "head -100 flood.log.1 > flood.log"] {
            folder.ok(change);
            assert_ne!(folder.run(load).code, Some(0));
            assert_has(&folder.ok("nft list ruleset"), "elements");
        }
    });
}
