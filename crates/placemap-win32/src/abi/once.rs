//! One-time initialisation that survives `fork`.

use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicU32, Ordering::Acquire, Ordering::Release};

const DONE: u32 = u32::MAX;

/// With the standard library's, a child waits for ever if another thread was initialising at the
/// `fork`. With this, the child starts anew.
pub struct Once<T> {
    /// 0, the id of the process that is initialising, or [`DONE`].
    state: AtomicU32,
    value: UnsafeCell<Option<T>>,
}

// SAFETY: one thread writes the value before `DONE`, and others only copy it after.
unsafe impl<T: Copy + Send> Sync for Once<T> {}

impl<T: Copy> Once<T> {
    pub const fn new() -> Self {
        Self { state: AtomicU32::new(0), value: UnsafeCell::new(None) }
    }

    #[inline]
    pub fn get(&self) -> Option<T> {
        // SAFETY: nothing writes the value after `DONE`.
        (self.state.load(Acquire) == DONE).then(|| unsafe { *self.value.get() })?
    }

    #[inline]
    pub fn get_or_init(&self, make: impl FnOnce() -> T) -> T {
        self.get().unwrap_or_else(|| self.init(make))
    }

    #[cold]
    fn init(&self, make: impl FnOnce() -> T) -> T {
        let process = std::process::id();
        let take = |state| (state != DONE && state != process).then_some(process);
        while self.state.fetch_update(Acquire, Acquire, take).is_err() {
            match self.get() {
                Some(value) => return value,
                None => std::thread::sleep(std::time::Duration::from_micros(50)),
            }
        }
        let value = make();
        // SAFETY: the state names this process, so no other thread reads or writes the value.
        unsafe { *self.value.get() = Some(value) };
        self.state.store(DONE, Release);
        value
    }
}
