//! A value that a forked child does not inherit.

use super::headroom;
use placemap::Result;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

static GENERATION: AtomicUsize = AtomicUsize::new(0);

/// It runs before other constructors, whose fork handlers may use files.
#[used]
#[unsafe(link_section = ".init_array.00101")]
static COUNT_FORKS: extern "C" fn() = {
    extern "C" fn count() {
        GENERATION.fetch_add(1, Relaxed);
    }
    extern "C" fn register() {
        // SAFETY: the handler is a function of this library, and goes if that is unloaded.
        unsafe { libc::pthread_atfork(None, None, Some(count)) };
    }
    register
};

/// A number that differs from that of each process from which this one was forked.
pub fn generation() -> usize {
    // This keeps the constructor in programs that link statically.
    std::hint::black_box(&COUNT_FORKS);
    GENERATION.load(Relaxed)
}

struct Stamped<T> {
    generation: usize,
    value: T,
}

/// It is empty in a forked child. The parent's value is neither used nor dropped there, since
/// another thread may have been changing it.
pub struct PerProcess<T: Send + Sync>(AtomicPtr<Stamped<T>>);

impl<T: Send + Sync> PerProcess<T> {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(std::ptr::null_mut()))
    }

    fn own(&self, stamped: *mut Stamped<T>) -> Option<&T> {
        // SAFETY: the pointer is null, or from a box that only the drop of `self` frees.
        let stamped = unsafe { stamped.as_ref() }?;
        (stamped.generation == generation()).then_some(&stamped.value)
    }

    pub fn get(&self) -> Option<&T> {
        self.own(self.0.load(Acquire))
    }

    /// Several threads may call `make`, and then all get the same one of its values.
    pub fn get_or_make(&self, make: impl Fn() -> Result<T>) -> Result<&T> {
        loop {
            let before = self.0.load(Acquire);
            if let Some(value) = self.own(before) {
                return Ok(value);
            }
            headroom::check()?;
            let made =
                Box::into_raw(Box::new(Stamped { generation: generation(), value: make()? }));
            if self.0.compare_exchange(before, made, AcqRel, Acquire).is_err() {
                // SAFETY: the box was made just now, and nobody else has seen it.
                drop(unsafe { Box::from_raw(made) });
            }
        }
    }
}

impl<T: Send + Sync> Drop for PerProcess<T> {
    fn drop(&mut self) {
        if self.get().is_some() {
            // SAFETY: the pointer is from a box, and no borrow of `self` is left.
            drop(unsafe { Box::from_raw(*self.0.get_mut()) });
        }
    }
}
