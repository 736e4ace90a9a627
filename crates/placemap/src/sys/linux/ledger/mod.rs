//! The records, and who may read or change them. It takes no lock to read, and calls no allocator.
//! `docs/architecture.md` explains the protocol.
//!
//! - [`table`] gives each [`page`] its state and its [`allocation`].
//! - [`slots`] lets one thread at a time have a range, and [`calls`] is this process's set of them.
//! - [`claim`] is the right to [`change`] pages, and [`intent`] tells others of a change in progress.
//! - [`runs`] reads without a claim, and [`observer`] does so amid changes.
//! - [`charge`] and [`cover`] account for committed pages, and a [`pledge`] is one change's part.
//! - [`room`] keeps address space for the records.
//! - [`sparse`], [`counted`] and [`lock`] are places for the state of features.

pub mod allocation;
pub mod calls;
pub mod census;
pub mod change;
pub mod charge;
pub mod claim;
pub mod counted;
pub mod cover;
pub mod intent;
pub mod lock;
#[cfg(test)]
mod model_check;
pub mod observer;
pub mod page;
pub mod pledge;
mod pool;
pub mod room;
pub mod runs;
pub mod slots;
pub mod sparse;
mod sync;
mod table;
