//! One module for each family of formats.

pub mod combined;
