//! Asking where a page is.
//!
//! Windows takes a page that is made inaccessible out of the working set, until its next touch.
//! Linux cannot unmap private data that it keeps, so this follows the page's accessed bit instead.

use crate::model::{PageInfo, Protection, Result, Span};
use crate::sys::linux::kernel::memory::{self, Hint};
use crate::sys::linux::kernel::pagemap::{Pagemap, Select};
use crate::sys::linux::kernel::{machine::page_size, maps, numa};
use crate::sys::linux::ledger::claim::{Claim, Signals};
use crate::sys::linux::ledger::run::{Marks, Run, Shape};
use crate::sys::linux::ledger::runs;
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
        claim.update(span, |run| run.pages.marks |= Marks::TRIMMED);
    }
}

/// The kernel reports accessed bits by the mapping, so the page is made one for a moment. If that
/// cannot be done, it counts as touched.
fn is_untouched(run: &Run, page: Span) -> bool {
    let Ok(claim) = Claim::try_new(page, Signals::Blocked) else { return false };
    if memory::hint(page, Hint::Sequential).is_err() {
        return false;
    }
    let is_untouched = maps::sizes(page.start, [&[b"Referenced:"]]) == Ok(Some((page, [0])));
    memory::suggest(
        page,
        run.advice().filter(|&advice| advice == Hint::Random).unwrap_or(Hint::Normal),
    );
    if !is_untouched {
        claim.update(page, |run| run.pages.marks -= Marks::TRIMMED);
    }
    is_untouched
}

pub fn page_info(address: usize) -> Result<PageInfo> {
    IS_ASKED.store(true, Relaxed);
    let (pagemap, page, run) =
        (Pagemap::open()?, Span::at(address, page_size()), runs::get(address));
    let is_trimmed = |run: Run| {
        run.pages.protection.is_some_and(|now| now.base() == Protection::NoAccess)
            || run.has(Marks::TRIMMED) && is_untouched(&run, page)
    };
    let Some(shared) = pagemap.resident(address)?.filter(|_| !run.is_some_and(is_trimmed)) else {
        return Ok(PageInfo::default());
    };
    let large = match pagemap.scan(page, Select::Large, 0, &mut [Pagemap::NO_REGION]) {
        Ok(count) => count != 0,
        Err(_) => maps::is_all_large(address)?,
    };
    let shared = shared && run.is_none_or(|run| run.allocation.shape != Shape::Window);
    Ok(PageInfo {
        resident: true,
        node: numa::node_of(address),
        large,
        locked: memory::is_locked(address),
        shared,
    })
}
