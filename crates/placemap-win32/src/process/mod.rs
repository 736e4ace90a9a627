//! What this process has been given.

pub mod environment;
pub mod job;
