//! Describing the pages at an address.

use super::book::{Ledger, Run, Shape, Traits};
use super::{copy_on_write, engine, foreign, reserved_view};
use crate::model::{Info, Kind, Result, Span, State};

/// `address` is the start of a page.
#[inline(always)]
pub(super) fn query(address: usize) -> Result<Info> {
    let engine = engine::read();
    match engine.ledger.get(address) {
        Some(run) if !run.allocation.traits.contains(Traits::RESERVED_VIEW) => {
            describe(&engine.ledger, run, address)
        }
        _ => {
            drop(engine);
            query_slowly(address)
        }
    }
}

/// Asks the kernel too. It takes the lock as a writer, since writers spin while readers stay.
#[cold]
fn query_slowly(address: usize) -> Result<Info> {
    let ledger = &mut engine::write().ledger;
    if let Some(Run { allocation, .. }) = ledger.get(address)
        && allocation.traits.contains(Traits::RESERVED_VIEW)
    {
        reserved_view::refresh(ledger, &allocation, Span::new(address, allocation.span.end))?;
    }
    match ledger.get(address) {
        Some(run) => describe(ledger, run, address),
        None => foreign::query(ledger, address),
    }
}

#[inline(always)]
fn describe(ledger: &Ledger, mut run: Run, address: usize) -> Result<Info> {
    let allocation = run.allocation;
    run.span.start = address;
    let (protection, mut end) = copy_on_write::visible(&run)?;
    // Runs that differ only in what a query does not show are one region.
    while end == run.span.end && end < allocation.span.end {
        let Some(next) = ledger.get(end) else { break };
        let (next_protection, next_end) = copy_on_write::visible(&next)?;
        if next_protection != protection {
            break;
        }
        (run, end) = (next, next_end);
    }
    Ok(Info {
        address,
        len: end - address,
        state: if protection.is_some() { State::Committed } else { State::Reserved },
        protection,
        kind: Some(match allocation.shape {
            Shape::Private | Shape::Placeholder | Shape::Window => Kind::Private,
            Shape::MemoryView | Shape::FileView => Kind::Mapped,
            Shape::Image => Kind::Image,
        }),
        allocation_base: allocation.span.start,
        allocation_protection: Some(allocation.protection),
    })
}

pub(super) fn is_placeholder(address: usize) -> bool {
    engine::read().ledger.get(address).is_some_and(|run| run.allocation.shape == Shape::Placeholder)
}
