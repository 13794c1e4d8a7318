//! A visitor keeps its place when it is sent to another node.

use super::{NATS, nats, worker};
use crate::common::Folder;
use crate::common::application::Application;
use crate::common::client::{Swarm, get, log_in};
use crate::common::watch::until;
use crate::in_isolation;

#[test]
fn who_came_before_and_who_logged_in_at_one_proxy_are_known_to_another() {
    in_isolation(|| {
        let (folder, _application) = (Folder::new(), Application::start(3000, 2));
        let (_nats, _worker) = (nats(&folder, ""), worker(&folder, 0, NATS));
        let [_first, second] = [8080, 8081]
            .map(|port| folder.start("proxy", &format!("proxy{port}"), &format!("{NATS} --from {port} --to 3000")));
        folder.ok("botbuster holds --state work0 add-rule /members --logged-in false --action deny");
        let status = |cookie: &str| get(8081, "192.0.2.2", "/members", cookie).status;
        until("the rule", || status("") == 403);
        // The first logins may come before both have the fleet's key.
        until("a login", || {
            let session = log_in(8080, "192.0.2.1");
            std::thread::sleep(std::time::Duration::from_secs(1));
            status(&session) == 200
        });

        // Under strain nobody begins to count as having come before, so only the fleet can have told of this one.
        let _flood = Swarm::start(8081, 50, "", |number| format!("/search/200?q={number}"));
        until("the strain", || second.page("/").contains("<h1>Under strain"));
        get(8080, "192.0.2.3", "/", "");
        until("an earlier visitor", || {
            get(8081, "192.0.2.3", "/", "");
            second
                .page("/metrics")
                .lines()
                .any(|line| line.contains("\"earlier\",fate=\"served\"") && !line.ends_with(" 0"))
        });
    });
}
