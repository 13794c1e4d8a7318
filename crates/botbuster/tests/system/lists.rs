//! Each list is loaded by the program that it is for, full and empty.

#[allow(dead_code, reason = "no log yields ranges that overlap, so the writer is called directly")]
#[path = "../../src/render/block_list.rs"]
mod block_list;

use botbuster_core::Client;

use crate::common::watch::until;
use crate::common::{Folder, assert_has, json_lines, lines};
use block_list::ListFormat;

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

/// Prints the status that each of these addresses gets from port 8080, or 000 for no answer.
const PROBE: &str = r#"until ss -Hltn | grep -q :8080; do sleep 0.1; done
    for from in 198.18.0.7 198.18.200.1 198.19.0.1 2001:db8:1:2::1 2001:db8:1:9::1 198.19.0.2 2001:db8:2::1; do
        case $from in *:*) ip addr add $from dev lo nodad; to=[::1];; *) ip addr add $from dev lo; to=127.0.0.1;; esac
        curl -sg --noproxy '*' -m 2 -o /dev/null -w '%{http_code} ' --interface $from http://$to:8080/list || :
    done"#;

/// A folder whose `list` holds the first five addresses of [`PROBE`], most of them several times.
fn overlapping(format: ListFormat) -> Folder {
    let ranges = "198.18.0.7/32 198.18.0.0/24 198.18.0.0/16 198.18.9.0/24 198.19.0.1/32 2001:db8:1:2::/64 \
        2001:db8:1::/48 2001:db8:1::/64 2001:db8:1:2::1/128";
    let ranges = ranges.split(' ').map(|range| range.parse::<ipnet::IpNet>().unwrap());
    let clients: Vec<Client> = ranges.map(|range| Client::range(range.addr(), range.prefix_len())).collect();
    let (folder, mut list) = (Folder::new(), Vec::new());
    format.write(&clients, &[81, 8080], &mut list).unwrap();
    folder.write("list", list);
    folder
}

/// Starts an nginx that answers 204.
fn serving(folder: &Folder, in_http: &str, in_server: &str) -> &'static str {
    folder.write(
        "nginx.conf",
        format!(
            "pid nginx.pid; events {{}} http {{ access_log off; {in_http} server {{ listen 8080; listen [::]:8080;
               {in_server} location / {{ try_files /none =204; }} }} }}"
        ),
    );
    "nginx -e stderr -p $PWD -c nginx.conf"
}

#[track_caller]
fn assert_blocks(folder: &Folder, start: &str, status: &str) {
    assert_eq!(folder.isolated(&format!("{start}\n{PROBE}")), format!("{status} ").repeat(5) + "204 204 ");
}

#[test]
fn overlapping_ranges_block_in_nftables() {
    let folder = overlapping(ListFormat::Nftables);
    assert_blocks(&folder, &format!("nft -f list; nft -f list; {}", serving(&folder, "", "")), "000");
}

#[test]
fn overlapping_ranges_block_in_nginx() {
    let folder = overlapping(ListFormat::Nginx);
    assert_blocks(&folder, serving(&folder, "", "include list;"), "403");
    let folder = overlapping(ListFormat::NginxGeo);
    assert_blocks(&folder, serving(&folder, "geo $banned { include list; }", "if ($banned) { return 429; }"), "429");
}

#[test]
fn overlapping_ranges_block_in_haproxy() {
    let folder = overlapping(ListFormat::Haproxy);
    folder.write(
        "haproxy.cfg",
        "frontend web\n mode http\n timeout client 5s\n bind :::8080 v4v6\n http-request deny if { src -n -f list }\n \
         http-request return status 204\n",
    );
    assert_blocks(&folder, "haproxy -D -f haproxy.cfg", "403");
}

#[test]
fn overlapping_ranges_load_over_the_ipsets_of_an_older_release() {
    overlapping(ListFormat::Ipset).isolated(
        "ipset create botbuster4 hash:ip family inet maxelem 16777216
         ipset create botbuster6 hash:net family inet6 maxelem 16777216
         ipset restore < list; ipset restore < list
         ipset test botbuster4 198.19.0.1; ipset test botbuster4-ranges 198.18.200.1; ipset test botbuster6 2001:db8:1:9::1
         if ipset test botbuster4-ranges 198.19.0.2; then exit 1; fi",
    );
}

#[test]
fn scan_and_a_list_file_close_the_ports_that_are_named() {
    let folder = Folder::with_flood();
    folder.write("c.toml", "[[file]]\npath = 'watched'\nformat = 'nftables'\nports = [81, 8443]");
    folder.ok("botbuster scan flood.log -o nftables --ports 81,8443 > scanned");
    folder.ok("botbuster watch --state state --listen off -c c.toml - < flood.log");
    for list in ["scanned", "watched"] {
        assert_eq!(
            folder.isolated(&format!("nft -f {list}; nft list ruleset")).matches("dport { 81, 8443 }").count(),
            3
        );
    }
}

#[test]
fn with_the_units_rights_port_514_works_and_a_denied_list_or_reload_names_its_cure() {
    crate::in_isolation(|| {
        let folder = Folder::new();
        let unit = include_str!("../../../../packaging/botbuster.service");
        let rights = unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
        let rights = rights.to_lowercase().replace("cap_", ",+").replace(' ', "");
        folder.write("nginx.conf", "pid locked/nginx.pid; events {}");
        folder.write(
            "c.toml",
            "[syslog]\nudp = '514'\ntcp = '514'\n[[file]]\npath = 'locked/list'\nformat = 'list'\n\
             [[file]]\npath = 'list'\nformat = 'nginx'\nreload = ['nginx', '-t', '-e', 'stderr', '-p', '.', '-c', 'nginx.conf']",
        );
        folder.ok("mkdir -m 555 locked; touch err");
        let watch = "botbuster watch --state state -c c.toml";
        assert_has(&folder.run(&format!("setpriv --bounding-set -all {watch}")).stderr, "CAP_NET_BIND_SERVICE");
        let _watch = folder.spawn(&format!("env INVOCATION_ID=1 setpriv --bounding-set -all{rights} {watch} 2> err"));
        let expected = ["on UDP 127.0.0.1:514\n", "on TCP 127.0.0.1:514\n", "ReadWritePaths", "systemd-run"];
        until("the cures", || expected.iter().all(|part| folder.read("err").contains(part)));
    });
}
