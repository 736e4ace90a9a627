//! Calls in another process, which has opted in and makes them itself.
//!
//! The target listens on an abstract Unix socket that is named for its process id. Each call is
//! one connection, with one request and one reply. Both sides check the other's credentials.

mod client;
mod server;
mod wire;

pub(super) use client::Target;
pub(crate) use server::serve;
pub(super) use server::{serve_if_asked, stop_in_child};
