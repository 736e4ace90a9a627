//! What this process has been given.

pub mod environment;
