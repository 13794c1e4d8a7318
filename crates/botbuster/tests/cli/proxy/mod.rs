//! `botbuster proxy`, before an application on loopback.

mod balancing;
mod cache;
mod connections;
mod http;
mod presets;
mod rules;
mod running;
mod strain;
mod wire;

use std::sync::Arc;

use crate::common::Folder;
use crate::common::application::Application;
use crate::common::client::{Answer, Client};
use crate::common::watch::Watch;

const VISITOR: &str = "192.0.2.1";

struct Site {
    proxy: Watch,
    port: u16,
    application: Arc<Application>,
    folder: Folder,
}

impl Site {
    /// The application has two workers.
    fn start(config: &str, flags: &str) -> Self {
        Self::start_in(Folder::new(), config, flags)
    }

    fn start_in(folder: Folder, config: &str, flags: &str) -> Self {
        let application = Application::start(0, 2);
        folder.write("c.toml", config);
        let (proxy, port) = folder.proxy(&format!("-c c.toml --to {} {flags}", application.port));
        Self { proxy, port, application, folder }
    }

    fn client(&self) -> Client {
        Client::connect(self.port)
    }

    #[track_caller]
    fn ask(&self, request: &str) -> Answer {
        self.client().send(request).answer()
    }
}
