//! Sections: their objects, handles, names and images.

pub mod create;
pub mod directory;
pub mod endpoint;
pub mod handle;
pub mod holder;
#[cfg(feature = "image")]
mod image;
pub mod layout;
pub mod names;
pub mod notice;
pub mod object;
mod orphans;
pub mod record;
pub mod usage;
