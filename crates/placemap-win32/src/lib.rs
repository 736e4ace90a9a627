//! Windows' memory functions for C and C++ on Linux. The interface is the headers in `include/`.
//!
//! This crate only translates: flag words into the typed requests of [`placemap::raw`], handles
//! into objects, and errors into the thread's last error. Rust programs use [`placemap`] itself.
//!
//! Each function has its Windows name, and is exported by the list at the top of its file. One that
//! is `unsafe` relies on what Windows demands of its caller: that it owns the memory that it names.
//! Each folder is one topic. Whether a name is a companion shows only in its export.
#![cfg(target_os = "linux")]
#![allow(unsafe_code, reason = "every function is called from C")]
#![allow(non_snake_case, clippy::too_many_arguments, reason = "they are Windows' functions")]

mod abi;
mod faults;
mod file_locks;
mod files;
mod heaps;
mod lookup;
mod machine;
mod memory;
mod native;
mod objects;
mod process;
mod sync;
mod text;
mod threads;
mod time;
