//! Decommit.

use super::{claims, notes, pledge, private, scatter, state, transition};
use crate::model::{Error, Result, Span};
use crate::sys::linux::kernel::memory::{self, Contents};
use crate::sys::linux::kernel::{probe, syscall::os_error};
use crate::sys::linux::ledger::run::{Marks, Pages, Shape, Traits};
use crate::sys::linux::ledger::{claim::Claim, runs};

/// With `whole`, `span` is the first page of an allocation, and all of that is decommitted.
///
/// # Safety
/// Nothing relies on the contents of the pages.
#[inline]
pub unsafe fn decommit(span: Span, whole: bool) -> Result<()> {
    let claim = if whole { private::claim_whole(span.start) } else { claims::range(span) }?;
    let allocation = private::find_to_free(&claim, span.start)?;
    let span = if whole { allocation.span } else { span };
    if span.end > allocation.span.end {
        return Err(Error::invalid("the range runs past its allocation").with_address(span.end));
    }
    if allocation.shape == Shape::Placeholder {
        return Ok(());
    }
    if allocation.shape == Shape::Window || allocation.has(Traits::LARGE) {
        return Err(Error::invalid("windows and large pages cannot be decommitted"));
    }
    // A decommit that makes no new run must work when there is no room for one.
    runs::prepare()
        .or_else(|error| if claim.runs(span).nth(2).is_some() { Ok(()) } else { Err(error) })?;
    if claim.span() == span {
        claim.begin_emptying();
    }
    // SAFETY: the range is claimed and in the ledger, and the caller gives its contents up.
    let marks = unsafe {
        if scatter::is_crowded() && scatter::punch(&claim, span) {
            Marks::MARKER
        } else if allocation.has(Traits::FAST_DECOMMIT) && empty_in_place(&claim, span) {
            Marks::empty()
        } else {
            // Above the mapping limit the kernel refuses every `mmap`, even one that would lower
            // the count.
            match Contents::RESERVED.map_over(span) {
                Ok(()) => state::restore_preferences(&allocation, span),
                Err(_) if empty_in_place(&claim, span) => {}
                Err(error) => return Err(error),
            }
            Marks::empty()
        }
    };
    claim.update(span, |run| {
        run.pages =
            Pages { protection: None, marks: marks | run.pages.marks & Marks::STAYS_WRITTEN }
    });
    notes::forget_contents(span);
    pledge::give_back(0);
    Ok(())
}

/// Decommits `span` without a new mapping, if it can. The kernel keeps its charge.
///
/// # Safety
/// The span is claimed, and nothing relies on the contents of the pages.
unsafe fn empty_in_place(claim: &Claim, span: Span) -> bool {
    if claim.runs(span).any(|run| run.has(Marks::LOCKED | Marks::MARKER | Marks::STRAY_MARKER))
        || !probe::can_drop_pages()
    {
        return false;
    }
    // SAFETY: the caller gives the contents up, and they go only once nothing else can fail.
    let emptied = unsafe {
        memory::protect(span, Contents::RESERVED.prot)
            .and_then(|()| memory::drop_pages(span).map_err(os_error))
    };
    emptied.inspect_err(|_| transition::restore(claim, span)).is_ok()
}
