//! Names that live exactly as long as some process holds a handle, with no daemon.
//!
//! Each user has a [`directory`] with a [`record`] for each name, whose locks list the holders. An
//! opener [`reach`]es one through `/proc`, so the holder takes no part and may be stopped.
//!
//! `/proc` shows no process of another user or PID namespace. For those, a holder keeps a [`door`]
//! at which it hands out its [`offer`]s. A name that all users share is also announced in [`public`].
//!
//! The modules are listed from the top down.

pub mod lookup;

mod reach;

pub mod holder;

mod public;

mod door;

mod doorway;

mod landmark;

mod offer;

mod obstacle;

mod orphans;

mod directory;

mod record;
