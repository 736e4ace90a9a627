//! A value that a forked child does not inherit.

use super::headroom;
use placemap::Result;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

static GENERATION: AtomicUsize = AtomicUsize::new(0);
static FORKS_BEGUN: AtomicUsize = AtomicUsize::new(0);
static FORKS_ENDED: AtomicUsize = AtomicUsize::new(0);

/// It runs before other constructors, whose fork handlers may use files.
#[used]
#[unsafe(link_section = ".init_array.00101")]
static COUNT_FORKS: extern "C" fn() = {
    extern "C" fn prepare() {
        FORKS_BEGUN.fetch_add(1, SeqCst);
    }
    extern "C" fn in_parent() {
        FORKS_ENDED.fetch_add(1, SeqCst);
    }
    extern "C" fn in_child() {
        GENERATION.fetch_add(1, Relaxed);
        FORKS_ENDED.store(FORKS_BEGUN.load(SeqCst), SeqCst);
    }
    extern "C" fn register() {
        // SAFETY: the handlers are functions of this library, and go if that is unloaded.
        unsafe { libc::pthread_atfork(Some(prepare), Some(in_parent), Some(in_child)) };
    }
    register
};

/// A number that differs from that of each process from which this one was forked.
pub fn generation() -> usize {
    // This keeps the constructor in programs that link statically.
    std::hint::black_box(&COUNT_FORKS);
    GENERATION.load(Relaxed)
}

/// Runs `make` again while another thread forks meanwhile, so that no child has a part of the result.
/// It gives up in the end, since this thread may be inside a `fork` itself.
pub fn apart_from_forks<T>(make: impl Fn() -> Result<T>) -> Result<T> {
    for _ in 0..100 {
        let ended = FORKS_ENDED.load(SeqCst);
        if FORKS_BEGUN.load(SeqCst) == ended {
            let made = make()?;
            if FORKS_BEGUN.load(SeqCst) == ended {
                return Ok(made);
            }
        }
        std::thread::sleep(std::time::Duration::from_micros(100));
    }
    make()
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
