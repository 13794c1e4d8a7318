//! A Debian system that real systemd has booted in a container. Use it in isolation, whose network it shares.

use std::path::PathBuf;

use crate::common::watch::{Background, until, wait_for};
use crate::common::{Folder, Run};

/// The container has this machine's programs, and none of its enabled services. What it writes stays in memory.
const LAY_OUT: &str = "mount --no-mtab -t tmpfs none /run
    mkdir root layers shared
    mount --no-mtab -t tmpfs -o mode=755 none root; mount --no-mtab -t tmpfs none layers
    for place in etc usr var; do
      mkdir root/$place layers/$place layers/$place.work
      mount --no-mtab -t overlay -o lowerdir=/$place,upperdir=$PWD/layers/$place,workdir=$PWD/layers/$place.work none root/$place
    done
    find / -maxdepth 1 -type l -lname 'usr/*' -exec cp -d -t root {} +
    rm -rf root/etc/{systemd/system/*,rc?.d,rc.local,fstab,machine-id,botbuster} root/var/{lib/botbuster,log/journal,log/nginx/*}
    touch root/etc/machine-id";

/// nspawn takes the control group of process 1 for the root of them all, so it must be that process.
const UNSHARE: &str = "unshare --cgroup --pid --mount-proc --fork --kill-child";
/// systemd sees only the control group that it was started in, and there is no controller in that to change.
const BOOT: &str = "mount --no-mtab -t tmpfs none /sys/fs/cgroup; mount --no-mtab -t cgroup2 none /sys/fs/cgroup
    exec systemd-nspawn --directory root --boot --register no --keep-unit --link-journal no --resolv-conf off \
      --timezone off --console pipe --network-namespace-path /proc/self/ns/net --capability CAP_NET_ADMIN \
      --bind $PWD/shared:/mnt";

pub struct Container {
    pub folder: Folder,
    control_group: PathBuf,
    nspawn: Option<Background>,
    /// The number of systemd's process, as the test sees it.
    init: String,
}

impl Container {
    /// The folder's `shared` is `/mnt` inside.
    pub fn boot() -> Self {
        let folder = Folder::new();
        folder.ok(LAY_OUT);
        folder.write("boot.sh", BOOT);
        let group = folder
            .ok("echo $(findmnt -fnt cgroup2 -o TARGET)$(sed -n 's/^0:://p' /proc/self/cgroup)/botbuster${PWD##*/}");
        let mut container = Self { folder, control_group: group.trim().into(), nspawn: None, init: String::new() };
        container.start();
        container
    }

    pub fn reboot(&mut self) {
        // The order may end the shell that gave it.
        self.run("systemctl poweroff");
        self.nspawn.take().unwrap().0.wait().unwrap();
        self.remove_control_group();
        self.start();
    }

    fn start(&mut self) {
        std::fs::create_dir(&self.control_group).unwrap();
        let mut nspawn = self.folder.spawn(&format!(
            "bash -ec 'echo $$ > {}/cgroup.procs; exec {UNSHARE} bash -e boot.sh' > boot.log 2>&1",
            self.control_group.display()
        ));
        self.init = wait_for("systemd", || {
            assert!(nspawn.0.try_wait().unwrap().is_none(), "{}", self.folder.read("boot.log"));
            let found = self.folder.run("pgrep --exact --oldest systemd");
            (found.code == Some(0)).then(|| found.stdout.trim().into())
        });
        self.nspawn = Some(nspawn);
        // Some of this machine's own units may fail in a container.
        until("the boot", || ["running", "degraded"].contains(&self.run("systemctl is-system-running").stdout.trim()));
    }

    /// Where the test finds the container's `path`.
    pub fn path(&self, path: &str) -> PathBuf {
        format!("/proc/{}/root{path}", self.init).into()
    }

    /// Runs `script` inside, as root.
    pub fn run(&self, script: &str) -> Run {
        self.folder.write("shared/script.sh", script);
        self.folder.run(&format!(
            "nsenter --all --target {} env -i PATH=/usr/sbin:/usr/bin bash -eo pipefail /mnt/script.sh",
            self.init
        ))
    }

    /// The standard output of `script`, which must succeed.
    #[track_caller]
    pub fn ok(&self, script: &str) -> String {
        let run = self.run(script);
        assert_eq!(run.code, Some(0), "{script}\n{}\n{}", run.stdout, run.stderr);
        run.stdout
    }

    /// A control group outlives the namespaces, so it must be removed by hand.
    fn remove_control_group(&self) {
        self.folder.run(&format!(
            "cd {}; echo 1 > cgroup.kill
             while grep -q 'populated 1' cgroup.events; do sleep 0.1; done
             find $PWD -depth -type d -delete",
            self.control_group.display()
        ));
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if std::thread::panicking() && self.nspawn.is_some() {
            eprintln!("{}", self.run("journalctl --no-pager --lines 40 --unit botbuster").stdout);
        }
        self.remove_control_group();
        self.folder.run("umount --no-mtab --recursive --lazy root layers");
    }
}
