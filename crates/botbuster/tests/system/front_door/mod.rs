//! The proxy with no web server before it, on its usual ports.

mod acme;
mod client;
mod fingerprints;
mod floods;
mod own_certificates;

use crate::common::Folder;
use crate::common::watch::Watch;

/// A connection to an address of 198.18.0.0/15 also comes from it, and is not trusted as loopback is.
const VISITOR: &str = "198.18.0.1";

/// It has the authority `ca.pem`, and from that `site.pem` and `site.key` for site.test.
fn machine() -> Folder {
    let folder = Folder::new();
    folder.ok("ip route add local 198.18.0.0/15 dev lo
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=Authority -days 3650 -keyout ca.key -out ca.pem");
    certify(&folder, "site", "DNS:site.test", 90);
    folder
}

fn certify(folder: &Folder, file: &str, names: &str, days: u32) {
    folder.ok(&format!(
        "openssl req -x509 -CA ca.pem -CAkey ca.key -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={file} \
         -days {days} -addext subjectAltName={names} -addext basicConstraints=CA:FALSE -addext extendedKeyUsage=serverAuth \
         -addext crlDistributionPoints=URI:http://ca.test/crl -keyout {file}.key -out {file}.pem"
    ));
}

/// With `site.pem`, before an application on port 3000.
fn start(folder: &Folder, flags: &str) -> Watch {
    folder.start("proxy", "state", &format!("--cert site.pem --key site.key --to 3000 {flags}"))
}

/// The command, to which a URL is added. Every name leads to the proxy.
fn curl(authority: &str) -> String {
    format!("curl -sS -m 20 --cacert {authority} --connect-to ::{VISITOR}:")
}

fn metric(proxy: &Watch, name: &str) -> Option<u64> {
    proxy.page("/metrics").lines().find_map(|line| {
        line.strip_prefix("botbuster_")?.strip_prefix(name)?.trim().trim_end_matches(".0").parse().ok()
    })
}
