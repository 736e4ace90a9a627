//! The tests that mean the same on Linux and Windows.
#![allow(unsafe_code, reason = "the tests provoke real faults")]

#[path = "../support/mod.rs"]
mod support;

mod address_space;
mod examples;
mod faults;
mod placeholder;
mod process;
mod region;
mod ring;
mod section;
mod special;
mod stable_vec;
mod view;
mod watch;
