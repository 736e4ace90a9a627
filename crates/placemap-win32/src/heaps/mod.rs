//! The process heap, private heaps, and local and global memory.

pub mod aligned;
pub mod calls;
mod live;
pub mod local;
mod moveable;
mod private;
pub mod process;
