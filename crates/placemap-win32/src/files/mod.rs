//! Ordinary files, as far as code that maps them needs.

pub mod console;
pub mod facts;
pub mod io;
pub mod locking;
pub mod metadata;
pub mod open;
pub mod pipe;
mod range_lock;
