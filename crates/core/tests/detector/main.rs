//! The default detector against modelled attacks and honest crowds.

mod adaptive;
mod attacks;
mod crowds;
mod scene;
mod streaming;
