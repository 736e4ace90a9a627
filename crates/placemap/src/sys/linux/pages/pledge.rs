//! Room for the writes that the write-watch fallback has put off.
//!
//! An armed page is read-only, so `RLIMIT_DATA` and strict overcommit do not count it, and could
//! refuse it at its first write. An untouched writable mapping holds its place meanwhile.

use crate::model::{Result, Span};
use crate::sys::linux::kernel::memory::{self, Contents, READ_WRITE, Scratch};
use crate::sys::linux::kernel::{machine::page_size, proc, syscall::pointer};
use crate::sys::linux::ledger::{lock::Lock, runs};
use rustix::mm::{self, MapFlags, MremapFlags};
use rustix::process::{Resource, getrlimit};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

static LOCK: Lock = Lock::new();
/// The mapping is one page longer than what it holds, since it cannot be empty.
static START: AtomicUsize = AtomicUsize::new(0);
static HELD: AtomicUsize = AtomicUsize::new(0);
static IS_LIMITED: AtomicBool = AtomicBool::new(false);

fn resize(len: usize) -> Result<()> {
    let (_lock, page) = (LOCK.take()?, page_size());
    let contents = Contents {
        flags: MapFlags::PRIVATE | MapFlags::NORESERVE,
        ..Contents::private(READ_WRITE)
    };
    if START.load(Relaxed) == 0 {
        let seed =
            Scratch::anywhere(page, &contents).map_err(|errno| contents.error(errno, page))?;
        // `mlockall` would fill it.
        memory::unlock(seed.span()).map_err(|errno| contents.error(errno, 0))?;
        START.store(seed.keep().start, Relaxed);
    }
    let now = Span::at(START.load(Relaxed), HELD.load(Relaxed) + page);
    // SAFETY: the mapping is this module's, holds nothing, and changes only under the lock.
    let start =
        unsafe { mm::mremap(pointer(now.start), now.len(), len + page, MremapFlags::MAYMOVE) };
    START.store(start.map_err(|errno| contents.error(errno, len))?.addr(), Relaxed);
    HELD.store(len, Relaxed);
    Ok(())
}

/// Call this before `change` more bytes are deferred. Without a limit it holds a high-water mark,
/// so that arming and disarming cost nothing more.
pub fn adjust(change: isize) -> Result<()> {
    let wanted = runs::deferred().saturating_add_signed(change);
    if wanted > HELD.load(Relaxed) {
        let is_limited =
            getrlimit(Resource::Data).current.is_some() || proc::is_overcommit_strict(false);
        IS_LIMITED.store(is_limited, Relaxed);
        return resize(wanted).or_else(|error| if is_limited { Err(error) } else { Ok(()) });
    }
    if IS_LIMITED.load(Relaxed) {
        give_back(change);
    }
    Ok(())
}

/// Holds no more than is deferred after `change`, and tells whether that freed anything.
#[inline]
pub fn give_back(change: isize) -> bool {
    let wanted = runs::deferred().saturating_add_signed(change);
    wanted < HELD.load(Relaxed) && resize(wanted).is_ok()
}
