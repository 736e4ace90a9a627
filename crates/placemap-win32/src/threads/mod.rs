//! Threads and their slots.

mod callbacks;
pub mod life;
pub mod slots;
