//! The tests that look at the Linux kernel itself.
#![cfg(target_os = "linux")]
#![allow(unsafe_code, reason = "the tests make system calls of their own")]

#[path = "../support/mod.rs"]
mod support;

mod brink;
mod children;
mod concurrency;
mod descriptors;
mod disks;
mod exhaustion;
mod fast_decommit;
mod files;
mod foreign;
mod formats;
mod growing;
mod guest;
mod images;
mod injection;
mod intercept;
mod kernel;
mod leaks;
mod limits;
mod model;
mod names;
mod progress;
mod promises;
mod remote;
mod replacing;
mod residency;
mod stepping;
mod structure;
mod supervisor;
mod syscalls;
mod tracer;
mod waiting;
mod watch;
