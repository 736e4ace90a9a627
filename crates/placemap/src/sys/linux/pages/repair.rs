//! Finishing later what the kernel has refused, and what `fork` has cut short.

use super::notes::{self, UNFINISHED};
use super::{departure, frames, state, transition};
use crate::model::{Result, Span};
use crate::sys::linux::kernel::machine::page_size;
use crate::sys::linux::kernel::memory::{self, Contents};
use crate::sys::linux::kernel::{maps::Maps, spare};
use crate::sys::linux::ledger::claim::{self, Claim, Signals};
use crate::sys::linux::ledger::run::{Marks, Pages, Run, Shape};
use crate::sys::linux::ledger::runs;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Makes the kernel agree with the ledger about the claimed `span`.
#[inline]
pub fn ensure(claim: &Claim, span: Span) -> Result<()> {
    if UNFINISHED.is_empty() {
        Ok(())
    } else {
        claim.runs(span).try_for_each(|run| heal(claim, &run))
    }
}

fn heal(claim: &Claim, run: &Run) -> Result<()> {
    if !run.has(Marks::STALE) {
        return Ok(());
    }
    if run.allocation.shape == Shape::Placeholder {
        // SAFETY: the range is ours, and a placeholder has no contents.
        spare::retry(|| unsafe { Contents::RESERVED.map_over(run.span) })?;
    } else {
        transition::enforce(claim, run.span)?;
    }
    claim.update(run.span, |run| run.pages.marks -= Marks::STALE);
    Ok(())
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
    for mut pages in [resume..usize::MAX, 0..resume] {
        while let Some((page, end)) = UNFINISHED.take_next(&mut pages) {
            if finish(Span::new(page * page_size(), end as usize), page).is_none() {
                return RESUME.store(page + 1, Relaxed);
            }
        }
    }
}

fn finish(span: Span, page: usize) -> Option<()> {
    for run in runs::overlapping(span).filter(|run| run.has(Marks::ABANDONED)) {
        let claim = Claim::try_new(run.allocation.span, Signals::Blocked).ok()?;
        if claim.get(run.span.start) == Some(run) {
            // SAFETY: the claim is one whole allocation, whose owner has gone.
            unsafe { departure::free(claim) }.ok()?;
        }
    }
    let claim = Claim::try_new(span, Signals::Blocked).ok()?;
    for run in runs::overlapping(span) {
        let part = Span::new(run.span.start.max(span.start), run.span.end.min(span.end));
        heal(&claim, &Run { span: part, ..run }).ok().filter(|()| !run.has(Marks::ABANDONED))?;
    }
    UNFINISHED.update(page, |end| if end == span.end as u64 { 0 } else { end });
    Some(())
}

/// Frees the RAM of allocations that the kernel will not unmap yet, and unmaps them when it will.
///
/// # Safety
/// The claim is whole allocations, which nothing uses.
#[cold]
pub unsafe fn abandon(claim: Claim) {
    let span = claim.span();
    // SAFETY: the contents are given up. This needs no mapping, and if the kernel refuses even so,
    // the RAM goes with the range.
    unsafe { memory::drop_pages(span) }.unwrap_or(());
    if claim.get(span.start).is_some_and(|run| run.allocation.shape == Shape::Window) {
        // The lock fails only inside a call on frames, and signals are blocked there.
        frames::release_window(span, || Ok(())).unwrap_or(());
    }
    claim.update(span, |run| run.pages = Pages { protection: None, marks: Marks::ABANDONED });
    notes::add_unfinished(span);
}

/// In a forked child, settles each call that another thread was making, one way or the other.
pub fn after_fork() {
    claim::end_interrupted_calls(|span, was_emptying| {
        let Ok(claim) = Claim::try_new(span, Signals::Allowed) else { return };
        for run in runs::overlapping(span) {
            let (whole, part) = (
                run.allocation.span,
                Span::new(run.span.start.max(span.start), run.span.end.min(span.end)),
            );
            let is_whole = span.start <= whole.start && whole.end <= span.end;
            let mapped =
                is_whole.then(|| Maps::open().and_then(|maps| maps.at(part.start)).ok()).flatten();
            if mapped.is_some_and(|vma| vma.is_none_or(|vma| vma.inode == 0))
                && run.allocation.is_view()
            {
                // The thread may have given up the view's reference already.
                claim.update(whole, |run| run.allocation.attachment = None);
            }
            // SAFETY: the allocation is claimed, and the kernel has dropped it already; or the
            // parent was giving up the contents.
            unsafe {
                match mapped {
                    Some(None) => departure::forget(&claim, whole),
                    Some(Some(vma)) if vma.inode == 0 && run.allocation.is_view() => {
                        departure::leave_placeholder(&claim, whole)
                    }
                    _ if run.allocation.shape == Shape::Window => {}
                    _ if was_emptying && Contents::RESERVED.map_over(part).is_ok() => {
                        state::restore_preferences(&run.allocation, part);
                        claim.update(part, |run| run.pages = Pages::RESERVED);
                        notes::forget_contents(part);
                    }
                    _ => transition::mark_stale(&claim, part),
                }
            }
        }
    });
    catch_up();
}
