//! Faults that another user can cause in the view of a section that all users share.
//!
//! Windows lets nobody cut a mapped file, or take back a section's commit, so programs do not guard
//! against that. Linux can forbid neither to one who may write. An access that is guarded gets its
//! exception. For any other, the damage is undone as far as its page goes.

use super::{claims, touch, transition::transition};
use crate::model::{ErrorKind, FaultAccess, FaultKind, Result, Span, align_down};
use crate::sys::handlers::Fault;
use crate::sys::linux::fault::exception::Chance;
use crate::sys::linux::kernel::machine::{nap, page_size};
use crate::sys::linux::kernel::memory::{self, Contents, Hint};
use crate::sys::linux::kernel::{file, probe, spare, syscall::os_error};
use crate::sys::linux::ledger::allocation::{Allocation, Traits};
use crate::sys::linux::ledger::counted::Counted;
use crate::sys::linux::ledger::page::{Edit, Pages, Run};
use crate::sys::linux::ledger::{calls::Signals, change::Need, claim::Claim, runs, slots::Wait};
use crate::sys::linux::section::object::{OBJECTS, Object, Open};
use rustix::{fs::FallocateFlags, io::Errno, mm::MapFlags, mm::ProtFlags};
use std::sync::atomic::Ordering::SeqCst;

/// Each may take a mapping. After so many, one beyond the end takes the rest of its run along.
const MOST_SINGLE_PAGES: usize = 1024;
/// At the limit on mappings, a single page takes spare ones. So another call is worth some 30 ms.
const TRIES_AT_THE_LIMIT: u32 = 200;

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
            if !victim.run.is_committed()
                && victim.first_protection().prot().contains(victim.needed())
            {
                victim.commit_again(chance);
            }
            // A refusal puts the default action back, so the instruction must not go on to a rescue.
            if let Some(now) = Victim::of(fault).filter(Victim::is_allowed_in_a_file) {
                match now.populate() {
                    Err(Errno::FAULT) => return now.mend_file(),
                    Ok(()) if fault.access != FaultAccess::Execute => return true,
                    _ => {}
                }
            }
            // Another thread may have done it.
            touch::resolve(fault.address, fault.access).is_none()
        }
        _ => false,
    }
}

fn object_of(allocation: Allocation) -> Option<Counted<Object>> {
    OBJECTS.find(allocation.attachment.filter(|_| allocation.is_view())?)
}

impl Victim {
    fn of(fault: &Fault) -> Option<Self> {
        let run = runs::get(fault.address)?;
        let view = run.allocation();
        let object = Open::of(&object_of(view)?).filter(|object| object.is_public())?;
        let page = Span::at(align_down(fault.address, page_size()), page_size());
        view.span.covers(page).then_some(Self { page, run, view, object, access: fault.access })
    }

    fn offset(&self) -> u64 {
        self.view.offset_of(self.page.start)
    }

    fn is_open(&self) -> bool {
        probe::allows(self.page.start, self.access == FaultAccess::Write)
    }

    /// The run may be that of another view, which continues this one in any public section.
    fn is_alike(&self, run: &Run) -> bool {
        let view = run.allocation();
        (run.pages, view.shape, view.origin) == (self.run.pages, self.view.shape, self.view.origin)
            && object_of(view)
                .is_some_and(|it| it.is_public() && it.identity == self.object.identity)
    }

    /// Gives `None` if another call has the pages, or has changed them.
    fn claim(&self, span: Span) -> Option<Claim> {
        let claim = Claim::take(span, Wait::ForUnstoppable, Signals::Blocked).ok()?;
        let last = claim.runs(span).take_while(|run| self.is_alike(run)).last();
        last.is_some_and(|run| run.span.end == span.end).then_some(claim)
    }

    fn first_protection(&self) -> Pages {
        Pages::with_protection(self.view.protection) & Pages::PROTECTION
    }

    fn needed(&self) -> ProtFlags {
        match self.access {
            FaultAccess::Read => ProtFlags::READ,
            FaultAccess::Write => ProtFlags::WRITE,
            FaultAccess::Execute => ProtFlags::EXEC,
        }
    }

    fn is_allowed_in_a_file(&self) -> bool {
        self.object.is_file()
            && self.run.is_committed()
            && self.run.pages.prot().contains(self.needed())
    }

    /// It gives `FAULT` if the file refuses, and `INVAL` if the program has called `mprotect`.
    fn populate(&self) -> Result<(), Errno> {
        if !probe::has_populate() {
            // An emulator ignores the advice. The ledger is believed there.
            let is_refused = !self.is_open() && self.lacks_contents();
            return Err(if is_refused { Errno::FAULT } else { Errno::INVAL });
        }
        let writes = self.access == FaultAccess::Write;
        memory::hint(self.page, if writes { Hint::PopulateWrite } else { Hint::PopulateRead })
    }

    fn is_beyond_the_end(&self) -> bool {
        self.object.fd().and_then(file::stat).is_ok_and(|it| it.st_size as u64 <= self.offset())
    }

    /// Whether the page is all zeros, lies beyond the end, or is out of reach. A search for holes
    /// would move the position of the program's file.
    fn lacks_contents(&self) -> bool {
        const STEP: usize = 256;
        let Ok(fd) = self.object.fd() else { return true };
        let are_zeros = |at| {
            let mut bytes = [0; STEP];
            rustix::io::pread(fd, &mut bytes, at).is_ok() && bytes == [0; STEP]
        };
        self.is_beyond_the_end()
            || (self.offset()..self.offset() + page_size() as u64).step_by(STEP).all(are_zeros)
    }

    /// The program's handlers may commit pages on demand, so they first get those that may be new.
    fn commit_again(&self, chance: Chance) {
        let (object, offset) = (&self.object, self.offset());
        let was_committed = match object.is_file() {
            true => offset < object.len().max(object.witness.longest.load(SeqCst)),
            false => object.witness.has_seen_commit(offset) || !self.lacks_contents(),
        };
        if !was_committed && chance == Chance::First {
            return;
        }
        // Any user could have committed it just now, so no program can tell.
        _ = match object.is_file() {
            true => self.allocate_in_file(),
            false => object.set_state(offset, page_size(), 1),
        };
        self.open_in_this_view();
    }

    /// This works also where the section has refused.
    fn open_in_this_view(&self) {
        let Some(claim) = self.claim(self.page) else { return };
        let edit = Edit::clear(Pages::MARKER).and_set(self.first_protection());
        // If that fails, the page follows its section as any does.
        // SAFETY: the page is claimed, and it only gains access.
        _ = unsafe { transition(&claim, self.page, edit, Need::Relief) };
    }

    /// A page with contents can fault too, as on a failing disk. That is the program's to see.
    fn mend_file(&self) -> bool {
        // The other user may cut and lengthen the file in turns.
        for _ in 0..32 {
            let is_lacking = self.lacks_contents();
            let is_allocated = is_lacking && self.allocate_in_file().is_ok();
            if self.is_open() {
                return true;
            }
            if is_lacking && !is_allocated {
                return self.detach().is_ok();
            }
        }
        self.lacks_contents() && self.detach().is_ok()
    }

    /// Gives the file the page again, so that stores reach it.
    fn allocate_in_file(&self) -> Result<()> {
        let (object, start, fd) = (&self.object, self.offset(), self.object.fd()?);
        if !object.is_writable || !object.layout.is_writable() {
            return Err(ErrorKind::AccessDenied.into());
        }
        let mut end = start + page_size() as u64;
        if (start + 1..end).contains(&object.len()) {
            end = object.len();
        }
        file::check_size(end)?;
        match file::allocate(fd, FallocateFlags::empty(), start, end - start) {
            Err(Errno::OPNOTSUPP) if (file::stat(fd)?.st_size as u64) < end => {
                rustix::fs::ftruncate(fd, end)
            }
            other => other,
        }
        .map_err(os_error)
    }

    /// Puts zeros that belong to no file in the place of the page. If the process has no mapping
    /// left for that, they take the place of its whole run, which needs none.
    fn detach(&self) -> Result<()> {
        let are_many = self.object.witness.detachments.fetch_add(1, SeqCst) >= MOST_SINGLE_PAGES;
        let rest = Span::new(self.page.start, self.view.span.end);
        let within = if are_many && self.is_beyond_the_end() { rest } else { self.page };
        // The kernel has merged the views that continue each other. But the copies in a neighbour
        // are nowhere else, so they are worth a spare mapping.
        let is_copy = self.run.has(Pages::COPYING);
        let whole = if is_copy { self.view.span } else { Span::new(0, usize::MAX) };
        self.put_zeros(within, 1).or_else(|error| match spare::is_at_limit() {
            true => spare::retry(|| self.put_zeros(whole, TRIES_AT_THE_LIMIT)),
            false => Err(error),
        })
    }

    /// The page's run as far as it lies `within`. If another call keeps some of that, only the page.
    fn claim_run(&self, within: Span, tries: u32) -> Option<Claim> {
        for attempt in 0..tries {
            if attempt != 0 {
                nap();
            }
            let span = runs::around(self.page.start, within, |run| self.is_alike(run));
            if let Some(claim) = self.claim(span) {
                return Some(claim);
            }
        }
        self.claim(self.page)
    }

    /// Over the page, and as much of its run as lies `within`.
    fn put_zeros(&self, within: Span, tries: u32) -> Result<()> {
        // The instruction then finds what the other call has left.
        let claim = self.claim_run(within, tries);
        let Some(claim) = claim.filter(|_| !self.is_open()) else { return Ok(()) };
        for view in claim.runs(claim.span()).map(|run| run.allocation()) {
            if !self.run.has(Pages::COPYING)
                && Pages::with_protection(view.protection).contains(Pages::WRITE)
                && let Some(object) = object_of(view)
            {
                object.witness.has_lost_stores.store(true, SeqCst);
            }
        }
        // Private pages merge with their neighbours into one mapping.
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        let zeros = Contents { flags, ..Contents::private(self.run.pages.prot()) };
        // SAFETY: the pages are claimed and keep their protection. Another user may change the
        // contents of this file at any time, so nothing relies on them.
        unsafe { zeros.map_over(claim.span()) }
    }
}

/// Refuses to call a view flushed whose stores may not have reached its file.
pub fn require_attached(span: Span) -> Result<()> {
    let object = runs::allocation(span.start).and_then(object_of);
    match object.is_some_and(|object| object.witness.has_lost_stores.load(SeqCst)) {
        true => Err(ErrorKind::InPage.into()),
        false => Ok(()),
    }
}
