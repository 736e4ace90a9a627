//! Bookkeeping that never calls an allocator: all of it lives in pages of its own.

mod ledger;
mod lock;
mod pool;
mod run;
mod shared;
mod sparse;

pub(super) use ledger::Ledger;
pub(super) use lock::{Held, Lock};
pub(super) use run::{Allocation, Marks, Pages, Run, Shape, Traits};
pub(super) use shared::{Registry, Shared, Unowned};
pub(super) use sparse::Sparse;
