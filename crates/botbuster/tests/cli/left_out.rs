use crate::common::{Folder, assert_has};

#[test]
fn what_the_small_build_lacks_says_how_to_get_it() {
    let folder = Folder::new();
    for command in [
        "watch access.log --nftables",
        "watch --help",
        "ship --nats nats://127.0.0.1",
        "bans",
        "experiment --out figures",
        "check-config c.toml",
        "completions bash",
        "man pages",
        "explain 192.0.2.1 --state state",
    ] {
        assert_has(&folder.refused(&format!("botbuster {command}")), "without --no-default-features");
    }
    assert_has(&folder.ok("botbuster --help"), "This is the small build");
}
