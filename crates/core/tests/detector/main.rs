//! The default detector against modelled attacks and honest crowds.

mod adaptive;
mod attacks;
mod carriers;
mod challenges;
mod crowds;
mod episodes;
mod floods;
mod hostile;
mod incidents;
mod jobs;
mod outcome;
mod portrait;
mod scene;
mod scrapers;
mod short_past;
mod streaming;
