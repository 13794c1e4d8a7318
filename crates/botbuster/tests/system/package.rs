use crate::common::application::Application;
use crate::common::client::get;
use crate::common::watch::{http, until};
use crate::common::{BINARY, Folder, assert_has, lines};
use crate::in_isolation;

/// Leaves the package in `folder` as `botbuster_*.deb`.
pub fn build_package(folder: &Folder) {
    folder.ok(&format!("'{}/../../packaging/build-deb' '{BINARY}' .", env!("CARGO_MANIFEST_DIR")));
}

#[test]
fn the_debian_package_scans_and_watches() {
    let folder = Folder::with_flood();
    build_package(&folder);
    folder.ok("dpkg -x botbuster_*.deb root");
    let bans = folder.isolated(
        "PATH=$PWD/root/usr/bin:/usr/bin
         test -s root/usr/share/man/man1/botbuster-watch.1.gz; source root/usr/share/bash-completion/completions/botbuster
         botbuster watch --config root/etc/botbuster/botbuster.toml --state state - < flood.log
         botbuster bans --state state -o list | sort | cmp - <(botbuster scan flood.log -o list | sort)
         botbuster bans --state state -o list",
    );
    assert_eq!(lines(&bans), lines(&folder.read("flood.log.bots")));
}

#[test]
fn lintian_finds_no_error() {
    let folder = Folder::new();
    build_package(&folder);
    folder.ok("lintian --no-cfg --fail-on error botbuster_*.deb");
}

#[test]
fn removal_keeps_the_settings_and_state_and_a_purge_leaves_nothing() {
    let folder = Folder::with_flood();
    build_package(&folder);
    folder.ok("mkdir -p root/var/lib/dpkg root/etc/systemd/system/multi-user.target.wants");
    let dpkg = "dpkg --root=$PWD/root --log=dpkg.log --force-script-chrootless,not-root,depends";
    let files = || lines(&folder.ok("cd root; find . -path ./var/lib/dpkg -prune -o -path '*botbuster*' -print"));

    folder.isolated(&format!(
        "{dpkg} --install botbuster_*.deb
         root/usr/bin/botbuster watch --state root/var/lib/botbuster - < flood.log
         ln -s /usr/lib/systemd/system/botbuster.service root/etc/systemd/system/multi-user.target.wants/"
    ));
    assert!(files().contains("./usr/share/doc/botbuster/copyright"));

    folder.isolated(&format!("{dpkg} --remove botbuster"));
    assert!(!files().contains("./usr/bin/botbuster"));
    assert!(files().contains("./etc/botbuster/botbuster.toml"));
    assert_eq!(folder.bans_in("root/var/lib/botbuster"), lines(&folder.read("flood.log.bots")));

    folder.isolated(&format!("{dpkg} --purge botbuster"));
    assert_eq!(files(), lines(""));
}

#[test]
fn a_purge_drops_the_firewall_table_of_watch_and_no_other() {
    let folder = Folder::new();
    build_package(&folder);
    // The script runs as it does on a real system, so all that it may touch is covered first.
    let tables = folder.isolated(
        "dpkg --control botbuster_*.deb scripts
         for place in /run /var/lib /etc; do mount --no-mtab -t tmpfs none $place; done
         nft add table inet botbuster_watch; nft add table inet other
         scripts/postrm purge
         scripts/postrm purge
         nft list tables",
    );
    assert_eq!(tables, "table inet other\n");
}

#[test]
fn the_tarball_scans_and_the_image_runs_the_proxy_as_nobody_in_particular() {
    in_isolation(|| {
        let folder = Folder::with_flood();
        folder.ok(&format!(
            "'{}/../../packaging/build' '{BINARY}' .; sha256sum -c SHA256SUMS",
            env!("CARGO_MANIFEST_DIR")
        ));
        let bans = folder.ok("tar xzf botbuster-*.tar.gz; botbuster-*-linux/botbuster scan flood.log -o list");
        assert_eq!(lines(&bans), lines(&folder.read("flood.log.bots")));
        let licences = folder.ok("cat botbuster-*-linux/THIRD-PARTY-LICENCES");
        ["\nhyper v", "======== ring ", "Permission is hereby granted"]
            .iter()
            .for_each(|part| assert_has(&licences, part));

        // It shares the test's network, and makes no control group. crun refuses a machine that has both versions of those.
        let podman = "podman --root $PWD/store --runroot $PWD/run --tmpdir $PWD/tmp --storage-driver vfs \
            --cgroup-manager cgroupfs --events-backend none";
        folder.ok(&format!(
            "chmod a+rx .; for place in /run /dev/shm /sys/fs/cgroup; do mount --no-mtab -t tmpfs none $place; done
             mount --no-mtab -t cgroup2 none /sys/fs/cgroup
             {podman} load -q -i botbuster-*.oci.tar"
        ));
        Application::start(3000, 2);
        let start = || {
            folder.write("err", "");
            folder.spawn(&format!(
                "{podman} run --rm --name proxy --network host --cgroups disabled --ulimit host \
                 -v botbuster:/var/lib/botbuster -e BOTBUSTER_TO=http://127.0.0.1:3000 localhost/botbuster 2> err"
            ))
        };
        let mut proxy = start();
        until("the proxy", || folder.read("err").contains("listening on"));
        assert_has(&get(8080, "192.0.2.1", "/a", "").body, "The app got GET /a");
        assert_eq!(http("GET", "http://127.0.0.1:8377/health", &[], "").0, 200, "{}", folder.read("err"));
        assert_eq!(folder.ok("ps -C botbuster -o uid=").trim(), "65532");

        // The volume keeps a ban for the next container.
        folder.ok(&format!("{podman} exec proxy /usr/bin/botbuster bans add 192.0.2.9; {podman} stop proxy"));
        assert!(proxy.0.wait().unwrap().success(), "{}", folder.read("err"));
        let _proxy = start();
        until("the proxy", || folder.read("err").contains("listening on"));
        assert_eq!(["192.0.2.1", "192.0.2.9"].map(|client| get(8080, client, "/a", "").status), [200, 403]);
    });
}
