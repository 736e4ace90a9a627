//! Names that live exactly as long as some process holds a handle, with no daemon.

pub mod lookup;

pub mod holder;

mod orphans;

mod directory;

mod record;
