//! The records, and who may read or change them. It takes no lock to read, and calls no allocator.
//!
//! - [`tree`] is an ordered map that changes by one atomic swap of its root, mostly in a [`leaf`].
//! - [`slots`] lets one thread at a time claim a range of addresses.
//! - [`runs`] keeps each [`run`] of pages in a tree, and [`claim`] is the right to change some.
//! - [`sparse`], [`shared`] and [`lock`] are places for the state of features.

pub mod charge;
pub mod claim;
mod leaf;
pub mod lock;
#[cfg(test)]
mod model_check;
mod pool;
pub mod run;
pub mod runs;
pub mod shared;
mod slots;
pub mod sparse;
mod sync;
mod tree;
