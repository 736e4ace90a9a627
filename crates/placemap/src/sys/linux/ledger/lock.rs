//! Locks for the state of features. Each is a claim beyond the address space, so no signal stops
//! its holder, and a forked child finds it free.

use super::claim::{Claim, Signals};
use crate::model::{Result, Span};
use std::sync::atomic::AtomicU8;

/// Its address is its identity, for which it needs a byte.
pub struct Lock(#[allow(dead_code, reason = "see above")] AtomicU8);

impl Lock {
    pub const fn new() -> Self {
        Self(AtomicU8::new(0))
    }

    pub fn take(&'static self) -> Result<Claim> {
        Claim::new(Span::at(std::ptr::from_ref(self).addr() | 1 << 63, 1), Signals::Blocked)
    }
}

/// A value under a lock of its own, which a forked child finds free. It lets signals through, and
/// so takes no system call.
#[derive(Debug)]
pub struct Guarded<T>(std::cell::UnsafeCell<T>);

// SAFETY: `with` is the only way to the value, and admits one thread at a time.
unsafe impl<T: Send> Sync for Guarded<T> {}
// The users change the value by one assignment, so a panic cannot leave it half changed.
impl<T> std::panic::RefUnwindSafe for Guarded<T> {}

impl<T> Guarded<T> {
    pub const fn new(value: T) -> Self {
        const { assert!(size_of::<T>() > 0, "its address is its identity") };
        Self(std::cell::UnsafeCell::new(value))
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }

    pub fn with<R>(&self, act: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        let _claim = Claim::new(Span::at(self.0.get().addr() | 1 << 63, 1), Signals::Allowed)?;
        // SAFETY: no other claim of this address can exist, not even one of this thread.
        act(unsafe { &mut *self.0.get() })
    }
}
