//! The real binary with real servers and firewalls. A missing program fails its tests.

#[path = "../common/mod.rs"]
mod common;
mod lists;
mod servers;

impl common::Folder {
    /// Runs `script` in network and process namespaces of its own, where it has only loopback, its
    /// firewall rules touch nothing else, and whatever it starts ends with it.
    #[track_caller]
    fn isolated(&self, script: &str) -> String {
        self.write("isolated.sh", format!("ip link set lo up\n{script}"));
        let as_root = "$([ $EUID = 0 ] || echo --map-root-user)";
        self.ok(&format!(
            "timeout -s KILL 300 unshare {as_root} --net --pid --fork --kill-child bash -eo pipefail isolated.sh"
        ))
    }
}
