//! The real binary with real servers and firewalls. A missing program fails its tests.

mod applications;
mod browser;
mod cache;
#[path = "../common/mod.rs"]
mod common;
mod container;
mod dashboard;
mod episodes;
mod fleet;
mod forge;
mod front_door;
mod gate;
mod gate_governor;
mod gate_holding;
mod gate_recipes;
mod gate_visitors;
mod health;
mod limits;
mod lists;
mod monitoring;
mod package;
mod pages;
mod presets;
mod printed;
mod proxy;
mod relay;
mod report;
mod servers;
mod service;
mod setup;
mod visitor_cases;
mod watch;

/// Starts a program in network, process and mount namespaces of its own, where it has only loopback,
/// its firewall rules touch nothing else, and whatever it starts ends with it.
const ISOLATE: &str = "timeout -s KILL 400 unshare $([ $EUID = 0 ] || echo --map-root-user) --net --pid --mount-proc \
    --fork --kill-child";

impl common::Folder {
    #[track_caller]
    fn isolated(&self, script: &str) -> String {
        self.write("isolated.sh", format!("ip link set lo up\n{script}"));
        self.ok(&format!("{ISOLATE} bash -eo pipefail isolated.sh"))
    }
}

/// Runs the calling test again in isolation, where it does `work`.
fn in_isolation(work: impl FnOnce()) {
    if std::env::var_os("ISOLATED").is_some() {
        return work();
    }
    let (program, thread) = (std::env::current_exe().unwrap(), std::thread::current());
    let output = common::Folder::new().isolated(&format!(
        "ISOLATED=1 '{}' --include-ignored --exact {}; :",
        program.display(),
        thread.name().unwrap()
    ));
    common::assert_has(&output, "1 passed");
}
