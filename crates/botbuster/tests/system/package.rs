use crate::common::{BINARY, Folder, lines};

/// Leaves the package in `folder` as `botbuster_*.deb`.
fn build_package(folder: &Folder) {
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
