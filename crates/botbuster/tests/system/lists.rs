//! Each list is loaded by the program that it is for, full and empty.

use crate::common::{Folder, assert_has, json_lines, lines};

/// Writes `full` and `empty` in `format`. The full list has IPv4 and IPv6 clients, which are returned.
fn lists(format: &str) -> (Folder, Vec<String>) {
    let folder = Folder::with_flood();
    folder.ok(r"sed -Ei 's/^198\.18\.([0-9]+)\.([0-9]+)/2001:db8:1\1:1\2::1/' flood.log");
    folder.ok(&format!(
        "botbuster scan flood.log -o {format} > full; head -9 flood.log | botbuster scan - -o {format} > empty"
    ));
    let bans = json_lines(&folder.ok("botbuster scan flood.log -o jsonl"));
    let clients: Vec<String> = bans.iter().map(|ban| ban["client"].as_str().unwrap().into()).collect();
    assert!(
        clients.iter().any(|client| client.ends_with("/64")) && clients.iter().any(|client| client.starts_with("198."))
    );
    (folder, clients)
}

#[test]
fn nftables() {
    let (folder, clients) = lists("nftables");
    let loaded = folder.isolated("nft -f empty; nft -f full; nft -f full; nft list ruleset");
    clients.iter().for_each(|client| assert_has(&loaded, client));
    assert!(!folder.isolated("nft -f full; nft -f empty; nft list ruleset").contains("elements"));
}

#[test]
fn ipset() {
    let (folder, clients) = lists("ipset");
    let members = "ipset save | awk '$1 == \"add\" { print $3 }'";
    let loaded =
        folder.isolated(&format!("ipset restore < empty; ipset restore < full; ipset restore < full; {members}"));
    assert_eq!(lines(&loaded), clients.into_iter().collect());
    assert_eq!(folder.isolated(&format!("ipset restore < full; ipset restore < empty; {members}")), "");
}

/// `check` accepts the full and the empty list, and so that it is seen to read them, refuses a broken one.
fn accepted(folder: &Folder, check: &str) {
    folder.isolated(&format!("for list in full empty; do cp $list list; {check}; done"));
    folder.isolated(&format!("sed 's/198/1980/' full > list; if {check}; then exit 1; fi"));
}

#[test]
fn nginx() {
    let (folder, _) = lists("nginx");
    folder.write("nginx.conf", "pid nginx.pid; events {} http { access_log off; include list; }");
    accepted(&folder, "nginx -t -e stderr -p $PWD -c nginx.conf");
}

#[test]
fn haproxy() {
    let (folder, _) = lists("haproxy");
    folder.write(
        "haproxy.cfg",
        "frontend web\n mode http\n timeout client 5s\n bind 127.0.0.1:80\n http-request deny if { src -n -f list }\n",
    );
    accepted(&folder, "haproxy -c -f haproxy.cfg");
}
