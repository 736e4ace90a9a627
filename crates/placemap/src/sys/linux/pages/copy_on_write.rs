//! Protection of views, whose pages can pass between shared and copy-on-write.
//!
//! Each stretch is mapped anew and marked as switched, which a query does not show. The change of
//! protection then takes the marks off. If anything fails, the marked pages are switched back.

use super::state::{self, CatchFaults};
use super::tally;
use super::transition::{self, transition_with};
use crate::model::{Error, ErrorKind, PageProtection, Result, Span};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::machine::page_size;
use crate::sys::linux::kernel::memory::{self, Contents};
use crate::sys::linux::kernel::{maps, pagemap::Pagemap, spare};
use crate::sys::linux::ledger::allocation::{Allocation, Shape};
use crate::sys::linux::ledger::page::{Edit, Pages, Run};
use crate::sys::linux::ledger::{change::Need, charge, claim::Claim, cover};
use crate::sys::linux::section::object::{OBJECTS, Open};
use rustix::{fd::BorrowedFd, mm::ProtFlags};

/// Whether an answer tells the copy-on-write pages that have been written from the rest.
#[derive(Clone, Copy, PartialEq)]
pub enum Copies {
    /// In a process that is not dumpable, that is slow and can fail.
    Told,
    Ignored,
}

/// Whether the first page of `span` has a private copy, and where the pages that are like it end.
pub fn written_stretch(span: Span) -> Result<(bool, usize)> {
    Pagemap::open()
        .and_then(|pagemap| pagemap.private_stretch(span))
        .or_else(|_| tally::private_stretch(span))
}

/// The protection that a query shows at the start of `run`, and where that ends.
/// A copy-on-write page that has been written shows as an ordinary writable one.
#[inline]
pub fn visible(
    run: &Run,
    allocation: &Allocation,
    copies: Copies,
) -> Result<(Option<PageProtection>, usize)> {
    match run.pages.protection(allocation) {
        Some(protection) if run.pages.shows_copying() => {
            let (written, end) = match copies {
                Copies::Told => written_stretch(run.span)?,
                Copies::Ignored => (false, run.span.end),
            };
            Ok((Some(protection.copying(!written)), end))
        }
        other => Ok((other, run.span.end)),
    }
}

#[inline]
pub fn of_first_page(run: &Run, allocation: &Allocation) -> Result<Option<PageProtection>> {
    Ok(visible(
        &Run { span: Span::at(run.span.start, page_size()), ..*run },
        allocation,
        Copies::Told,
    )?
    .0)
}

/// The file behind a claimed view.
enum Source {
    Open(Open),
    Found(Descriptor),
}

impl Source {
    fn of(view: &Allocation, address: usize) -> Result<Self> {
        let why = "only a view of a section can pass between shared and copy-on-write";
        let object = view.attachment.and_then(|index| OBJECTS.find(index));
        let object = object.ok_or(Error::new(ErrorKind::Unsupported, why))?;
        if let Some(open) = Open::of(&object) {
            return Ok(Self::Open(open));
        }
        let found = match Descriptor::unpark(object.identity, || Some(object.is_writable)) {
            Some(parked) => parked,
            None => Descriptor::adopt(
                maps::reopen(address, object.identity, object.is_writable)?,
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

    /// Maps the claimed `run` the other way, as far as it has no private copy, and tells where that
    /// ends. Pages on their way to shared stay unwritable, and a write waits in the fault handler.
    ///
    /// # Safety
    /// If the run is copying and writable, the fault handler is installed.
    unsafe fn switch(&self, claim: &Claim, run: &Run, need: Need) -> Result<usize> {
        let (view, copy) = (run.allocation(), !run.has(Pages::COPYING));
        // A new mapping has no markers.
        let pages = run.pages - Pages::MARKER;
        let (mut span, mut prot) = (run.span, pages.prot());
        if !copy {
            prot -= ProtFlags::WRITE;
            // SAFETY: the handler lets a write go on once the access is back.
            unsafe { memory::protect(span, prot) }?;
            let is_written;
            (is_written, span.end) = written_stretch(span)?;
            if is_written {
                return Ok(span.end);
            }
        }
        let flipped = Pages::COPYING | Pages::CHARGED | Pages::SWITCHED;
        let edit = Edit::clear(flipped | Pages::MARKER).and_set(flipped - pages);
        let mut change = claim.begin(span, edit, need)?;
        let mut contents = Contents::file(self.fd()?, view.offset_of(span.start), prot, copy);
        if let Self::Open(object) = self {
            contents = object.set_apart(contents);
        }
        // SAFETY: the span has no private copy, so the new mapping shows the same bytes.
        change.attempt(|| unsafe { contents.map_over(span) })?;
        change.publish();
        state::restore_preferences(&view, span);
        if let Some(advice) = pages.advice(&view) {
            memory::suggest(span, advice);
        }
        if run.has(Pages::LOCKED) {
            // The old mapping had the quota for it.
            _ = memory::lock(span);
        }
        Ok(span.end)
    }
}

/// A change of protection in one view.
pub struct Request {
    pub span: Span,
    pub protection: PageProtection,
    pub edit: Edit,
    pub catch_faults: CatchFaults,
}

/// `finish` is a last step that cannot be undone.
///
/// # Safety
/// The span is claimed and lies in one view, and no borrow needs an access that the protection lacks.
pub unsafe fn protect_view(
    claim: &Claim,
    request: &Request,
    finish: &dyn Fn() -> Result<()>,
) -> Result<()> {
    let Request { span, protection, edit, catch_faults } = *request;
    let (view, copy) = (claim.allocation(), protection.base().is_copy_on_write());
    // SAFETY: the span is claimed and has no gap, and each borrow keeps its access.
    let protect = || unsafe { transition_with(claim, span, edit, Need::Growth, finish) };
    let differs = |run: &Run| run.has(Pages::COPYING) != copy;
    let can_switch = protection.base().is_writable() && view.shape != Shape::Image;
    let Some(first) = claim.runs(span).find(|run| can_switch && differs(run)) else {
        return protect();
    };
    let source = Source::of(&view, first.span.start)?;
    if copy {
        charge::check(claim.runs(span).filter(differs).map(|run| run.span.len()).sum())?;
    } else {
        catch_faults()?;
    }
    // Pages on their way to shared are closed for a moment.
    let _room = if copy { None } else { cover::hold_off_others() };
    let (mut rest, mut result) = (span, Ok(()));
    while result.is_ok()
        && let Some(run) = claim.take_run(&mut rest)
    {
        if differs(&run) {
            // SAFETY: the run is claimed, and if it is copying, the handler is in place.
            result =
                unsafe { source.switch(claim, &run, Need::Growth) }.map(|end| rest.start = end);
        }
    }
    result.and_then(|()| protect()).inspect_err(|_| {
        // SAFETY: the span is claimed, and lies in one view.
        unsafe { switch_back(claim, span, catch_faults) }
    })
}

/// Takes back the switches of a call that has failed. Pages that have been written since, or that
/// the kernel will not map anew, stay as they are now, and the ledger says so.
///
/// # Safety
/// The span is claimed and lies in one view. `catch_faults` installs the handler, unless no other
/// thread can write.
#[cold]
pub unsafe fn switch_back(claim: &Claim, span: Span, catch_faults: CatchFaults) {
    let mut rest = span;
    while let Some(run) = claim.take_run(&mut rest) {
        if run.has(Pages::SWITCHED)
            && (!run.has(Pages::COPYING) || !run.has(Pages::WRITE) || catch_faults().is_ok())
            && let Ok(source) = Source::of(&run.allocation(), run.span.start)
            // SAFETY: the run is claimed, and the handler is in place if it needs that.
            && let Ok(end) = spare::retry(|| unsafe { source.switch(claim, &run, Need::Relief) })
        {
            rest.start = end;
        }
    }
    // It edits whole runs, which needs no memory.
    _ = claim.update(span, Edit::clear(Pages::SWITCHED), Need::Relief);
    transition::restore(claim, span);
}
