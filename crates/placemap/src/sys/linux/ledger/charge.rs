//! The commit limit.
//!
//! By default the kernel refuses only a single request above RAM plus swap, and never counts
//! shared or read-only memory. Windows counts everything, so this keeps the process's total.

use crate::model::{CommitLimit, Error, ErrorKind, Result};
use crate::sys::linux::kernel::cgroup;
use crate::sys::linux::kernel::machine::{self, Probed};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

static TOTAL: AtomicUsize = AtomicUsize::new(0);
static LIMIT: Probed = Probed::new();
/// The limit is not the machine's.
static IS_CHOSEN: AtomicBool = AtomicBool::new(false);

/// What `PLACEMAP_COMMIT_LIMIT` asks for.
pub fn setting() -> Result<CommitLimit> {
    let text = machine::environment(c"PLACEMAP_COMMIT_LIMIT");
    text.map_or(Ok(CommitLimit::Machine), |text| text.to_str().unwrap_or("?").parse())
}

fn measure(limit: CommitLimit) -> usize {
    IS_CHOSEN.store(limit != CommitLimit::Machine, Relaxed);
    match limit {
        CommitLimit::Bytes(bytes) => bytes.min(isize::MAX as usize),
        CommitLimit::Machine => cgroup::machine_total(),
        CommitLimit::Cgroup => {
            let ram = cgroup::ram();
            let room = ram.available + ram.free_swap;
            // Page tables, stacks and the C heap are charged to the group too.
            let margin = room / 64 + (2 << 20);
            ram.group.map_or_else(cgroup::machine_total, |_| room.saturating_sub(margin))
        }
    }
}

pub fn set_limit(limit: CommitLimit) {
    LIMIT.refresh(|| measure(limit));
}

/// A setting that cannot be read was reported at start-up, and leaves the default.
#[inline]
pub fn limit() -> usize {
    LIMIT.get(|| measure(setting().unwrap_or(CommitLimit::Machine)))
}

pub fn total() -> usize {
    TOTAL.load(Relaxed)
}

/// Charges `len` bytes, unless that would pass the limit.
#[inline]
pub fn take(len: usize) -> Result<()> {
    let within = |limit: usize| {
        let add = |total: usize| total.checked_add(len).filter(|&total| total <= limit);
        TOTAL.fetch_update(Relaxed, Relaxed, add).is_ok()
    };
    // Swap may have been added.
    if len == 0
        || within(limit())
        || !IS_CHOSEN.load(Relaxed) && within(LIMIT.refresh(cgroup::machine_total))
    {
        return Ok(());
    }
    let why = "that would pass the commit limit that this process has set; commit less or raise it";
    let error = if IS_CHOSEN.load(Relaxed) {
        Error::new(ErrorKind::CommitLimit, why)
    } else {
        ErrorKind::CommitLimit.into()
    };
    Err(error.beyond(len as u64, limit().saturating_sub(total()) as u64))
}

/// Records a change that has happened.
#[inline]
pub fn adjust(change: isize) {
    if change != 0 {
        TOTAL.fetch_add(change as usize, Relaxed);
    }
}

/// Committed bytes outside the runs, returned when dropped.
#[derive(Debug)]
pub struct Charge(AtomicUsize);

impl Charge {
    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    pub fn of(len: usize) -> Result<Self> {
        take(len).map(|()| Self(AtomicUsize::new(len)))
    }

    pub fn absorb(&self, other: Self) {
        self.0.fetch_add(other.0.swap(0, Relaxed), Relaxed);
    }

    /// Returns `len` bytes, or all that it has.
    pub fn shrink(&self, len: usize) {
        let before = self.0.fetch_update(Relaxed, Relaxed, |own| Some(own.saturating_sub(len)));
        adjust(-(before.unwrap_or(0).min(len) as isize));
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.shrink(usize::MAX);
    }
}
