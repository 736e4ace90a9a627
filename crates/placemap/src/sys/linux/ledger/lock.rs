//! Locks for the state of features. Each is a range beyond the address space. So its waiters take
//! turns and can be stopped, and a forked child finds it free.

use super::calls::{Hold, LOCKS, Signals};
use super::slots::Wait;
use crate::model::{Result, Span};
use std::{cell::UnsafeCell, mem::MaybeUninit};

/// Takes the lock that the addresses of `span` stand for.
pub fn by_address(span: Span, signals: Signals) -> Result<Hold> {
    // The top byte of an address may be a tag.
    let start = LOCKS + span.start % (1 << 56);
    Ok(Hold::take(Span::at(start, span.len()), Wait::Always, || Some((signals, ())))?.0)
}

fn on<T>(object: &T, signals: Signals) -> Result<Hold> {
    const { assert!(size_of::<T>() > 0, "its address is its identity") };
    // These lie apart from the locks on foreign pages, which hold the objects.
    by_address(Span::at(std::ptr::from_ref(object).addr() | 1 << 55, 1), signals)
}

/// Takes the lock on the length of a file. Few files share one. No signal stops its holder.
pub fn on_file((device, inode): (u64, u64)) -> Result<Hold> {
    let number = (inode ^ device.rotate_left(32)) as usize % (1 << 54);
    by_address(Span::at(1 << 54 | number, 1), Signals::Blocked)
}

/// No signal stops its holder, who must take no claim on pages meanwhile.
pub struct Lock {
    /// It is kept here, so that a [`Held`] is cheap to pass around. Only the holder touches it.
    hold: UnsafeCell<MaybeUninit<Hold>>,
}

// SAFETY: one thread at a time has the lock, and a `Held` stays with that thread.
unsafe impl Sync for Lock {}

impl Lock {
    pub const fn new() -> Self {
        Self { hold: UnsafeCell::new(MaybeUninit::uninit()) }
    }

    pub fn take(&'static self) -> Result<Held> {
        let hold = on(self, Signals::Blocked)?;
        // SAFETY: this thread has the lock. A hold that a `fork` has left there is not dropped.
        unsafe { self.hold.get().write(MaybeUninit::new(hold)) };
        Ok(Held(&self.hold))
    }
}

/// Proof of having a [`Lock`].
pub struct Held(&'static UnsafeCell<MaybeUninit<Hold>>);

impl Drop for Held {
    fn drop(&mut self) {
        // SAFETY: `take` has put the hold there, and it is moved out before it ends.
        drop(unsafe { self.0.get().read().assume_init() });
    }
}

/// A value under a lock of its own. It lets signals through, and so takes no system call.
#[derive(Debug)]
pub struct Guarded<T>(UnsafeCell<T>);

// SAFETY: `with` is the only way to the value, and admits one thread at a time.
unsafe impl<T: Send> Sync for Guarded<T> {}
// The users change the value by one assignment, so a panic cannot leave it half changed.
impl<T> std::panic::RefUnwindSafe for Guarded<T> {}

impl<T> Guarded<T> {
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }

    pub fn with<R>(&self, act: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        let _hold = on(self, Signals::Allowed)?;
        // SAFETY: no other hold of this address can exist, not even one of this thread.
        act(unsafe { &mut *self.0.get() })
    }
}
