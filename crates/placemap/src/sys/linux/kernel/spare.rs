//! Mappings held in reserve, for undoing a change at `vm.max_map_count`.
//!
//! An undo returns to a state that the process has had, but the kernel wants more room on the way
//! than in that state. The reserve is one small range whose pages alternate in protection. Giving
//! them all the same protection frees [`PAIRS`] pairs of mappings, and needs no room itself.

use super::{machine::page_size, syscall::pointer};
use rustix::io::Errno;
use rustix::mm::{self, MapFlags, MprotectFlags, ProtFlags};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

const PAIRS: usize = 4;
/// Two more pairs are split only for a moment, to find out whether there is room.
const TRIAL: Range<usize> = PAIRS..PAIRS + 2;

static START: AtomicUsize = AtomicUsize::new(0);
static IS_FULL: AtomicBool = AtomicBool::new(false);

fn protect(pages: Range<usize>, flags: MprotectFlags) -> Result<(), Errno> {
    let start = Some(START.load(Relaxed)).filter(|&start| start != 0).ok_or(Errno::NOMEM)?;
    // SAFETY: the pages are in the reserve, which is never unmapped and holds nothing.
    unsafe {
        mm::mprotect(pointer(start + pages.start * page_size()), pages.len() * page_size(), flags)
    }
}

fn split(mut pairs: Range<usize>) -> Result<(), Errno> {
    pairs.try_for_each(|pair| protect(2 * pair + 1..2 * pair + 2, MprotectFlags::READ))
}

fn join(pairs: Range<usize>) -> bool {
    protect(2 * pairs.start + 1..2 * pairs.end, MprotectFlags::empty()).is_ok()
}

#[inline]
pub fn is_full() -> bool {
    IS_FULL.load(Relaxed)
}

/// Takes what the reserve lacks, if there is room.
#[cold]
pub fn refill() {
    if !is_full() {
        refill_now();
    }
}

/// A child that is forked within a [`retry`] does this too, since it would take the reserve for full.
#[cold]
pub fn refill_now() {
    let (len, flags) = ((2 * TRIAL.end + 1) * page_size(), MapFlags::PRIVATE | MapFlags::NORESERVE);
    // SAFETY: the kernel chooses free space, and only a mapping that nobody knows of is unmapped.
    unsafe {
        if START.load(Relaxed) == 0
            && let Ok(at) = mm::mmap_anonymous(pointer(0), len, ProtFlags::empty(), flags)
            && START.compare_exchange(0, at.expose_provenance(), Relaxed, Relaxed).is_err()
        {
            // If this fails, a few pages of address space stay taken.
            mm::munmap(at, len).unwrap_or(());
        }
    }
    IS_FULL.store(split(0..PAIRS).is_ok(), Relaxed);
}

/// Runs `undo`, and if that fails, once more with the reserve given up.
pub fn retry<T, E>(mut undo: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    undo().or_else(|error| {
        if !join(0..PAIRS) {
            return Err(error);
        }
        let result = undo();
        refill_now();
        result
    })
}

/// Whether the process has too many mappings to split one in three, and map another.
pub fn is_at_limit() -> bool {
    refill();
    let is_refused = split(TRIAL) == Err(Errno::NOMEM);
    join(TRIAL);
    is_refused
}
