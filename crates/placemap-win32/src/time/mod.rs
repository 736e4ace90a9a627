//! Clocks, and the times of processes and threads.

pub mod clock;
pub mod times;
pub mod usage;
