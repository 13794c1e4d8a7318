//! Stage 5. What is the narrowest thing that covers the load?
//!
//! A cohort's verdict says how far the answer may go. Each client must still earn its own ban or
//! suspicion, and each rule is tried on the calm traffic first.

pub mod clients;
mod patterns;
pub mod rules;
