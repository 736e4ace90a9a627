//! Describing the pages at an address. It never waits for another call.

use super::copy_on_write::{self, Copies};
use super::{claims, foreign, frames, repair, reserved_view, witness};
use crate::model::{Info, Kind, PageProtection, Result, Span, State};
use crate::sys::linux::kernel::machine::page_size;
use crate::sys::linux::ledger::allocation::{Allocation, Shape, Traits};
use crate::sys::linux::ledger::page::{Pages, Run};
use crate::sys::linux::ledger::{calls, intent::Intent, observer::Observer, runs};

#[inline(always)]
fn info(allocation: &Allocation, span: Span, protection: Option<PageProtection>) -> Info {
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
    query_with(address, Copies::Told)
}

/// Like [`query`], but each copy-on-write page may show as one that has not been written.
pub fn outline(address: usize) -> Result<Info> {
    query_with(address, Copies::Ignored)
}

#[inline(always)]
fn query_with(address: usize, copies: Copies) -> Result<Info> {
    if let Some((run, allocation)) = runs::settled(address, Pages::VISIBLE)
        && !run.has(Pages::UNFINISHED | Pages::COPYING | Pages::SWITCHED)
        && !allocation.has(Traits::RESERVED_VIEW)
        // In a view, pages that are mapped the other way can look the same.
        && (!allocation.is_view() || run.span.end == allocation.span.end)
    {
        return Ok(info(&allocation, run.span, run.pages.protection(&allocation)));
    }
    query_amid_changes(address, copies)
}

fn query_amid_changes(address: usize, copies: Copies) -> Result<Info> {
    if runs::get(address).is_some_and(|run| run.has(Pages::UNFINISHED)) {
        repair::catch_up();
    }
    let (page, began) = (Span::at(address, page_size()), calls::version());
    let mut observer = Observer::new(page);
    loop {
        if let Some((first, allocation)) = observer.first(page).found {
            let region = describe(&observer, &first, &allocation, began, copies);
            let span = region.as_ref().map_or(page, |region| region.span);
            // The answer was true just before a later change was posted.
            let matters = |intent: &Intent| {
                !intent.is_later_than(began)
                    && (intent.main().span.overlaps(Span::new(span.start, span.end + 1))
                        || witness::reshapes(intent, span))
            };
            if witness::upholds(&observer, address, matters) {
                let Region { span, protection, lags } = region?;
                drop(observer);
                if lags {
                    reserved_view::follow(span);
                }
                return Ok(info(&allocation, span, protection));
            }
        } else {
            let answer = foreign::describe(&observer, address, copies);
            // The kernel alone knows what is free.
            if answer.is_ok_and(|info| info.state == State::Free)
                || witness::upholds(&observer, address, |intent| {
                    witness::reshapes(intent, observer.seen())
                })
            {
                return answer;
            }
        }
        observer = observer.renewed();
    }
}

/// Whether the page at `address` could show the same protection as `first`. It has an observer of
/// its own, so that changes just behind a region do not void the slow reading of that.
fn could_join(first: &Run, allocation: &Allocation, address: usize, began: u64) -> bool {
    let is_alike = |pages: Pages| !(pages ^ first.pages).intersects(Pages::PROTECTION);
    let matters = |intent: &Intent| {
        !intent.is_later_than(began) && is_alike(intent.main().edit.on_pages(first.pages))
    };
    let page = Span::at(address, page_size());
    loop {
        let observer = Observer::new(page);
        let found = observer.first(page).found;
        if witness::upholds(&observer, address, matters) {
            return found.is_some_and(|(run, _)| {
                is_alike(run.pages) || allocation.has(Traits::RESERVED_VIEW)
            });
        }
    }
}

/// Pages that a query cannot tell apart.
struct Region {
    span: Span,
    protection: Option<PageProtection>,
    /// Their section has committed some that this view has not opened yet.
    lags: bool,
}

fn describe(
    observer: &Observer,
    first: &Run,
    allocation: &Allocation,
    began: u64,
    copies: Copies,
) -> Result<Region> {
    let start = first.span.start;
    let mut region = Region { span: Span::at(start, 0), protection: None, lags: false };
    while region.span.end < allocation.span.end
        && (region.span.len() == 0 || could_join(first, allocation, region.span.end, began))
        && let Some((run, _)) =
            observer.first(Span::new(region.span.end, allocation.span.end)).found
    {
        let followed = reserved_view::followed(run, allocation)?;
        let (protection, end) = copy_on_write::visible(&followed, allocation, copies)?;
        if region.span.len() > 0 && protection != region.protection {
            break;
        }
        let lags = region.lags || followed.pages != run.pages;
        region = Region { span: Span::new(start, end), protection, lags };
    }
    Ok(region)
}

/// Like [`query`], for an owner that will lend the pages: the kernel is sure to allow what this
/// says. It may give a part of a region, and does not tell which pages have been copied.
#[inline]
pub fn lendable(address: usize) -> Result<Info> {
    match runs::settled(address, Pages::all()) {
        Some((run, allocation)) if is_lendable(&run) => Ok(lent(&run, &allocation)),
        _ => settle(address),
    }
}

/// Attended pages that are reserved may be a window's, or may be committed in their section.
fn is_lendable(run: &Run) -> bool {
    !run.has(Pages::UNFINISHED) && (run.is_committed() || !run.has(Pages::ATTENDED))
}

#[inline(always)]
fn lent(run: &Run, allocation: &Allocation) -> Info {
    let protection = run.pages.protection(allocation);
    info(allocation, run.span, protection.map(|now| now.copying(run.pages.shows_copying())))
}

#[inline(never)]
fn settle(address: usize) -> Result<Info> {
    let allocation = witness::allocation_at(address);
    let run =
        allocation.and_then(|found| runs::overlapping(Span::new(address, found.span.end)).next());
    let Some((run, allocation)) = run.zip(allocation) else {
        return query_amid_changes(address, Copies::Ignored);
    };
    if allocation.shape == Shape::Window {
        frames::ensure(run.span)?;
    } else if !is_lendable(&run) {
        let claim = claims::inside(run.span)?;
        repair::ensure(&claim, run.span)?;
        reserved_view::refresh(&claim, run.span)?;
        return Ok(lent(&claim.runs(run.span).next().unwrap_or(run), &allocation));
    }
    Ok(lent(&run, &allocation))
}

pub fn is_placeholder(address: usize) -> bool {
    witness::allocation_at(address).is_some_and(|found| found.shape == Shape::Placeholder)
}

/// The node that the kernel agreed to prefer at `address`.
pub fn preferred_node(address: usize) -> Option<u32> {
    let (run, allocation) = (runs::get(address)?, runs::allocation(address)?);
    let is_page_cache = allocation.shape == Shape::FileView && !run.has(Pages::COPYING);
    allocation.node.filter(|_| !is_page_cache).map(u32::from)
}
