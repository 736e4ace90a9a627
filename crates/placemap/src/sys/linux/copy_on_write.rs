//! Protection of views, whose pages can pass between shared and copy-on-write.

use super::book::{Allocation, Ledger, Marks, Pages, Run, Shape};
use super::engine::Engine;
use super::{charge, kernel::Contents, machine::page_size, pages, proc::Pagemap};
use crate::model::{Error, ErrorKind, PageProtection, Result, Span};
use rustix::fd::AsFd;

/// The protection that a query shows at the start of `run`, and where that ends.
/// A copy-on-write page that has been written shows as an ordinary writable one.
#[inline]
pub(super) fn visible(run: &Run) -> Result<(Option<PageProtection>, usize)> {
    match run.pages.protection {
        Some(protection) if protection.base().is_copy_on_write() => {
            let (written, end) = written_stretch(run.span)?;
            Ok((Some(protection.copying(!written)), end))
        }
        other => Ok((other, run.span.end)),
    }
}

#[cold]
fn written_stretch(span: Span) -> Result<(bool, usize)> {
    match Pagemap::open() {
        Ok(pagemap) => pagemap.private_stretch(span),
        // A process that is not dumpable may not read its own page map.
        Err(error) if error.kind() == ErrorKind::AccessDenied => Ok((false, span.end)),
        Err(error) => Err(error),
    }
}

#[inline]
pub(super) fn of_first_page(run: &Run, recorded: PageProtection) -> Result<PageProtection> {
    let page = Run { span: Span::at(run.span.start, page_size()), ..*run };
    Ok(visible(&page)?.0.unwrap_or(recorded))
}

/// Maps `span` of a view anew, as `pages` says.
///
/// # Safety
/// The view is in the ledger, and `span` has no private copies.
unsafe fn remap(allocation: &Allocation, span: Span, pages: Pages) -> Result<()> {
    let why = "only a view of a section can pass between shared and copy-on-write";
    let object = allocation.object.ok_or(Error::new(ErrorKind::Unsupported, why))?;
    // SAFETY: the view holds its reference, and the new mapping shows the same bytes.
    unsafe {
        let (object, copy) = (object.share(), pages.marks.contains(Marks::COPYING));
        let offset = allocation.offset_of(span.start);
        Contents::file(object.fd.as_fd(), offset, pages.prot(allocation), copy).map_over(span)
    }
}

/// # Safety
/// `span` lies in the view, and no borrow needs an access that `protection` lacks.
pub(super) unsafe fn protect_view(
    engine: &mut Engine,
    allocation: &Allocation,
    span: Span,
    protection: PageProtection,
) -> Result<()> {
    let ledger = &mut engine.ledger;
    let (base, image) = (protection.base(), allocation.shape == Shape::Image);
    let to_copying = base.is_copy_on_write() && !image;
    let next = |run: &Run| {
        let copying = to_copying || run.has(Marks::COPYING);
        let mut pages = run.pages.protected(protection.copying(copying), allocation);
        if copying && !run.has(Marks::COPYING) {
            pages.marks = (pages.marks - Marks::LOCKED) | Marks::COPYING;
        }
        pages
    };
    // SAFETY: the caller vouches for the span and the borrows.
    unsafe {
        if to_copying {
            return start_copying(ledger, span, next);
        }
        pages::transition(ledger, span, next)?;
        if base.is_writable() && !image {
            share_unwritten(ledger, allocation, span, protection)?;
        }
    }
    Ok(())
}

unsafe fn start_copying(
    ledger: &mut Ledger,
    span: Span,
    next: impl Fn(&Run) -> Pages,
) -> Result<()> {
    let is_shared = |run: &Run| !run.has(Marks::COPYING);
    charge::check(ledger, ledger.runs(span).filter(is_shared).map(|run| run.span.len()).sum())?;
    // SAFETY: shared runs have no private copies, and the caller vouches for the borrows.
    unsafe {
        let remapped = (ledger.runs(span).filter(is_shared))
            .try_for_each(|run| remap(&run.allocation, run.span, next(&run)));
        remapped.and_then(|()| pages::transition(ledger, span, &next)).inspect_err(|_| {
            for run in ledger.runs(span).filter(is_shared) {
                _ = remap(&run.allocation, run.span, run.pages);
            }
        })
    }
}

/// Makes writes reach the section again, except in pages that have been copied.
unsafe fn share_unwritten(
    ledger: &mut Ledger,
    allocation: &Allocation,
    mut rest: Span,
    protection: PageProtection,
) -> Result<()> {
    while let Some(run) = ledger.take_run(&mut rest) {
        if !run.has(Marks::COPYING) {
            continue;
        }
        let (written, end) = Pagemap::open()?.private_stretch(run.span)?;
        rest.start = end;
        if !written {
            let mut shared = run.pages.protected(protection, allocation);
            shared.marks -= Marks::COPYING | Marks::LOCKED;
            let span = Span::new(run.span.start, end);
            ledger.prepare()?;
            // SAFETY: the kernel has just reported no private copy in the span.
            unsafe { remap(allocation, span, shared) }?;
            ledger.update(span, |run| run.pages = shared);
        }
    }
    Ok(())
}
