//! Room for the writes that the write-watch fallback has put off.
//!
//! An armed page is read-only, so `RLIMIT_DATA` and strict overcommit do not count it, and could
//! refuse it at its first write. An untouched writable mapping holds its place meanwhile.

use crate::model::Result;
use crate::sys::linux::kernel::memory::{self, Contents, READ_WRITE, Scratch};
use crate::sys::linux::kernel::{machine::page_size, proc, syscall::pointer};
use crate::sys::linux::ledger::{charge::DEFERRED, lock::Lock};
use rustix::mm::{self, MapFlags, MremapFlags};
use rustix::process::{Resource, getrlimit};
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

static LOCK: Lock = Lock::new();
/// 0, or the start of a mapping of at least `HELD` bytes and a page, since it cannot be empty.
static START: AtomicUsize = AtomicUsize::new(0);
static HELD: AtomicUsize = AtomicUsize::new(0);
static IS_LIMITED: AtomicBool = AtomicBool::new(false);

/// Makes the mapping as long as what is deferred.
fn resize() -> Result<()> {
    let (_lock, page, len) = (LOCK.take()?, page_size(), DEFERRED.total());
    let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
    let contents = Contents { flags, ..Contents::private(READ_WRITE) };
    if START.load(Relaxed) == 0 {
        let seed =
            Scratch::anywhere(page, &contents).map_err(|errno| contents.error(errno, page))?;
        // `mlockall` would fill it.
        memory::unlock(seed.span()).map_err(|errno| contents.error(errno, 0))?;
        HELD.store(0, Relaxed);
        START.store(seed.keep().start, Relaxed);
    }
    // A child that is forked meanwhile cannot know where the mapping is, and makes another.
    let (start, held) = (START.swap(0, Relaxed), HELD.load(Relaxed));
    // SAFETY: the mapping is this module's, holds nothing, and changes only under the lock.
    let moved =
        unsafe { mm::mremap(pointer(start), held + page, len + page, MremapFlags::MAYMOVE) };
    HELD.store(if moved.is_ok() { len } else { held }, Relaxed);
    START.store(moved.map_or(start, |start| start.addr()), Release);
    moved.map(drop).map_err(|errno| contents.error(errno, len))
}

/// Holds room for all that is deferred. Without a limit it keeps a high-water mark, so that arming
/// and disarming cost nothing more.
pub fn hold() -> Result<()> {
    if DEFERRED.total() > HELD.load(Relaxed) {
        let is_limited =
            getrlimit(Resource::Data).current.is_some() || proc::is_overcommit_strict(false);
        IS_LIMITED.store(is_limited, Relaxed);
        return resize().or_else(|error| if is_limited { Err(error) } else { Ok(()) });
    }
    if IS_LIMITED.load(Relaxed) {
        trim();
    }
    Ok(())
}

/// Holds no more than is deferred, and tells whether that freed anything.
#[inline]
pub fn trim() -> bool {
    DEFERRED.total() < HELD.load(Relaxed) && resize().is_ok()
}

/// Makes the system calls of a change that has begun, and that defers that many more `bytes`.
pub fn around(bytes: isize, apply: &dyn Fn() -> Result<()>) -> Result<()> {
    let held = hold();
    if bytes > 0 {
        return held.and_then(|()| apply());
    }
    apply().or_else(|error| if trim() { apply() } else { Err(error) })
}
