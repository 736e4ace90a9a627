//! A cell that is set once, and survives `fork`.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::{AtomicU32, Ordering::Acquire, Ordering::Release};
use std::{cell::UnsafeCell, mem::MaybeUninit};

const EMPTY: u32 = 0;
const FULL: u32 = u32::MAX;

/// The state while this process writes a value. Its id would not do, since a helper task shares the
/// memory under another.
fn writing() -> u32 {
    super::generation() as u32 % (FULL - 1) + 1
}

/// With a `OnceLock`, a child waits for ever if another thread was setting that at the `fork`.
/// This one is empty there.
pub struct SetOnce<T> {
    /// [`EMPTY`], the [`writing`] of this process or an ancestor, or [`FULL`].
    state: AtomicU32,
    value: UnsafeCell<MaybeUninit<T>>,
}

// SAFETY: one thread writes the value before `FULL`. Others only borrow it after, or drop it.
unsafe impl<T: Send + Sync> Sync for SetOnce<T> {}
impl<T: RefUnwindSafe + UnwindSafe> RefUnwindSafe for SetOnce<T> {}

impl<T> SetOnce<T> {
    pub const fn new() -> Self {
        Self { state: AtomicU32::new(EMPTY), value: UnsafeCell::new(MaybeUninit::uninit()) }
    }

    #[inline]
    pub fn get(&self) -> Option<&T> {
        // SAFETY: with `FULL` the value is there, and nothing writes it again.
        (self.state.load(Acquire) == FULL).then(|| unsafe { (*self.value.get()).assume_init_ref() })
    }

    /// Drops `value` if another thread has been quicker. It never waits.
    pub fn set(&self, value: T) {
        let take = |state| (state != FULL && state != writing()).then(writing);
        if self.state.fetch_update(Acquire, Acquire, take).is_ok() {
            // SAFETY: the state names this process, so no other thread reads or writes the value.
            unsafe { (*self.value.get()).write(value) };
            self.state.store(FULL, Release);
        }
    }

    /// Several threads may call `make`, and then all get the same one of its values.
    pub fn get_or_make<E>(&self, make: impl Fn() -> Result<T, E>) -> Result<&T, E> {
        loop {
            match self.get() {
                Some(value) => return Ok(value),
                None if self.state.load(Acquire) == writing() => std::thread::yield_now(),
                None => self.set(make()?),
            }
        }
    }
}

impl<T> Default for SetOnce<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: std::fmt::Debug> std::fmt::Debug for SetOnce<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.get().fmt(f)
    }
}

impl<T> Drop for SetOnce<T> {
    fn drop(&mut self) {
        if *self.state.get_mut() == FULL {
            // SAFETY: with `FULL` the value is there.
            unsafe { self.value.get_mut().assume_init_drop() };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::Arc;

    #[test]
    fn a_write_that_another_process_has_begun_holds_nobody_up() {
        let (cell, values) = (SetOnce::new(), [Arc::new(1), Arc::new(2)]);
        cell.state.store(writing() + 1, Release);
        for value in &values {
            assert_eq!(cell.get_or_make(|| Ok::<_, ()>(value.clone())), Ok(&values[0]));
            cell.set(value.clone());
        }
        drop(cell);
        assert_eq!(values.each_ref().map(Arc::strong_count), [1, 1]);
    }

    /// The closure of `os::Descriptor::open_aside` can run in such a task.
    #[test]
    #[cfg(target_os = "linux")]
    fn a_task_that_shares_the_memory_takes_no_write_over() {
        static CELL: SetOnce<u8> = SetOnce::new();
        extern "C" fn set(_: *mut libc::c_void) -> i32 {
            CELL.set(1);
            0
        }
        CELL.state.store(writing(), Release);
        let mut stack = vec![0_u128; 1 << 12];
        let (top, flags) = (stack.as_mut_ptr_range().end, libc::CLONE_VM | libc::CLONE_VFORK);
        // SAFETY: the stack is the task's alone, and `clone` returns only once that has left it.
        unsafe {
            let task = libc::clone(set, top.cast(), flags | libc::SIGCHLD, std::ptr::null_mut());
            assert_eq!(libc::waitpid(task, std::ptr::null_mut(), 0), task);
        }
        assert_eq!(CELL.get(), None);
    }
}
