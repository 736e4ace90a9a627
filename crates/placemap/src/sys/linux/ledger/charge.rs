//! The commit limit.
//!
//! By default the kernel refuses only a single request above RAM plus swap, and never counts
//! shared or read-only memory. Windows counts everything, so this keeps the process's total.

use super::page::{Edit, Pages};
use super::pool::Need;
use crate::model::{CommitLimit, Error, ErrorKind, Result};
use crate::sys::linux::kernel::cgroup;
use crate::sys::linux::kernel::machine::{self, Probed};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// The bytes of the charged pages, and of those that changes in progress will add.
pub static PAGES: Account = Account(AtomicUsize::new(0));
/// The sum of every [`Charge`].
pub static OTHERS: Account = Account(AtomicUsize::new(0));
/// The bytes that are [uncounted](Pages::are_uncounted), and those that changes in progress will add.
pub static UNCOUNTED: Account = Account(AtomicUsize::new(0));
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
    PAGES.total().wrapping_add(OTHERS.total())
}

/// Fails if `len` more bytes would pass the limit now.
pub fn check(len: usize) -> Result<()> {
    let fits = |limit: usize| total().saturating_add(len) <= limit;
    // Swap may have been added.
    if len == 0
        || fits(limit())
        || !IS_CHOSEN.load(Relaxed) && fits(LIMIT.refresh(cgroup::machine_total))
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

/// A sum of bytes.
pub struct Account(AtomicUsize);

impl Account {
    pub fn total(&self) -> usize {
        self.0.load(SeqCst)
    }

    /// Only a forked child does this, once it has counted anew.
    pub fn correct(&self, total: usize) {
        self.0.store(total, SeqCst);
    }

    #[inline]
    pub fn add(&self, change: isize) {
        if change != 0 {
            self.0.fetch_add(change as usize, SeqCst);
        }
    }

    /// Adds `len`, unless that would pass the limit.
    #[inline(always)]
    fn take(&self, len: usize) -> Result<()> {
        loop {
            // A request that can never fit must not make others fail meanwhile.
            if total().saturating_add(len) > limit() {
                check(len)?;
            }
            self.add(len as isize);
            if total() <= limit() {
                return Ok(());
            }
            self.add(-(len as isize));
        }
    }
}

/// What a change adds to the sums, in bytes.
#[derive(Clone, Copy, Default)]
pub struct Weight {
    /// To [`PAGES`].
    pub charged: isize,
    /// To [`UNCOUNTED`].
    pub uncounted: isize,
    /// To what a limit on data counts, in the pages or in their stand-in. That includes markers.
    pub room: isize,
    /// It arms pages to fault, which the program goes on taking for writable.
    pub arms: bool,
}

impl Weight {
    const TAKES_ROOM: Pages = Pages::CHARGED.union(Pages::MARKER);

    /// Whether `edit` could weigh anything, on pages that have no marks but `any`.
    #[inline(always)]
    pub(super) fn is_at_stake(any: Pages, edit: Edit) -> bool {
        (any | edit.on_pages(Pages::empty())).intersects(Self::TAKES_ROOM)
    }

    /// Counts `bytes` in that state, or with a negative number takes them off.
    #[inline(always)]
    pub(super) fn count(&mut self, pages: Pages, bytes: isize) {
        if pages.contains(Pages::CHARGED) {
            self.charged += bytes;
        }
        if pages.are_uncounted() {
            self.uncounted += bytes;
        }
        if pages.intersects(Self::TAKES_ROOM) {
            self.room += bytes;
        }
    }

    /// A charge is taken before the change, and returned only after it.
    #[inline(always)]
    pub(super) fn begin(self, need: Need) -> Result<()> {
        match need {
            _ if self.charged <= 0 => {}
            Need::Growth => PAGES.take(self.charged as usize)?,
            Need::Relief => PAGES.add(self.charged),
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn publish(self) {
        PAGES.add(self.charged.min(0));
    }

    pub(super) fn cancel(self) {
        PAGES.add(-self.charged.max(0));
    }
}

/// Committed bytes of a section or of frames, returned when dropped. It never lies on a stack,
/// where a forked child would not find it.
#[derive(Debug)]
pub struct Charge(AtomicUsize);

impl Charge {
    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub fn grow(&self, len: usize) -> Result<()> {
        if len != 0 {
            OTHERS.take(len)?;
            self.0.fetch_add(len, Relaxed);
        }
        Ok(())
    }

    /// Returns `len` bytes, or all that it has.
    pub fn shrink(&self, len: usize) {
        let take_off = |sum: &AtomicUsize, len: usize| {
            let before = sum.fetch_update(SeqCst, SeqCst, |sum| Some(sum.saturating_sub(len)));
            before.map_or(0, |before| before.min(len))
        };
        take_off(&OTHERS.0, take_off(&self.0, len));
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.shrink(usize::MAX);
    }
}
