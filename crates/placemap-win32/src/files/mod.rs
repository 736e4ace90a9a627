//! Ordinary files, as far as code that maps them needs.

pub mod io;
pub mod metadata;
pub mod open;
pub mod others;
pub mod range_lock;
