//! A lock that a thread holds across its `fork`.

use std::{cell::RefCell, mem::ManuallyDrop};

/// For a thread-local. It has no destructor, since glibc ends the process if it lacks the memory to
/// register one.
pub struct Forking<Guard>(ManuallyDrop<RefCell<Option<Guard>>>);

impl<Guard> Forking<Guard> {
    pub const fn new() -> Self {
        Self(ManuallyDrop::new(RefCell::new(None)))
    }

    /// A second call does nothing, since the handlers may have been registered twice.
    pub fn hold(&self, lock: fn() -> Guard) {
        self.0.borrow_mut().get_or_insert_with(lock);
    }

    pub fn release(&self) {
        self.0.take();
    }
}
