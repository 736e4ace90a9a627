//! Calls in another process, which has opted in and makes them itself.
//!
//! The target listens on an abstract Unix socket that is named for its process id. Each call is
//! one connection, with one request and one reply. Both sides check the other's credentials.

pub mod client;
pub mod received_handles;
pub mod server;
mod wire;
