//! The boundary with C: symbols, pointers, text and errors.

pub mod argument;
pub mod descriptor;
pub mod error;
pub mod export;
pub mod forking;
pub mod headroom;
pub mod once;
pub mod per_process;
pub mod program_heap;
pub mod signals;
pub mod status;
pub mod text;
