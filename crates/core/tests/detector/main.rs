//! The default detector against modelled attacks and honest crowds.

mod adaptive;
mod attacks;
mod carriers;
mod crowds;
mod floods;
mod hostile;
mod incidents;
mod outcome;
mod portrait;
mod scene;
mod scrapers;
mod streaming;
