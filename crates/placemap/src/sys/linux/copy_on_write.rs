//! Protection of views, whose pages can pass between shared and copy-on-write.

use super::book::{Allocation, Ledger, Marks, Pages, Run, Shape};
use super::kernel::{self, Contents};
use super::{charge, fault, machine::page_size, pages, private, proc::Pagemap};
use crate::model::{Error, ErrorKind, PageProtection, Result, Span};
use rustix::{fd::AsFd, mm::ProtFlags};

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

/// Maps `span` of a view anew.
///
/// # Safety
/// The view is in the ledger, and `span` has no private copies.
unsafe fn remap(allocation: &Allocation, span: Span, prot: ProtFlags, copy: bool) -> Result<()> {
    let why = "only a view of a section can pass between shared and copy-on-write";
    let object = allocation.object.ok_or(Error::new(ErrorKind::Unsupported, why))?;
    // SAFETY: the view holds its reference, and the new mapping shows the same bytes.
    unsafe {
        let (object, offset) = (object.share(), allocation.offset_of(span.start));
        Contents::file(object.fd.as_fd(), offset, prot, copy).map_over(span)?;
    }
    private::restore_preferences(allocation, span);
    Ok(())
}

/// The state that `run` of a view gets with `protection`, once it is mapped as it needs to be.
pub(super) fn next_state(run: &Run, protection: PageProtection) -> Pages {
    let image = run.allocation.shape == Shape::Image;
    let copying = protection.base().is_copy_on_write() && !image || run.has(Marks::COPYING);
    let mut pages = run.pages.protected(protection.copying(copying), &run.allocation);
    if copying && !run.has(Marks::COPYING) {
        pages.marks = (pages.marks - Marks::LOCKED) | Marks::COPYING;
    }
    pages
}

/// Whether `protection` takes a part of `span` between shared and copy-on-write.
pub(super) fn needs_remapping(ledger: &Ledger, span: Span, protection: PageProtection) -> bool {
    let base = protection.base();
    let differs = |run: Run| {
        run.allocation.shape != Shape::Image && run.has(Marks::COPYING) != base.is_copy_on_write()
    };
    base.is_writable() && ledger.runs(span).any(differs)
}

/// # Safety
/// `span` lies in one view, and no borrow needs an access that `protection` lacks.
pub(super) unsafe fn protect_view(
    ledger: &mut Ledger,
    span: Span,
    protection: PageProtection,
) -> Result<()> {
    let next = |run: &Run| next_state(run, protection);
    // SAFETY: the caller vouches for the span and the borrows.
    unsafe {
        if !needs_remapping(ledger, span, protection) {
            pages::transition(ledger, span, next)
        } else if protection.base().is_copy_on_write() {
            start_copying(ledger, span, next)
        } else {
            share_unwritten(ledger, span)
                .and_then(|()| pages::transition(ledger, span, next))
                .inspect_err(|_| resume_copying(ledger, span))
        }
    }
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
        let remapped = (ledger.runs(span).filter(is_shared)).try_for_each(|run| {
            remap(&run.allocation, run.span, next(&run).prot(&run.allocation), true)
        });
        remapped.and_then(|()| pages::transition(ledger, span, &next)).inspect_err(|_| {
            for run in ledger.runs(span).filter(is_shared) {
                _ = remap(&run.allocation, run.span, run.prot(), false);
            }
        })
    }
}

/// Maps the pages that have no private copy as shared again. It leaves their recorded protection,
/// and leaves them unwritable: a thread that writes meanwhile waits in the fault handler.
unsafe fn share_unwritten(ledger: &mut Ledger, mut rest: Span) -> Result<()> {
    fault::install()?;
    let pagemap = Pagemap::open()?;
    while let Some(run) = ledger.take_run(&mut rest) {
        if !run.has(Marks::COPYING) {
            continue;
        }
        let prot = run.prot() - ProtFlags::WRITE;
        ledger.prepare()?;
        // SAFETY: the handler lets a write go on once the caller has restored the access.
        unsafe { kernel::protect(run.span, prot) }?;
        let (written, end) = pagemap.private_stretch(run.span)?;
        rest.start = end;
        if !written {
            let span = Span::new(run.span.start, end);
            // SAFETY: the span has no private copy, and can get none.
            unsafe { remap(&run.allocation, span, prot, false) }?;
            ledger.update(span, |run| run.pages.marks -= Marks::COPYING | Marks::LOCKED);
        }
    }
    Ok(())
}

/// Takes back what [`share_unwritten`] did to the pages whose writes are to be copied.
#[cold]
fn resume_copying(ledger: &mut Ledger, span: Span) {
    let mut rest = span;
    while let Some(run) = ledger.take_run(&mut rest) {
        let copies = run.pages.protection.is_some_and(|now| now.base().is_copy_on_write());
        if copies && !run.has(Marks::COPYING) && ledger.prepare().is_ok() {
            // SAFETY: a shared run has no private copies.
            let restored = unsafe { remap(&run.allocation, run.span, run.prot(), true) }.is_ok();
            ledger.update(run.span, |run| {
                run.pages.marks.set(Marks::COPYING, restored);
                run.pages.protection = run.pages.protection.map(|now| now.copying(restored));
            });
        }
    }
    pages::roll_back(ledger, span);
}
