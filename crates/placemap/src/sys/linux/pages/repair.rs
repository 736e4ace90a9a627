//! Finishing later what the kernel has refused.

use super::notes::{self, UNFINISHED, UNFINISHED_BLOCK};
use super::{departure, transition};
use crate::model::{Result, Span};
use crate::sys::linux::ledger::claim::{Claim, Claimed};
use crate::sys::linux::ledger::page::{Edit, Pages, Run};
use crate::sys::linux::ledger::{calls::Signals, change::Need, runs, slots::Wait};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Makes the kernel agree with the ledger about the claimed `span`.
#[inline(always)]
pub fn ensure(claim: &Claim, span: Span) -> Result<()> {
    if claim.any().contains(Pages::STALE) { heal(claim, span) } else { Ok(()) }
}

#[cold]
fn heal(claim: &Claim, span: Span) -> Result<()> {
    claim.runs(span).filter(|run| run.has(Pages::STALE)).try_for_each(|run| {
        transition::enforce(claim, run.span)?;
        claim.update(run.span, Edit::clear(Pages::STALE), Need::Relief)
    })
}

/// Does what is unfinished, as far as the first thing that still cannot be done. It never waits.
#[inline]
pub fn catch_up() {
    if !UNFINISHED.is_empty() {
        catch_up_now();
    }
}

#[cold]
fn catch_up_now() {
    /// It goes on behind the last failure, so that one lasting failure holds nothing else up.
    static RESUME: AtomicUsize = AtomicUsize::new(0);
    let resume = RESUME.load(Relaxed);
    for mut blocks in [resume..usize::MAX, 0..resume] {
        while let Some((block, end)) = UNFINISHED.take_next(&mut blocks) {
            let up_to = |end: u64| Span::new(block * UNFINISHED_BLOCK, end as usize);
            let unfinished = |span| runs::overlapping(span).filter(|it| it.has(Pages::UNFINISHED));
            if !unfinished(up_to(end)).all(|run| finish(&run)) {
                return RESUME.store(block + 1, Relaxed);
            }
            // It stays listed until now for a forked child. Another thread may have added to it.
            let span = up_to(UNFINISHED.update(block, |_| 0));
            if unfinished(span).next().is_some() {
                notes::add_unfinished(span);
            }
        }
    }
}

/// Tells whether it could.
fn finish(run: &Run) -> bool {
    if !run.has(Pages::ABANDONED) {
        let claim = Claim::take(run.span, Wait::Never, Signals::Blocked);
        return claim.is_ok_and(|claim| ensure(&claim, run.span).is_ok());
    }
    let Some(whole) = runs::guess_allocation(run.span.start) else { return false };
    let is_abandoned = |pages: &Claimed| {
        let first = pages.page(whole.start);
        first.is_some_and(|run| run.has(Pages::ABANDONED) && run.allocation().span == whole)
    };
    let claim = Claim::take_if(whole, Wait::Never, Signals::Blocked, is_abandoned);
    // SAFETY: the claim is one whole allocation, whose owner has gone.
    claim.is_ok_and(|claim| unsafe { departure::free(claim) }.is_ok())
}
