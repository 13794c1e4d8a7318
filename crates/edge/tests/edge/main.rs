//! The whole pipeline, with no process and no socket. The clock is Tokio's, so a time-out takes no time.

mod application;
mod cache;
mod forwarding;
mod ja4;
mod leaks;
mod logins;
mod pages;
mod site;
