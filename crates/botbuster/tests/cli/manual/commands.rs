//! Runs the manual's commands that need no root and no other server, in order, as they stand.

use super::{files, project};
use crate::common::Folder;
use crate::common::application::Application;

/// These begin a line that can be run here. The system tests run `setup`, `watch`, a fleet and the proxy's usual ports.
const RUNNABLE: [&str; 8] = ["bans", "holds", "cache", "explain", "scan", "parse", "simulate", "check-config"];

#[test]
fn the_commands_of_the_manual_work() {
    let (folder, application) = (Folder::with_flood(), Application::start(0, 1));
    let _proxy = folder.proxy(&format!("--to {}", application.port));
    folder.ok(&format!(
        "head -n 3000 flood.log > access.log.1; tail -n +3001 flood.log > access.log
        printf '[[rule]]\\nname = \"a\"\\naction = \"deny\"\\npath = \"/\"' > botbuster.toml; cp '{}/examples/simulated-flood.log.gz' .",
        project().display()
    ));
    // What the examples speak of.
    folder.give_rule(3, serde_json::json!({ "target": "^/a" }));
    let mut count = 0;
    for (page, text) in
        files(&["README.md", "docs/*.md"]).into_iter().filter(|(page, _)| !page.ends_with("reference.md"))
    {
        let (indented, quoted) = (
            text.lines().filter_map(|line| line.strip_prefix("    ")),
            text.split('`').filter(|it| it.starts_with("sudo ")),
        );
        for line in indented.chain(quoted).map(|line| line.trim_start_matches("sudo ")) {
            let command = line.strip_prefix("botbuster ").and_then(|rest| rest.split(' ').next());
            // These have a layout, a suspect or a size that this log cannot give.
            let is_special =
                ["--log-format", "--field", "holds lift ", "--method paper"].iter().any(|it| line.contains(it));
            if command.is_some_and(|command| RUNNABLE.contains(&command)) && !is_special {
                let line = line.replace("/var/log/nginx/", "").replace("/var/lib/botbuster", "state");
                let run = folder.run(&format!("export BOTBUSTER_STATE=state; {line}"));
                assert_eq!(run.code, Some(0), "{}: {line}\n{}", page.display(), run.stderr);
                count += 1;
            }
        }
    }
    assert!(count > 25, "{count}");
}

#[test]
fn the_configs_of_the_manual_are_valid() {
    let (folder, mut count) = (Folder::new(), 0);
    for (_, text) in files(&["docs/*.md"]) {
        for block in text.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap()) {
            let rest = if block.contains("[proxy]") { "" } else { "[proxy]\nfrom = '8080'\nto = '3000'\n" };
            folder.write("c.toml", format!("{rest}{block}"));
            folder.ok("botbuster check-config c.toml");
            count += 1;
        }
    }
    assert!(count > 3, "{count}");
}
