//! Threads and their slots.

mod block;
mod callbacks;
pub mod helper;
pub mod ideal;
pub mod life;
pub mod priority;
pub mod process_wide;
pub mod record;
pub mod slots;
pub mod teb;
mod teb_pool;
