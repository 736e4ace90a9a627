//! Views whose pages are committed in the section, possibly by another process.
//!
//! The section holds the truth. Views in this process follow a commit at once. Other processes
//! catch up when they query, protect or touch the page.

use super::book::{Allocation, Ledger, Pages, Run, Shared};
use super::engine::{Engine, page_number};
use super::{copy_on_write, machine::page_size, pages, section::Object};
use crate::model::{ErrorKind, PageProtection, Result, Span};

fn object_of(allocation: &Allocation) -> Result<Shared<Object>> {
    // SAFETY: every caller has the engine, and the allocation is in its ledger.
    allocation.object.map(|object| unsafe { object.share() }).ok_or(ErrorKind::InvalidHandle.into())
}

/// Opens the reserved pages in `rest` that the section has committed.
pub(super) fn refresh(ledger: &mut Ledger, allocation: &Allocation, mut rest: Span) -> Result<()> {
    let object = object_of(allocation)?;
    while let Some(run) = ledger.take_run(&mut rest) {
        if run.is_committed() {
            continue;
        }
        let (state, len) = object.stretch(allocation.offset_of(run.span.start), run.span.len())?;
        let span = Span::at(run.span.start, len);
        rest.start = span.end;
        if state != 0 {
            let next = |run: &Run| Pages { protection: Some(allocation.protection), ..run.pages };
            // SAFETY: the span is part of one run, and it only gains access.
            unsafe { pages::transition(ledger, span, next) }?;
        }
    }
    Ok(())
}

/// # Safety
/// `span` lies in the view, and no borrow needs an access that `protection` lacks.
pub(super) unsafe fn commit(
    engine: &mut Engine,
    allocation: &Allocation,
    span: Span,
    protection: PageProtection,
) -> Result<()> {
    let object = object_of(allocation)?;
    refresh(&mut engine.ledger, allocation, span)?;
    let fresh = engine.ledger.runs(span).filter(|run| !run.is_committed());
    let fresh: usize = fresh.map(|run| run.span.len()).sum();
    // A commit in the section cannot be undone, so it comes after all else that can fail.
    engine.ledger.prepare()?;
    let remaps = copy_on_write::needs_remapping(&engine.ledger, span, protection);
    let next = |run: &Run| match run.pages.protection {
        _ if !remaps => copy_on_write::next_state(run, protection),
        Some(_) => run.pages,
        None => Pages { protection: Some(allocation.protection), ..run.pages },
    };
    let offset = allocation.offset_of(span.start);
    // SAFETY: the caller vouches for the span and the borrows.
    unsafe {
        let opened = pages::apply(&engine.ledger, span, &next);
        let done = opened.and_then(|()| object.commit(&engine.ledger, offset, span.len(), fresh));
        done.inspect_err(|_| pages::roll_back(&engine.ledger, span))?;
        engine.ledger.update(span, |run| run.pages = next(run));
        if remaps {
            copy_on_write::protect_view(&mut engine.ledger, span, protection)?;
        }
    }
    let mut starts = 0..usize::MAX;
    while let Some((page, _)) = engine.reserved_views.take_next(&mut starts) {
        let Some(Run { allocation: view, .. }) = engine.ledger.get(page * page_size()) else {
            continue;
        };
        if object_of(&view).is_ok_and(|other| other.identity == object.identity) {
            // A file that grows commits every page up to its new end.
            let from = if object.is_file() { 0 } else { offset };
            let address = |offset: u64| {
                view.span.start + (offset.saturating_sub(view.offset) as usize).min(view.span.len())
            };
            // A view that cannot follow now does so when it is touched.
            _ = refresh(
                &mut engine.ledger,
                &view,
                Span::new(address(from), address(offset + span.len() as u64)),
            );
        }
    }
    Ok(())
}

/// Lists the view that starts at `address`, or takes it off the list.
pub(super) fn enlist(engine: &mut Engine, address: usize, listed: bool) -> Result<()> {
    if listed {
        engine.reserved_views.prepare([page_number(address)])?;
    }
    engine.reserved_views.set(page_number(address), listed.into());
    Ok(())
}
