//! Room for committed pages that cannot be written now: guard, no-access and read-only pages, and
//! those that the write-watch fallback has armed.
//!
//! `RLIMIT_DATA` and strict overcommit do not count those, and could refuse them once they are
//! opened. An untouched writable mapping holds their place meanwhile.

use crate::model::{Error, ErrorKind, GRANULARITY, Result, Span, align_down};
use crate::sys::linux::kernel::memory::{self, Contents, Hint, READ_WRITE, Scratch};
use crate::sys::linux::kernel::{machine, machine::page_size, proc, syscall::pointer};
use crate::sys::linux::ledger::{charge::DEFERRED, lock::Lock};
use rustix::mm::{self, MapFlags, MremapFlags};
use rustix::process::{Resource, getrlimit};
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

static LOCK: Lock = Lock::new();
/// 0, or the start of a mapping of `HELD` bytes.
static START: AtomicUsize = AtomicUsize::new(0);
static HELD: AtomicUsize = AtomicUsize::new(0);
/// The room is scarce, so it holds just what is needed.
static IS_EXACT: AtomicBool = AtomicBool::new(false);

/// Otherwise it takes this much more, and keeps a few times that, so that most calls leave it alone.
const SLACK: usize = 1 << 20;

fn seed(contents: &Contents) -> Result<Span> {
    // Here it can grow in place, and takes no hole that the program has found.
    let address = align_down(machine::stack_top() / 64 * 63, GRANULARITY);
    let seed = Scratch::near(address, page_size(), contents);
    let seed = seed.map_err(|errno| contents.error(errno, page_size()))?;
    memory::suggest(seed.span(), Hint::NoDump);
    Ok(seed.keep())
}

/// Makes the mapping as long as what is deferred, and any slack.
#[cold]
fn resize() -> Result<()> {
    let _lock = LOCK.take()?;
    let len = DEFERRED.total() + if IS_EXACT.load(Relaxed) { 0 } else { SLACK };
    let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
    let contents = Contents { flags, ..Contents::private(READ_WRITE) };
    // A child that is forked meanwhile cannot know where the mapping is, and makes another.
    let mut mapping = Span::at(START.swap(0, Relaxed), HELD.swap(0, Relaxed));
    if mapping.start == 0 {
        if len == 0 {
            return Ok(());
        }
        mapping = seed(&contents)?;
    }
    // SAFETY: the mapping is this module's, holds nothing, and changes only under the lock.
    let moved = unsafe {
        // `mlockall` fills it. If that cannot be undone, it takes RAM.
        if memory::is_locked(mapping.start) {
            _ = memory::unlock(mapping).and_then(|()| memory::drop_pages(mapping));
        }
        match len {
            0 => mm::munmap(pointer(mapping.start), mapping.len()).map(|()| pointer(0)),
            _ => mm::mremap(pointer(mapping.start), mapping.len(), len, MremapFlags::MAYMOVE),
        }
    };
    let now = moved.map_or(mapping, |start| Span::at(start.addr(), len));
    START.store(now.start, Release);
    HELD.store(now.len(), Release);
    moved.map(drop).map_err(|errno| contents.error(errno, len))
}

/// Takes the first slack, so that a program's first change of protection is as quick as the next.
#[cold]
pub fn prepare() {
    static IS_PREPARED: AtomicBool = AtomicBool::new(false);
    if !IS_PREPARED.swap(true, Relaxed) {
        // Whoever needs the room asks again.
        _ = grow();
    }
}

/// Holds room for all that is deferred. It fails only if a limit would refuse those pages.
#[inline]
pub fn hold() -> Result<()> {
    if DEFERRED.total() > HELD.load(Relaxed) {
        return grow();
    }
    trim();
    Ok(())
}

#[cold]
fn grow() -> Result<()> {
    IS_EXACT.store(getrlimit(Resource::Data).current.is_some(), Relaxed);
    if IS_EXACT.load(Relaxed) || proc::is_overcommit_strict(false) {
        return resize();
    }
    // The program may set a limit later. That is not worth address space of which it has little.
    if getrlimit(Resource::As).current.is_none() {
        _ = resize();
    }
    Ok(())
}

/// Holds little more than is deferred, and tells whether that freed anything.
#[inline]
pub fn trim() -> bool {
    let spare = HELD.load(Relaxed).saturating_sub(DEFERRED.total());
    spare > if IS_EXACT.load(Relaxed) { 0 } else { 4 * SLACK } && resize().is_ok()
}

/// Frees all the slack, if that may be what a limit has refused for. Otherwise it gives `error` back.
#[cold]
pub fn give_way(error: Error) -> Result<()> {
    if error.kind() == ErrorKind::CommitLimit && HELD.load(Relaxed) > DEFERRED.total() {
        IS_EXACT.store(true, Relaxed);
        if trim() {
            return Ok(());
        }
    }
    Err(error)
}
