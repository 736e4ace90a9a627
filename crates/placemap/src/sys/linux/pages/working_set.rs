//! Asking where a page is.
//!
//! Windows takes a page that is made inaccessible out of the working set, until its next touch.
//! Linux cannot unmap private data that it keeps, so this follows the page's accessed bit instead.

use super::tally;
use crate::model::{PageInfo, Protection, Result, Span};
use crate::sys::linux::kernel::memory::{self, Hint};
use crate::sys::linux::kernel::pagemap::{Pagemap, Select};
use crate::sys::linux::kernel::{machine::page_size, maps, numa};
use crate::sys::linux::ledger::page::{Edit, Pages, Run};
use crate::sys::linux::ledger::{allocation::Shape, calls::Signals, change::Need};
use crate::sys::linux::ledger::{claim::Claim, runs, slots::Wait};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Only a program that has asked pays for the extra system call.
static IS_ASKED: AtomicBool = AtomicBool::new(false);

/// Call this once the claimed `span` has got another protection than `old`.
#[inline]
pub fn after_protect(claim: &Claim, span: Span, old: Protection) {
    if old == Protection::NoAccess
        && IS_ASKED.load(Relaxed)
        && memory::hint(span, Hint::Cold).is_ok()
    {
        // Without the mark they count as touched.
        _ = claim.update(span, Edit::set(Pages::TRIMMED), Need::Growth);
    }
}

/// The kernel reports accessed bits by the mapping, so the page is made one for a moment. If that
/// cannot be done, it counts as touched.
fn is_untouched(page: Span) -> bool {
    let Ok(claim) = Claim::take(page, Wait::Never, Signals::Blocked) else { return false };
    let Some(run) = claim.page(page.start) else { return false };
    if memory::hint(page, Hint::Sequential).is_err() {
        return false;
    }
    let is_untouched = maps::sizes(page.start, [&[b"Referenced:"]]) == Ok(Some((page, [0])));
    let advice = run.pages.advice(&run.allocation()).filter(|&advice| advice == Hint::Random);
    memory::suggest(page, advice.unwrap_or(Hint::Normal));
    if !is_untouched {
        // With the mark, the kernel is only asked again.
        _ = claim.update(page, Edit::clear(Pages::TRIMMED), Need::Growth);
    }
    is_untouched
}

pub fn page_info(address: usize) -> Result<PageInfo> {
    IS_ASKED.store(true, Relaxed);
    let (pagemap, page, run) =
        (Pagemap::open(), Span::at(address, page_size()), runs::get(address));
    let is_trimmed = |run: Run| {
        run.pages & Pages::PROTECTION == Pages::COMMITTED
            || run.has(Pages::TRIMMED) && is_untouched(page)
    };
    let resident = match &pagemap {
        Ok(pagemap) => pagemap.resident(address)?,
        Err(_) => tally::resident(page)?,
    };
    let Some(shared) = resident.filter(|_| !run.is_some_and(is_trimmed)) else {
        return Ok(PageInfo::default());
    };
    let large = match pagemap.map(|it| it.scan(page, Select::Large, 0, &mut [Pagemap::NO_REGION])) {
        Ok(Ok(count)) => count != 0,
        _ => maps::is_all_large(address)?,
    };
    let shared =
        shared && runs::allocation(address).is_none_or(|found| found.shape != Shape::Window);
    Ok(PageInfo {
        resident: true,
        node: numa::node_of(address),
        large,
        locked: memory::is_locked(address),
        shared,
    })
}
