//! Changing the state of pages: first in the kernel, then in the ledger.
//!
//! The kernel can fail half way through a range, and can then refuse the undo. An undo is tried
//! again with the spare mappings given up. If it still fails, the ledger keeps the old state and
//! marks it stale: such pages are never lent, and each later call tries once more.

use super::{notes, pledge};
use crate::model::{PageProtection, Result, Span};
use crate::sys::linux::kernel::memory::{self, Contents};
use crate::sys::linux::kernel::spare;
use crate::sys::linux::ledger::run::{Marks, Pages, Run, Shape, Traits};
use crate::sys::linux::ledger::{claim::Claim, runs};
use rustix::io::Errno;

/// Gives each run in `span` the state that `next` chooses. On failure all are as they were.
///
/// # Safety
/// The span is claimed and has no gap, and no borrow needs an access that the new states lack.
#[inline]
pub unsafe fn transition(claim: &Claim, span: Span, next: impl Fn(&Run) -> Pages) -> Result<()> {
    // SAFETY: the span is claimed and has no gap, and each borrow keeps its access.
    unsafe { transition_with(claim, span, next, || Ok(())) }
}

/// The run of private memory that holds all of `span`, if a change to its protection needs one
/// system call and nothing else. Most changes are such.
#[inline(always)]
pub fn plain_run(claim: &Claim, span: Span) -> Option<Run> {
    claim.sole_run(span).filter(|run| {
        run.allocation.shape == Shape::Private
            && !run.allocation.has(Traits::WATCHED | Traits::LARGE)
            && !run.has(Marks::STALE | Marks::MARKER | Marks::STRAY_MARKER)
    })
}

/// [`transition`] for a [`plain_run`].
///
/// # Safety
/// No borrow needs an access that `protection` lacks.
#[inline(always)]
pub unsafe fn protect_plain(claim: &Claim, run: Run, protection: PageProtection) -> Result<()> {
    runs::prepare()?;
    let new = run.with(run.pages.protected(protection, &run.allocation));
    // SAFETY: each borrow keeps its access, as the caller promises.
    unsafe { memory::protect(run.span, new.prot()) }.inspect_err(|_| restore(claim, run.span))?;
    claim.set(new);
    Ok(())
}

/// Like [`transition`], with a last step that cannot be undone.
///
/// # Safety
/// The span is claimed and has no gap, and no borrow needs an access that the new states lack.
#[inline]
pub unsafe fn transition_with(
    claim: &Claim,
    span: Span,
    next: impl Fn(&Run) -> Pages,
    finish: impl FnOnce() -> Result<()>,
) -> Result<()> {
    runs::prepare()?;
    let mut deferred = 0;
    if claim.get(span.start).is_some_and(|run| run.allocation.has(Traits::WATCHED_BY_FAULTS)) {
        deferred = claim
            .runs(span)
            .map(|run| run.with(next(&run)).deferred() as isize - run.deferred() as isize)
            .sum();
        pledge::adjust(deferred)?;
    }
    // SAFETY: the new states leave each borrow its access, as the caller promises.
    let change = || unsafe { apply(claim, span, &next, false) };
    let changed = change().or_else(|error| {
        if deferred < 0 && pledge::give_back(deferred) { change() } else { Err(error) }
    });
    changed.and_then(|()| finish()).inspect_err(|_| restore(claim, span))?;
    claim.update(span, |run| run.pages = next(run).without(Marks::STALE));
    Ok(())
}

/// Gives the kernel the advice that `run` needs. An emulator may know none.
pub fn advise(run: &Run) -> Result<()> {
    match run.advice().map(|advice| memory::hint(run.span, advice)) {
        // This call has its own code for the mapping limit.
        Some(Err(Errno::AGAIN | Errno::NOMEM)) => Err(Contents::RESERVED.error(Errno::NOMEM, 0)),
        _ => Ok(()),
    }
}

/// Makes one system call for each stretch that needs one kernel protection. With `anew` it does
/// not trust the advice that the kernel has.
///
/// # Safety
/// No borrow needs an access that the new states lack.
#[inline]
unsafe fn apply(
    claim: &Claim,
    span: Span,
    next: &impl Fn(&Run) -> Pages,
    anew: bool,
) -> Result<()> {
    // SAFETY: `prot` is that of the new states in `part`.
    let protect = |part, prot| unsafe { memory::protect(part, prot) };
    let mut pending = None;
    for run in claim.runs(span) {
        let new = run.with(next(&run));
        if anew || new.pages.protection != run.pages.protection || run.has(Marks::STALE) {
            advise(&new)?;
        }
        match pending {
            Some((_, same)) if same == new.prot() => continue,
            Some((start, other)) => protect(Span::new(start, run.span.start), other)?,
            None => {}
        }
        pending = Some((run.span.start, new.prot()));
    }
    pending.map_or(Ok(()), |(start, prot)| protect(Span::new(start, span.end), prot))
}

/// Gives the kernel the protections that the ledger has.
pub fn enforce(claim: &Claim, span: Span) -> Result<()> {
    // SAFETY: these are the protections that every user of the pages expects.
    spare::retry(|| unsafe { apply(claim, span, &|run| run.pages, true) })
}

/// Undoes a change that has not reached the ledger.
#[cold]
pub fn restore(claim: &Claim, span: Span) {
    if enforce(claim, span).is_err() {
        mark_stale(claim, span);
    }
    // If there is no room for the pledge now, there was none for these pages before.
    pledge::adjust(0).unwrap_or(());
}

pub fn mark_stale(claim: &Claim, span: Span) {
    claim.update(span, |run| run.pages.marks |= Marks::STALE);
    notes::add_unfinished(span);
}
