//! Locks, and objects to wait on.

pub mod futex;
pub mod interlocked;
pub mod locks;
pub mod parking;
pub mod registered;
pub mod sanitizer;
mod slim;
pub mod thread_id;
pub mod waitables;
