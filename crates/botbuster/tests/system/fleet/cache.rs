use super::{NATS, nats, worker};
use crate::common::Folder;
use crate::common::application::Application;
use crate::common::client::get;
use crate::common::watch::until;
use crate::in_isolation;

#[test]
fn a_purge_on_any_node_reaches_every_proxy() {
    in_isolation(|| {
        let (folder, _application) = (Folder::new(), Application::start(3000, 2));
        let (_nats, _worker) = (nats(&folder, ""), worker(&folder, 0, NATS));
        let proxies = [8080, 8081].map(|port| {
            let proxy = folder.start("proxy", &format!("proxy{port}"), &format!("{NATS} --from {port} --to 3000"));
            for client in ["192.0.2.1", "192.0.2.2", "192.0.2.3"] {
                ["/a", "/b"].iter().for_each(|target| assert_eq!(get(port, client, target, "").status, 200));
            }
            proxy
        });
        let pages = || proxies.each_ref().map(|proxy| proxy.get("/api/v2/cache")["pages"].as_u64());
        let fetches = || proxies.each_ref().map(|proxy| proxy.page("/metrics").contains("cache_fetches_total 3\n"));
        until("the copies", || pages() == [Some(2); 2]);
        folder.ok("botbuster cache --state work0 purge /a");
        until("each proxy to fetch that page anew", || fetches() == [true; 2]);
        folder.ok("botbuster cache --state proxy8080 public /wiki/");
        until("the public path", || proxies[1].get("/api/v2/cache")["public"][0] == "/wiki/");
    });
}
