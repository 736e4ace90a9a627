//! The shape of this process's address space.

use crate::model::{GRANULARITY, Span, SystemInfo, align_up};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A number that is probed on first use. Racing threads each probe it, so unlike `OnceLock` it
/// cannot be left half done by `fork`, or block inside a fault handler.
pub struct Probed(AtomicUsize);

impl Probed {
    /// A probe that gives this is tried again next time.
    pub const UNKNOWN: usize = usize::MAX;

    pub const fn new() -> Self {
        Self(AtomicUsize::new(Self::UNKNOWN))
    }

    #[inline]
    pub fn get(&self, probe: impl FnOnce() -> usize) -> usize {
        match self.0.load(Relaxed) {
            Self::UNKNOWN => self.refresh(probe),
            known => known,
        }
    }

    #[cold]
    pub fn refresh(&self, probe: impl FnOnce() -> usize) -> usize {
        let value = probe();
        self.0.store(value, Relaxed);
        value
    }
}

static FORKS: AtomicUsize = AtomicUsize::new(0);

/// A number that differs from that of every ancestor by `fork`.
#[inline]
pub fn generation() -> usize {
    FORKS.load(Relaxed)
}

pub fn note_fork() {
    FORKS.fetch_add(1, Relaxed);
}

pub fn auxiliary(key: libc::c_ulong) -> usize {
    // SAFETY: `getauxval` accepts any key, and only reads what the loader saved.
    unsafe { libc::getauxval(key) as usize }
}

#[inline]
pub fn page_size() -> usize {
    static PAGE_SIZE: Probed = Probed::new();
    PAGE_SIZE.get(|| auxiliary(libc::AT_PAGESZ))
}

/// The kernel stores the program's name at the very top of the main stack.
#[inline]
pub fn stack_top() -> usize {
    static STACK_TOP: Probed = Probed::new();
    STACK_TOP.get(|| align_up(auxiliary(libc::AT_EXECFN) + 1, page_size()))
}

#[inline]
pub fn system() -> SystemInfo {
    static END: Probed = Probed::new();
    let end = END.get(|| {
        // The width of addresses is a kernel option on AArch64, and the stack lies near the end.
        let bits = if cfg!(target_arch = "x86_64") { 47 } else { stack_top().ilog2() + 1 };
        // Unless it is asked, the kernel too stays within 48 bits.
        (1 << bits.min(48)) - GRANULARITY
    });
    SystemInfo::new(page_size(), end - 1, end.max(stack_top()))
}

/// A variable that is set and not empty. Set-user-id programs ignore their environment.
pub fn environment(name: &std::ffi::CStr) -> Option<&'static std::ffi::CStr> {
    if auxiliary(libc::AT_SECURE) != 0 {
        return None;
    }
    // SAFETY: `getenv` gives null or a C string, which lasts unless the program changes its
    // environment while other threads run, and that is already undefined.
    let value =
        unsafe { libc::getenv(name.as_ptr()).as_ref().map(|text| std::ffi::CStr::from_ptr(text)) };
    value.filter(|text| !text.is_empty())
}

pub fn page_number(address: usize) -> usize {
    address >> page_size().trailing_zeros()
}

pub fn page_numbers(span: Span) -> std::ops::Range<usize> {
    page_number(span.start)..page_number(span.end)
}

/// Spinning can help only if another thread can run meanwhile.
pub fn has_several_processors() -> bool {
    static COUNT: Probed = Probed::new();
    COUNT.get(|| rustix::thread::sched_getaffinity(None).map_or(1, |set| set.count() as usize)) > 1
}

/// The time of `CLOCK_MONOTONIC`.
pub fn uptime() -> std::time::Duration {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it fills the local, and every kernel has this clock.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now) };
    std::time::Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}

/// Sleeps for up to 100 µs. Unlike the C library's sleep, it lets no cancellation end the thread.
pub fn nap() {
    // A signal only makes it shorter.
    _ = rustix::thread::nanosleep(&rustix::thread::Timespec { tv_sec: 0, tv_nsec: 100_000 });
}
