//! Protection of views, whose pages can pass between shared and copy-on-write.

use super::state::{self, CatchFaults};
use super::transition::{self, transition_with};
use crate::model::{Error, ErrorKind, PageProtection, Result, Span};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::machine::page_size;
use crate::sys::linux::kernel::memory::{self, Contents};
use crate::sys::linux::kernel::{maps, pagemap::Pagemap, spare};
use crate::sys::linux::ledger::run::{Marks, Pages, Run, Shape};
use crate::sys::linux::ledger::{claim::Claim, runs};
use crate::sys::linux::section::object::{OBJECTS, Open};
use rustix::{fd::BorrowedFd, mm::ProtFlags};

/// Whether the first page of `span` has a private copy, and where the pages that are like it end.
fn written_stretch(span: Span) -> Result<(bool, usize)> {
    Pagemap::open().and_then(|pagemap| pagemap.private_stretch(span)).or_else(|error| {
        // Without the page map, only a mapping with no copy, or nothing but copies, is known.
        match maps::sizes(span.start, [&[b"Anonymous:", b"Swap:"]])? {
            Some((vma, [copied])) if copied == 0 || copied == vma.len() => {
                Ok((copied != 0, vma.end.min(span.end)))
            }
            _ => Err(error),
        }
    })
}

/// The protection that a query shows at the start of `run`, and where that ends.
/// A copy-on-write page that has been written shows as an ordinary writable one.
#[inline]
pub fn visible(run: &Run) -> Result<(Option<PageProtection>, usize)> {
    match run.pages.protection {
        Some(protection) if protection.base().is_copy_on_write() => {
            let (written, end) = written_stretch(run.span)?;
            Ok((Some(protection.copying(!written)), end))
        }
        other => Ok((other, run.span.end)),
    }
}

#[inline]
pub fn of_first_page(run: &Run) -> Result<Option<PageProtection>> {
    Ok(visible(&Run { span: Span::at(run.span.start, page_size()), ..*run })?.0)
}

/// The file behind a claimed view.
enum Source {
    Open(Open),
    Found(Descriptor),
}

impl Source {
    fn of(run: &Run) -> Result<Self> {
        let why = "only a view of a section can pass between shared and copy-on-write";
        let object = run.allocation.attachment.and_then(|index| OBJECTS.find(index));
        let object = object.ok_or(Error::new(ErrorKind::Unsupported, why))?;
        if let Some(open) = Open::of(&object) {
            return Ok(Self::Open(open));
        }
        let found = match Descriptor::unpark(object.identity, || Some(object.is_writable)) {
            Some(parked) => parked,
            None => Descriptor::adopt(
                maps::reopen(run.span.start, object.identity, object.is_writable)?,
                Role::ProgramFile,
                object.identity,
            )?,
        };
        Ok(Self::Found(found))
    }

    fn fd(&self) -> Result<BorrowedFd<'_>> {
        match self {
            Self::Open(object) => object.fd(),
            Self::Found(file) => file.get(),
        }
    }

    /// Maps the span of `run` anew, as its marks say.
    ///
    /// # Safety
    /// The run is claimed, and has no private copies.
    unsafe fn remap(&self, run: &Run, prot: ProtFlags) -> Result<()> {
        let (offset, copy) = (run.allocation.offset_of(run.span.start), run.has(Marks::COPYING));
        // SAFETY: the range is a view's, and the new mapping shows the same bytes.
        unsafe {
            Contents::file(self.fd()?, offset, prot, copy).map_over(run.span)?;
            if copy {
                state::keep_unwritten(run.span);
            }
        }
        state::restore_preferences(&run.allocation, run.span);
        run.advice().into_iter().for_each(|advice| memory::suggest(run.span, advice));
        Ok(())
    }

    /// Maps `run` as it should be again. If the kernel will not, the ledger records what it has.
    ///
    /// # Safety
    /// The run is claimed, and has no private copies.
    unsafe fn undo(&self, claim: &Claim, run: &Run) {
        // SAFETY: the run is claimed, and has no private copies that a new mapping would lose.
        let is_undone = spare::retry(|| unsafe { self.remap(run, run.prot()) }).is_ok();
        let copying = run.has(Marks::COPYING) == is_undone;
        claim.update(run.span, |now| {
            now.pages.marks.set(Marks::COPYING, copying);
            now.pages.protection = run.pages.protection.map(|was| was.copying(copying));
        });
    }
}

/// The state that `run` of a view gets with `protection`, once it is mapped as it needs to be.
fn next_state(run: &Run, protection: PageProtection) -> Pages {
    let image = run.allocation.shape == Shape::Image;
    let copying = protection.base().is_copy_on_write() && !image || run.has(Marks::COPYING);
    let mut pages = run.pages.protected(protection.copying(copying), &run.allocation);
    if copying && !run.has(Marks::COPYING) {
        pages.marks = (pages.marks - Marks::LOCKED) | Marks::COPYING;
    }
    pages
}

/// `finish` is a last step that cannot be undone.
///
/// # Safety
/// `span` is claimed and lies in one view, and no borrow needs an access that `protection` lacks.
pub unsafe fn protect_view(
    claim: &Claim,
    span: Span,
    protection: PageProtection,
    catch_faults: CatchFaults,
    finish: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let (base, next) = (protection.base(), |run: &Run| next_state(run, protection));
    let differs = |run: &Run| {
        run.allocation.shape != Shape::Image && run.has(Marks::COPYING) != base.is_copy_on_write()
    };
    // SAFETY: the span is claimed and has no gap, and each borrow keeps its access.
    let change = || unsafe { transition_with(claim, span, next, finish) };
    let Some(first) = claim.runs(span).find(|run| base.is_writable() && differs(run)) else {
        return change();
    };
    let source = runs::prepare().and_then(|()| Source::of(&first))?;
    if !base.is_copy_on_write() {
        catch_faults()?;
        // SAFETY: the span is claimed, and the handler is in place.
        return unsafe { share_unwritten(claim, &source, span) }
            .and_then(|()| change())
            .inspect_err(|_| resume_copying(claim, &source, span));
    }
    claim.prepay(claim.runs(span).filter(differs).map(|run| run.span.len()).sum())?;
    let mut done = Span::at(span.start, 0);
    // SAFETY: shared runs have no private copies, and each borrow keeps its access.
    unsafe {
        let remapped = claim.runs(span).filter(differs).try_for_each(|run| {
            let new = run.with(next(&run));
            source.remap(&new, new.prot()).map(|()| done.end = run.span.end)
        });
        remapped.and_then(|()| change()).inspect_err(|_| {
            claim.runs(done).filter(differs).for_each(|run| source.undo(claim, &run))
        })
    }
}

/// Maps the pages that have no private copy as shared again. It leaves their recorded protection,
/// and leaves them unwritable: a thread that writes meanwhile waits in the fault handler.
///
/// # Safety
/// The span is claimed, and the fault handler is installed.
unsafe fn share_unwritten(claim: &Claim, source: &Source, mut rest: Span) -> Result<()> {
    while let Some(run) = claim.take_run(&mut rest) {
        if !run.has(Marks::COPYING) {
            continue;
        }
        let prot = run.prot() - ProtFlags::WRITE;
        runs::prepare()?;
        // SAFETY: the handler lets a write go on once the caller has restored the access.
        unsafe { memory::protect(run.span, prot) }?;
        let (written, end) = written_stretch(run.span)?;
        rest.start = end;
        if !written {
            let shared = Run {
                span: Span::new(run.span.start, end),
                ..run.with(run.pages.without(Marks::COPYING | Marks::LOCKED))
            };
            // SAFETY: the span has no private copy, and can get none.
            unsafe { source.remap(&shared, prot) }?;
            claim.update(shared.span, |run| run.pages = shared.pages);
        }
    }
    Ok(())
}

/// Takes back what [`share_unwritten`] did to the pages whose writes are to be copied.
#[cold]
fn resume_copying(claim: &Claim, source: &Source, span: Span) {
    for mut run in claim.runs(span) {
        if run.pages.protection.is_some_and(|now| now.base().is_copy_on_write())
            && !run.has(Marks::COPYING)
        {
            run.pages.marks |= Marks::COPYING;
            // SAFETY: the run is claimed, and is mapped as shared, so it has no private copies.
            unsafe { source.undo(claim, &run) };
        }
    }
    transition::restore(claim, span);
}
