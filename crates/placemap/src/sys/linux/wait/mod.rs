//! Events, mutexes and semaphores.
//!
//! As on Windows, the signaller decides who wakes: it takes the object for the first waiter in its
//! queue. So no signal is lost, and nobody starves. An object that nobody waits for is one word,
//! which a call changes with no lock.
//!
//! [`page`] is the format, [`queue`] has the steps on one object, and [`calls`] joins them.

pub mod handle;

mod calls;

mod hold_up;

mod queue;

pub mod object;

mod page;

mod sync;

mod ending;

#[cfg(test)]
mod model_check;
