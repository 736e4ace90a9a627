//! Windows' memory functions for C and C++ on Linux. The interface is the headers in `include/`.
//!
//! This crate only translates: flag words into the typed requests of [`placemap::raw`], handles
//! into objects, and errors into the thread's last error. Rust programs use [`placemap`] itself.
#![cfg(target_os = "linux")]
#![allow(unsafe_code, reason = "every function is called from C")]

mod allocate;
mod argument;
mod awe;
mod context;
mod error;
mod exception;
mod exports;
mod extension;
mod file;
mod file_io;
mod handle;
mod heap;
mod message;
mod module;
mod pages;
mod parameters;
mod privilege;
mod process;
mod ring;
mod section;
mod system;
mod text;
mod view;
