//! A fleet of the first release, upgraded node by node in the middle of a flood.

use super::*;
use crate::in_isolation;

#[test]
#[ignore = "it needs the release's binary: CONTRIBUTING.md says how to run it"]
fn a_fleet_of_the_release_is_upgraded_with_no_ban_lost() {
    in_isolation(|| {
        let old = format!(
            "PATH={}:$PATH",
            std::env::var("RELEASE_BIN").expect("RELEASE_BIN names the folder of the old botbuster")
        );
        let ((folder, bots), states) = (flood(), ["work0", "work1", "ship0", "ship1"]);
        let start = |variables: &str, number: usize| match number.checked_sub(2) {
            None => folder.start_with(variables, "watch", states[number], &format!("{NATS} --worker {}/2", number + 1)),
            Some(log) => {
                folder.start_with(variables, "ship", states[number], &format!("{NATS} --from-start {log}.log"))
            }
        };
        let (_nats, mut nodes) = (nats(&folder, ""), [0, 1, 2, 3].map(|number| start(&old, number)));
        folder.ok(&format!(
            "{old} botbuster bans --state ship0 add 192.0.2.1; {old} botbuster bans --state work1 allow 192.0.2.9"
        ));
        // The last node to be upgraded is read by its own release until then.
        let bans = || {
            lines(
                &folder
                    .ok(&format!("botbuster bans --state ship1 -o list || {old} botbuster bans --state ship1 -o list")),
            )
        };
        write(&folder, CALM);
        let mut banned = BTreeSet::new();
        for (step, period) in halves().enumerate() {
            write(&folder, &period);
            std::thread::sleep(std::time::Duration::from_secs(4));
            if let Some(number) = step.checked_sub(4).filter(|&number| number < nodes.len()) {
                assert!(banned.len() > 1);
                nodes[number].signal("TERM");
                assert!(nodes[number].process.0.wait().unwrap().success());
                nodes[number] = start("", number);
            }
            assert!(bans().is_superset(&banned));
            banned = bans();
        }
        assert!(until_as_good_as_scan(&folder, &bots, &states).contains("192.0.2.1"));
        assert_eq!(folder.ok("botbuster bans --state ship0 allow"), "192.0.2.9/32\n");
        until_shares(&nodes[2], &[6, 6]);
    });
}
