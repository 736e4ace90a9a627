//! The signal handler, its stacks, and the registers of an interrupted thread.

pub mod context;
pub mod handler;
mod stack;
