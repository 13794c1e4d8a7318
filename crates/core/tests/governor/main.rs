//! The governor in seeded simulations. `SITES=100 cargo test --test governor -- --nocapture` gives the figures.

mod application;
mod floods;
mod harmless;
mod people;
mod play;
mod scene;
mod state;
