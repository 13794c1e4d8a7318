//! The operator's rules: how one is written, and what it would have matched.

mod draft;
mod trait_texts;
mod trial;

pub use draft::{Adoption, Draft};
pub use trait_texts::TraitTexts;
pub use trial::{Preview, Sender, Traffic, Trial};
