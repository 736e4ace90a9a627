//! Sections: their objects, handles, names and images.

pub mod create;
pub mod endpoint;
pub mod handle;
#[cfg(feature = "image")]
mod image;
pub mod layout;
pub mod names;
pub mod notice;
pub mod object;
pub mod usage;
pub mod witness;
