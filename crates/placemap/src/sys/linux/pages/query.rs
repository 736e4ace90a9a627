//! Describing the pages at an address. It never waits for another call.

use super::{claims, copy_on_write, foreign, frames, repair, reserved_view};
use crate::model::{Info, Kind, PageProtection, Result, Span, State};
use crate::sys::linux::kernel::{machine::page_size, maps::Maps};
use crate::sys::linux::ledger::claim::Observer;
use crate::sys::linux::ledger::run::{Marks, Run, Shape, Traits};
use crate::sys::linux::ledger::runs;

const UNFINISHED: Marks = Marks::STALE.union(Marks::ABANDONED);

#[inline(always)]
fn info(run: &Run, span: Span, protection: Option<PageProtection>) -> Info {
    let allocation = &run.allocation;
    Info {
        address: span.start,
        len: span.len(),
        state: if protection.is_some() { State::Committed } else { State::Reserved },
        protection,
        kind: Some(match allocation.shape {
            Shape::Private | Shape::Placeholder | Shape::Window => Kind::Private,
            Shape::MemoryView | Shape::FileView => Kind::Mapped,
            Shape::Image => Kind::Image,
        }),
        allocation_base: allocation.span.start,
        allocation_protection: Some(allocation.protection.with_base(allocation.limit)),
    }
}

/// `address` is the start of a page.
#[inline(always)]
pub fn query(address: usize) -> Result<Info> {
    match runs::get(address) {
        Some(run)
            if run.span.end == run.allocation.span.end
                && !run.has(UNFINISHED | Marks::COPYING)
                && !run.allocation.has(Traits::RESERVED_VIEW) =>
        {
            Ok(info(&run, Span::new(address, run.span.end), run.pages.protection))
        }
        _ => query_slowly(address),
    }
}

fn query_slowly(address: usize) -> Result<Info> {
    repair::catch_up();
    let mut earlier = None;
    loop {
        let version = runs::version();
        let Some(run) = runs::get(address) else {
            match ask_kernel(address)? {
                Some(info) => return Ok(info),
                None => continue,
            }
        };
        // An answer from several runs stands if nothing has changed meanwhile, or it comes twice.
        let info = describe(run, address)?;
        if runs::version() == version || earlier.replace(info) == Some(info) {
            return Ok(info);
        }
    }
}

/// Runs that differ only in what a query does not show are one region.
fn describe(first: Run, address: usize) -> Result<Info> {
    let visible = |run: Run, at| {
        copy_on_write::visible(&reserved_view::followed(Run {
            span: Span::new(at, run.span.end),
            ..run
        })?)
    };
    let (protection, mut end) = visible(first, address)?;
    while end < first.allocation.span.end
        && let Some(next) =
            runs::get(end).filter(|next| next.allocation.span == first.allocation.span)
        && let (next_protection, next_end) = visible(next, end)?
        && next_protection == protection
    {
        end = next_end;
    }
    Ok(info(&first, Span::new(address, end), protection))
}

/// For a page that was not in the ledger. `None` means that an allocation has arrived there since.
fn ask_kernel(address: usize) -> Result<Option<Info>> {
    let observer = Observer::new(Span::at(address, page_size()));
    if runs::get(address).is_some() {
        return Ok(None);
    }
    let maps = Maps::open()?;
    let next = maps.at_or_after(address)?;
    // The kernel has a new allocation before the ledger does. A call that expects one may also be
    // about to fail on foreign memory, which is not likely to look the same.
    if let (Some(vma), Some(run)) = (next, observer.expected())
        && vma.span.hull(run.span) == vma.span
        && (vma.prot, vma.inode != 0) == (run.prot(), run.allocation.is_view())
    {
        return Ok(Some(info(&run, Span::new(address, run.span.end), run.pages.protection)));
    }
    let info = foreign::describe(&maps, address, next)?;
    Ok((!observer.is_disturbed() && runs::get(address).is_none()).then_some(info))
}

/// Like [`query`], for an owner that will lend the pages: the kernel is sure to allow what this
/// says. It may give a part of a region, and does not tell which pages have been copied.
#[inline]
pub fn lendable(address: usize) -> Result<Info> {
    match runs::get(address) {
        Some(run)
            if !run.has(UNFINISHED)
                && run.allocation.shape != Shape::Window
                && (run.is_committed() || !run.allocation.has(Traits::RESERVED_VIEW)) =>
        {
            Ok(info(&run, Span::new(address, run.span.end), run.pages.protection))
        }
        Some(run) => settle(&run, Span::new(address, run.span.end)),
        None => query_slowly(address),
    }
}

#[cold]
fn settle(run: &Run, span: Span) -> Result<Info> {
    if run.allocation.shape == Shape::Window {
        return frames::ensure(span).map(|()| info(run, span, None));
    }
    let claim = claims::range(span)?;
    repair::ensure(&claim, span)?;
    reserved_view::refresh(&claim, span)?;
    let run = claim.runs(span).next().unwrap_or(*run);
    Ok(info(&run, run.span, run.pages.protection))
}

pub fn is_placeholder(address: usize) -> bool {
    runs::get(address).is_some_and(|run| run.allocation.shape == Shape::Placeholder)
}

/// The node that the kernel agreed to prefer at `address`.
pub fn preferred_node(address: usize) -> Option<u32> {
    let run = runs::get(address)?;
    let is_page_cache = run.allocation.shape == Shape::FileView && !run.has(Marks::COPYING);
    run.allocation.node.filter(|_| !is_page_cache).map(u32::from)
}
