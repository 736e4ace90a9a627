//! What is built on the basic [`owners`](crate::owners). Those never use any of it.

pub mod address_space;
pub mod arena;
mod awaited;
pub mod event;
pub mod frozen;
pub mod growing;
pub mod ring;
pub mod shared;
pub mod stable_vec;
