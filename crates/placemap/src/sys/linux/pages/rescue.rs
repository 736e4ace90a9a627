//! Faults that another user can cause in the view of a section that all users share.
//!
//! Windows lets nobody cut a mapped file, or take back a section's commit, so programs do not guard
//! against that. Linux can forbid neither to one who may write. An access that is guarded gets its
//! exception. For any other, the damage is undone as far as its page goes.

use super::{claims, touch, transition::transition};
use crate::model::{FaultAccess, FaultKind, Result, Span, align_down};
use crate::sys::handlers::Fault;
use crate::sys::linux::fault::exception::Chance;
use crate::sys::linux::kernel::machine::page_size;
use crate::sys::linux::kernel::{file, memory::Contents, probe, spare};
use crate::sys::linux::ledger::allocation::{Allocation, Traits};
use crate::sys::linux::ledger::page::{Edit, Pages, Run};
use crate::sys::linux::ledger::{calls::Signals, change::Need, claim::Claim, runs, slots::Wait};
use crate::sys::linux::section::object::{OBJECTS, Open};
use rustix::fs::{FallocateFlags, SeekFrom};
use rustix::mm::MapFlags;

/// The page of a fault, as it was a moment after.
struct Victim {
    page: Span,
    run: Run,
    view: Allocation,
    object: Open,
    access: FaultAccess,
}

/// Tells whether the instruction should run again.
#[cold]
pub fn rescue(fault: &Fault, chance: Chance) -> bool {
    let Some(victim) = Victim::of(fault) else { return false };
    claims::begin_call();
    match fault.kind {
        FaultKind::InPage if victim.object.is_file() => victim.mend_file(),
        FaultKind::AccessViolation if victim.view.has(Traits::RESERVED_VIEW) => {
            if !victim.run.is_committed() {
                victim.commit_again(chance);
            }
            // Another thread may have done it.
            touch::resolve(fault.address, fault.access).is_none()
        }
        _ => false,
    }
}

impl Victim {
    fn of(fault: &Fault) -> Option<Self> {
        let run = runs::get(fault.address)?;
        let view = run.allocation();
        let object = OBJECTS.find(view.attachment.filter(|_| view.is_view())?)?;
        let object = Open::of(&object).filter(|object| object.is_public())?;
        let page = Span::at(align_down(fault.address, page_size()), page_size());
        view.span.covers(page).then_some(Self { page, run, view, object, access: fault.access })
    }

    fn offset(&self) -> u64 {
        self.view.offset_of(self.page.start)
    }

    fn is_open(&self) -> bool {
        probe::allows(self.page.start, self.access == FaultAccess::Write)
    }

    fn is_alike(&self, run: &Run) -> bool {
        (run.owner, run.pages) == (self.run.owner, self.run.pages)
    }

    /// Gives `None` if another call has the pages, or has changed them.
    fn claim(&self, span: Span) -> Option<Claim> {
        let claim = Claim::take(span, Wait::ForUnstoppable, Signals::Blocked).ok()?;
        let is_same =
            claim.runs(span).next().is_some_and(|it| it.span == span && self.is_alike(&it));
        is_same.then_some(claim)
    }

    fn has_contents(&self) -> bool {
        let next_data = |fd| rustix::fs::seek(fd, SeekFrom::Data(self.offset()));
        self.object.fd().is_ok_and(|fd| next_data(fd) == Ok(self.offset()))
    }

    fn commit_again(&self, chance: Chance) {
        if self.object.is_file() {
            // A file's pages are committed as far as it goes.
            if self.offset() < self.object.len() {
                self.lengthen_file();
                self.open_in_this_view();
            }
        // A page without contents may never have been committed, so handlers come first.
        } else if chance == Chance::Last || self.has_contents() {
            // Any user could have committed it just now, so no program can tell.
            _ = self.object.set_state(self.offset(), page_size(), 1);
            self.open_in_this_view();
        }
    }

    /// This works also where the section has refused.
    fn open_in_this_view(&self) {
        let Some(claim) = self.claim(self.page) else { return };
        let protection = Pages::with_protection(self.view.protection) & Pages::PROTECTION;
        let edit = Edit::clear(Pages::MARKER).and_set(protection);
        // If that fails, the page follows its section as any does.
        // SAFETY: the page is claimed, and it only gains access.
        _ = unsafe { transition(&claim, self.page, edit, Need::Relief) };
    }

    /// A page that the file has can fault too, as on a full disk. That is the program's to see.
    fn mend_file(&self) -> bool {
        // The other user may cut and lengthen the file in turns.
        for _ in 0..32 {
            let Ok(stat) = self.object.fd().and_then(file::stat) else { return false };
            if stat.st_size as u64 <= self.offset() {
                return self.lengthen_file() || self.detach().is_ok();
            }
            if self.is_open() {
                return true;
            }
        }
        false
    }

    /// Gives the file the page again, so that stores reach it. Tells whether that has worked.
    fn lengthen_file(&self) -> bool {
        let (object, start) = (&self.object, self.offset());
        let end = object.len().clamp(start + 1, start + page_size() as u64);
        let allocate = |fd| file::allocate(fd, FallocateFlags::empty(), start, end - start).is_ok();
        object.is_writable
            && object.layout.is_writable()
            && file::check_size(end).is_ok()
            && object.fd().is_ok_and(allocate)
    }

    /// Puts zeros that belong to no file in the place of the page.
    fn detach(&self) -> Result<()> {
        // Where no store can be lost it takes the rest of the run, which saves mappings.
        let rest = Span::new(self.page.start, self.view.span.end);
        let rest = match self.run.has(Pages::WRITE | Pages::COPYING) {
            true => self.page,
            false => runs::around(self.page.start, rest, |run| self.is_alike(run)),
        };
        let claim = self.claim(rest).or_else(|| self.claim(self.page));
        // The instruction then finds what the other call has left.
        let Some(claim) = claim.filter(|_| !self.is_open()) else { return Ok(()) };
        let sharing =
            if self.run.has(Pages::COPYING) { MapFlags::PRIVATE } else { MapFlags::SHARED };
        let flags = sharing | MapFlags::NORESERVE;
        let zeros = Contents { flags, ..Contents::private(self.run.pages.prot()) };
        // SAFETY: the pages are claimed and keep their protection. Another user may change the
        // contents of this file at any time, so nothing relies on them.
        spare::retry(|| unsafe { zeros.map_over(claim.span()) })
    }
}
