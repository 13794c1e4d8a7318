use crate::common::{BINARY, Folder, lines};

#[test]
fn the_debian_package_scans_and_watches() {
    let folder = Folder::with_flood();
    folder.ok(&format!(
        "'{}/../../packaging/build-deb' '{BINARY}' .; dpkg -x botbuster_*.deb root",
        env!("CARGO_MANIFEST_DIR")
    ));
    let bans = folder.isolated(
        "PATH=$PWD/root/usr/bin:/usr/bin
         test -s root/usr/share/man/man1/botbuster-watch.1.gz; source root/usr/share/bash-completion/completions/botbuster
         botbuster watch --config root/etc/botbuster/botbuster.toml --state state - < flood.log
         botbuster bans --state state -o list | sort | cmp - <(botbuster scan flood.log -o list | sort)
         botbuster bans --state state -o list",
    );
    assert_eq!(lines(&bans), lines(&folder.read("flood.log.bots")));
}
