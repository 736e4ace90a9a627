//! The process heap, private heaps, and local and global memory.

pub mod calls;
pub mod local;
mod private;
pub mod process;
