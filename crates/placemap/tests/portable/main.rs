//! The tests that mean the same on Linux and Windows.
#![allow(unsafe_code, reason = "the tests provoke real faults")]

#[path = "../support/mod.rs"]
mod support;

mod address_space;
mod advice;
mod arena;
mod bytes;
mod examples;
mod faults;
mod growing;
mod messages;
mod placeholder;
mod process;
mod region;
mod ring;
mod ring_waits;
mod section;
mod shared;
mod special;
mod stable_vec;
mod view;
mod watch;
