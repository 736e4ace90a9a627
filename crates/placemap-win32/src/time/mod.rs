//! Clocks, and the times of processes and threads.

pub mod calendar;
pub mod clock;
pub mod times;
pub mod usage;
