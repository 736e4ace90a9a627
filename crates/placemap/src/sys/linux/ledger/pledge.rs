//! Room for committed pages that cannot be written now: guard, no-access and read-only pages, and
//! those that the write-watch fallback has armed.
//!
//! `RLIMIT_DATA` and strict overcommit do not count those, and could refuse them once they are
//! opened. So a [`Standin`] holds their place meanwhile.

use super::charge::{CLOSED, DEFERRED};
use super::lock::Lock;
use crate::model::{Error, ErrorKind, Result};
use crate::sys::linux::kernel::{proc, standin::Standin};
use rustix::process::{Resource, getrlimit};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// Unless a limit makes room scarce, it provides for this much more, and keeps a few times that. So
/// most calls leave it alone.
const SLACK: usize = 1 << 20;

/// A limit that comes later counts the stand-in too, and must leave the program room beside it.
const MOST_UNASKED: usize = 128 << 20;
/// Pages are watched by faults. The program takes those for writable, so all are provided for.
pub static HAS_WATCH: AtomicBool = AtomicBool::new(false);

static LOCK: Lock = Lock::new();
/// It changes only under the lock.
pub static STANDIN: Standin = Standin::new();
/// The sums that the last adjustment has provided for.
static FOR_DEFERRED: AtomicUsize = AtomicUsize::new(0);
static FOR_CLOSED: AtomicUsize = AtomicUsize::new(0);
/// That adjustment found a limit on data.
static IS_EXACT: AtomicBool = AtomicBool::new(false);

/// A limit on data that is no lower than that on address space is never reached.
fn is_data_limited() -> bool {
    let limit = |resource| getrlimit(resource).current.unwrap_or(u64::MAX);
    getrlimit(Resource::Data).current.is_some_and(|data| data < limit(Resource::As))
}

/// Makes the stand-in as long as the limits ask for now. It fails only if one would refuse the pages.
#[cold]
fn adjust() -> Result<()> {
    let (_lock, is_exact) = (LOCK.take()?, is_data_limited());
    let slack = if is_exact { 0 } else { SLACK };
    let deferred = DEFERRED.total() + slack;
    // What is provided stays while it suffices, so that a refused call on other pages changes nothing.
    let closed = match (CLOSED.total(), FOR_CLOSED.load(Relaxed)) {
        (needed, provided) if (needed..=needed + 4 * slack).contains(&provided) => provided,
        (0, _) => 0,
        (needed, _) => needed + slack,
    };
    IS_EXACT.store(is_exact, Relaxed);
    if is_exact || proc::is_overcommit_strict(false) {
        // SAFETY: this has the lock.
        unsafe { STANDIN.resize(deferred) }?;
    } else {
        // The program may set a limit later, and closed pages are of no use unless they can be
        // opened. That is not worth address space of which it has little.
        let is_cramped = getrlimit(Resource::As).current.is_some();
        let len = if HAS_WATCH.load(Relaxed) { closed } else { closed.min(MOST_UNASKED) };
        // SAFETY: this has the lock.
        _ = unsafe { STANDIN.resize(if is_cramped { 0 } else { len }) };
    }
    FOR_DEFERRED.store(deferred, Relaxed);
    FOR_CLOSED.store(closed, Relaxed);
    Ok(())
}

/// Provides the first slack, so that a program's first change of protection is as quick as the next.
#[cold]
pub fn prepare() {
    static IS_PREPARED: AtomicBool = AtomicBool::new(false);
    if !IS_PREPARED.swap(true, Relaxed) {
        // Whoever needs the room asks again.
        _ = adjust();
    }
}

/// Holds room for all that is deferred. It fails only if a limit would refuse those pages.
#[inline]
pub fn hold() -> Result<()> {
    if DEFERRED.total() > FOR_DEFERRED.load(Relaxed) || CLOSED.total() > FOR_CLOSED.load(Relaxed) {
        return adjust();
    }
    trim();
    Ok(())
}

/// Like [`hold`], for pages that are being committed. It notices a limit that is new.
#[cold]
pub fn hold_for_commit() -> Result<()> {
    if !IS_EXACT.load(Relaxed) && is_data_limited() { adjust() } else { hold() }
}

/// Holds little more than is needed.
#[inline]
pub fn trim() {
    let most = if IS_EXACT.load(Relaxed) { 0 } else { 4 * SLACK };
    if FOR_DEFERRED.load(Relaxed) > DEFERRED.total() + most
        || FOR_CLOSED.load(Relaxed) > CLOSED.total() + most
    {
        // What is not given back now is tried again.
        _ = adjust();
    }
}

/// Makes way for pages that a limit has refused, of which `opened` bytes were deferred. It gives
/// `error` back if that cannot help.
#[cold]
pub fn give_way(error: Error, opened: usize) -> Result<()> {
    if error.kind() != ErrorKind::CommitLimit {
        return Err(error);
    }
    // A limit that has come later may be too low for all the pages. Those that are opened go first.
    if adjust().is_err() {
        let _lock = LOCK.take()?;
        // SAFETY: this has the lock.
        unsafe { STANDIN.resize(STANDIN.span().len().saturating_sub(opened)) }.or(Err(error))?;
    }
    Ok(())
}

/// In a forked child, takes over the stand-in that another thread was changing.
pub fn recover() {
    if STANDIN.recover() {
        // Whoever needs the room asks again.
        _ = adjust();
    }
}

/// Lends the room of `len` uncounted bytes to `work`, which opens them only for a moment.
pub fn lend<T>(len: usize, work: impl FnOnce() -> T) -> T {
    DEFERRED.add(-(len as isize));
    trim();
    let result = work();
    DEFERRED.add(len as isize);
    // It fails only if another thread has taken that room.
    _ = hold();
    result
}
