//! The tests that look at the Linux kernel itself.
#![cfg(target_os = "linux")]
#![allow(unsafe_code, reason = "the tests make system calls of their own")]

#[path = "../support/mod.rs"]
mod support;

mod concurrency;
mod files;
mod guest;
mod images;
mod injection;
mod intercept;
mod kernel;
mod leaks;
mod limits;
mod model;
mod names;
mod remote;
mod residency;
mod syscalls;
mod watch;
