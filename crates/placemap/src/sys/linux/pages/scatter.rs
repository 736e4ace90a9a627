//! More runs of pages than the process may have mappings.
//!
//! Each run is normally one kernel mapping, and `vm.max_map_count` limits those. Once the ledger
//! is crowded, short reserved gaps between read-write pages become guard markers (Linux 6.13)
//! inside one read-write mapping. They fault like reserved pages, but cost page tables.

use super::transition::transition;
use crate::model::{PageProtection, Protection, Span};
use crate::sys::linux::kernel::memory::READ_WRITE;
use crate::sys::linux::kernel::{probe, proc};
use crate::sys::linux::ledger::calls::{self, Signals};
use crate::sys::linux::ledger::claim::{Claim, Claimed};
use crate::sys::linux::ledger::page::{Edit, Pages, Run};
use crate::sys::linux::ledger::{census::Census, change::Need, runs, slots::Wait};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// A gap this long touches two page tables at most.
const LONGEST_GAP: usize = 2 << 20;
/// No ledger with fewer runs is crowded.
const FEW: usize = 4096;

static IS_CROWDED: AtomicBool = AtomicBool::new(false);
/// The ledger's version at which the runs are counted again.
static NEXT_CENSUS: AtomicU64 = AtomicU64::new(FEW as u64);

#[inline]
pub fn is_crowded() -> bool {
    if calls::version() >= NEXT_CENSUS.load(Relaxed) {
        count_runs();
    }
    IS_CROWDED.load(Relaxed)
}

#[cold]
fn count_runs() {
    let runs = Census::take().runs;
    let limit = if runs > FEW { proc::mapping_limit() } else { 0 };
    IS_CROWDED.store(runs > FEW && runs > limit / 4 && probe::has_markers(), Relaxed);
    // A change adds two runs at most, so half of the limit is not passed unnoticed. And counting
    // stays a small part of the work.
    let changes = ((limit / 2).saturating_sub(runs) / 2).max(runs / 16).max(FEW);
    NEXT_CENSUS.store(calls::version() + changes as u64, Relaxed);
}

/// Whether `address` is in the same allocation as `run`, and mapped read-write.
fn is_open(run: &Run, address: usize) -> bool {
    runs::get(address)
        .is_some_and(|other| other.owner == run.owner && other.pages.prot() == READ_WRITE)
}

/// Before the claim is committed, joins it to read-write neighbours across short gaps.
pub fn bridge(claim: &Claim, protection: PageProtection) {
    let span = claim.span();
    let Some(run) = claim.runs(span).next() else { return };
    if protection != Protection::ReadWrite.into() || !run.pages.is_empty() || run.span != span {
        return;
    }
    let is_alike = |other: &Run| (other.owner, other.pages) == (run.owner, run.pages);
    let limit = Span::new(span.start.saturating_sub(LONGEST_GAP), span.end + LONGEST_GAP);
    let reserved = runs::around(span.start, limit, is_alike);
    let below = (Span::new(reserved.start, span.start), reserved.start - 1);
    let above = (Span::new(span.end, reserved.end), reserved.end);
    for (gap, beyond) in [below, above] {
        let is_unchanged =
            |pages: &Claimed| pages.runs(gap).next() == Some(Run { span: gap, ..run });
        if gap.len() > 0
            && is_open(&run, beyond)
            // The gap is not the caller's, so no signal may stop this thread while it has it.
            && let Ok(claim) = Claim::take_if(gap, Wait::Never, Signals::Blocked, is_unchanged)
        {
            // SAFETY: the gap is claimed and reserved, so it has no contents. No caller can tell
            // whether this has worked.
            _ = unsafe { transition(&claim, gap, Edit::set(Pages::MARKER), Need::Growth) };
        }
    }
}

/// Whether the claim is a short gap to be, and a new mapping would split a read-write one in three.
pub fn would_split(claim: &Claim) -> bool {
    let span = claim.span();
    let is_enclosed = |run: Run| is_open(&run, span.start - 1) && is_open(&run, span.end);
    span.len() <= LONGEST_GAP && claim.page(span.start).is_some_and(is_enclosed)
}
