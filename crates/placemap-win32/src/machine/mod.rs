//! Facts about the machine and its processors.

pub mod facts;
pub mod processors;
