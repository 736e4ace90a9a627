//! Choosing an address, without ever replacing memory that is not ours.

use super::claims::{self, Scope};
use super::{cursor, departure, repair, transition, witness};
use crate::model::{Error, ErrorKind, GRANULARITY, Placement, Result, Span, align_down, align_up};
use crate::sys::linux::kernel::memory::{self, Contents, Scratch};
use crate::sys::linux::kernel::{file, machine, maps::Maps, module, probe, spare, stack};
use crate::sys::linux::ledger::allocation::{Allocation, Shape, Traits};
use crate::sys::linux::ledger::calls::{Refusal, Signals};
use crate::sys::linux::ledger::change::{Change, Need};
use crate::sys::linux::ledger::claim::{Claim, Claimed};
use crate::sys::linux::ledger::{cover, page::Pages, room, runs, slots::Wait};
use crate::sys::linux::section::object::{OBJECTS, Open};
use rustix::{io::Errno, mm::MapFlags};

/// What is to be placed.
pub struct Wanted<'a> {
    /// Only the length of its span counts.
    pub allocation: Allocation,
    pub pages: Pages,
    pub contents: Contents<'a>,
    /// The section of a view, which gets a reference to it.
    pub object: Option<&'a Open>,
}

/// The steps between the mapping and its publication. They may change facts that no query shows.
pub type Finish<'a> = &'a mut dyn FnMut(&mut Allocation) -> Result<()>;

/// One attempt after another to map the same thing.
struct Search<'a, 'b> {
    /// Its allocation is moved to each place that is tried.
    wanted: &'a mut Wanted<'b>,
    finish: Finish<'a>,
    len: usize,
    align: usize,
    signals: Signals,
}

/// Maps and records an allocation as `placement` asks, and leaves that in `wanted`.
///
/// # Safety
/// If it replaces a placeholder, the caller owns that.
#[inline(always)]
pub unsafe fn place(wanted: &mut Wanted, placement: &Placement, finish: Finish) -> Result<()> {
    let (len, align) = (wanted.allocation.span.len(), placement.align.max(GRANULARITY));
    let is_sensitive = wanted.pages.intersects(Pages::SENSITIVE);
    let signals = if is_sensitive { Signals::Blocked } else { Signals::Allowed };
    wanted.allocation.attachment = wanted.object.and_then(|object| (**object).clone().leak());
    let mut search = Search { wanted, finish, len, align, signals };
    // SAFETY: the caller owns any placeholder.
    let placed = cover::with_addresses(
        #[inline(always)]
        || unsafe { search.once(placement) },
    );
    if placed.is_err() {
        // SAFETY: the reference was leaked above, and no record has it.
        drop(wanted.allocation.attachment.take().map(|index| unsafe { OBJECTS.reclaim(index) }));
    }
    placed
}

/// # Safety
/// The span is a claimed placeholder.
#[inline(always)]
unsafe fn map_over_placeholder(contents: &Contents, span: Span) -> Result<()> {
    // SAFETY: the range is ours, and has no contents.
    unsafe { contents.map_over(span) }.or_else(|error| {
        let is_shared = contents.flags.contains(MapFlags::SHARED);
        let file = contents.file.filter(|_| error.kind() == ErrorKind::OutOfAddressSpace);
        let trial = file.and_then(|(fd, _)| file::telling_len(fd, is_shared)).ok_or(error)?;
        // SAFETY: as above, and the trial has the length that tells.
        let map = || unsafe { contents.map_over_directly(span, trial) };
        match map() {
            Err(error) if error.kind() == ErrorKind::OutOfAddressSpace => cover::lend_page(map),
            other => other,
        }
    })
}

impl Search<'_, '_> {
    /// # Safety
    /// As for [`place`].
    #[inline(always)]
    unsafe fn once(&mut self, placement: &Placement) -> Result<()> {
        if placement.replace {
            // SAFETY: the caller owns the placeholder.
            return unsafe { self.replace(Span::at(placement.address, self.len)) };
        }
        claims::begin_call();
        let placed = if room::suffices_for(&self.wanted.allocation) {
            self.run(placement)
        } else {
            self.run_with_more_room(placement)
        };
        placed.inspect(|()| room::catch_up(self.len))
    }

    #[inline(always)]
    fn run(&mut self, placement: &Placement) -> Result<()> {
        if placement.address != 0 {
            self.exactly(Span::at(placement.address, self.len))
        } else if placement.top_down || placement.lowest | placement.highest != 0 {
            self.within(placement)
        } else {
            self.anywhere()
        }
    }

    #[cold]
    fn run_with_more_room(&mut self, placement: &Placement) -> Result<()> {
        room::extend_for(self.wanted.allocation, &mut || self.run(placement))
    }

    /// Moves the allocation to the claimed range, and begins its change.
    #[inline(always)]
    fn begin<'c>(&mut self, claim: &'c Claim) -> Result<Change<'c>> {
        let allocation = &mut self.wanted.allocation;
        allocation.move_to(claim.span());
        claim.begin_allocation(allocation, self.wanted.pages, Need::Growth)
    }

    /// Runs the caller's steps, once the range is mapped.
    #[inline(always)]
    fn finish(&mut self, change: &Change) -> Result<()> {
        let allocation = &mut self.wanted.allocation;
        let asked = (allocation.traits, allocation.node);
        (self.finish)(allocation)?;
        if (allocation.traits, allocation.node) != asked {
            change.amend(allocation);
        }
        Ok(())
    }

    /// Tells whether the claimed range was free in the kernel too.
    #[inline(always)]
    fn try_at(&mut self, claim: &Claim) -> Result<bool> {
        debug_assert!(claim.span().start.is_multiple_of(GRANULARITY), "the table relies on this");
        let (mut change, contents) = (self.begin(claim)?, &self.wanted.contents);
        let is_mapped = change.attempt(|| match contents.map_if_free(claim.span()) {
            Ok(()) => Ok(true),
            Err(Errno::EXIST) => Ok(false),
            Err(errno) => Err(contents.error(errno, claim.span().len())),
        })?;
        if !is_mapped {
            return Ok(false);
        }
        match self.finish(&change) {
            Ok(()) => change.publish(),
            Err(error) => {
                self.take_back(claim, change);
                return Err(error);
            }
        }
        room::note_arrival(claim.span());
        Ok(true)
    }

    /// Like [`try_at`](Self::try_at), where foreign memory is likely. An intent must not lie over
    /// that, since a query or a forked child could take it for the new mapping.
    fn try_among_others(&mut self, claim: &Claim) -> Result<bool> {
        Ok(!probe::is_mapped(claim.span().start) && self.try_at(claim)?)
    }

    #[inline(always)]
    fn take_back(&mut self, claim: &Claim, change: Change) {
        // SAFETY: the range was mapped just now, and no caller has been told of it.
        unsafe {
            if spare::retry(|| memory::unmap(claim.span())).is_err() {
                change.publish();
                room::note_arrival(claim.span());
                self.wanted.allocation.attachment = None;
                departure::abandon(claim);
            }
        }
    }

    /// # Safety
    /// The caller owns the placeholder.
    unsafe fn replace(&mut self, span: Span) -> Result<()> {
        let is_placeholder = |claim: &Claim| {
            let found = claim.allocation();
            found.shape == Shape::Placeholder && found.span == span
        };
        let taken = claims::take(Scope::Inside(span), self.signals);
        let Some(claim) = claims::found(&taken)?.filter(|claim| is_placeholder(claim)) else {
            let why = "no placeholder has exactly that address and length";
            return Err(Error::new(ErrorKind::InvalidAddress, why).with_address(span.start));
        };
        repair::ensure(claim, span)?;
        self.wanted.allocation.traits |= Traits::REPLACED;
        let (mut change, contents) = (self.begin(claim)?, self.wanted.contents);
        // SAFETY: the range is a placeholder, so it is ours and has no contents.
        let mapped = unsafe {
            if contents.file.is_some() {
                change
                    .attempt(|| map_over_placeholder(&contents, span))
                    .and_then(|()| self.finish(&change))
            } else if contents.prot.is_empty() {
                self.finish(&change)
            } else {
                // It is untouched private memory already, so the step that can be seen comes last.
                self.finish(&change)
                    .and_then(|()| change.attempt(|| memory::protect(span, contents.prot)))
            }
        };
        if let Err(error) = mapped {
            change.cancel_and(|| transition::restore(claim, span));
            return Err(error);
        }
        change.publish();
        Ok(())
    }

    /// Claims `span` if it is vacant and no call wants it. So a guess never holds another's pages.
    #[inline(always)]
    fn claim_at_once(&self, span: Span) -> Result<Claim, Refusal> {
        Claim::take_if(span, Wait::Never, self.signals, Claimed::is_vacant)
    }

    /// Claims `span`, or gives the allocation in its way. It waits only for calls on free space.
    fn claim_vacant(&self, span: Span) -> Result<Result<Claim, Span>> {
        let mut wait = Wait::Never;
        loop {
            match Claim::take_if(span, wait, self.signals, Claimed::is_vacant) {
                Ok(claim) => return Ok(Ok(claim)),
                Err(busy @ Refusal::Busy(_)) if wait == Wait::Always => return Err(busy.into()),
                Err(_) => wait = Wait::Always,
            }
            if let Some(obstacle) = witness::first_allocation(span) {
                return Ok(Err(obstacle.span));
            }
        }
    }

    fn exactly(&mut self, span: Span) -> Result<()> {
        if !module::program().overlaps(span)
            && stack::room_in(span).is_none()
            && let Ok(claim) = self.claim_vacant(span)?
            && self.try_among_others(&claim)?
        {
            return Ok(());
        }
        let why = "the address range is in use";
        Err(Error::new(ErrorKind::InvalidAddress, why).with_address(span.start))
    }

    #[inline(always)]
    fn anywhere(&mut self) -> Result<()> {
        if self.by_guessing()? { Ok(()) } else { self.after_a_miss() }
    }

    fn by_guessing(&mut self) -> Result<bool> {
        // A guess can land on what is left of a placeholder that was released in pieces, or on the
        // guess of another thread.
        for attempt in 0..4 {
            let Some(start) = cursor::guess(self.len, self.align) else { break };
            let span = Span::at(start, self.len);
            if let Ok(claim) = &self.claim_at_once(span)
                && (attempt == 0 || !probe::is_mapped(start))
                && self.try_at(claim).inspect_err(|_| cursor::note_release(span))?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Asks the kernel where there is room.
    #[cold]
    fn after_a_miss(&mut self) -> Result<()> {
        let padded = self.len.saturating_add(self.align - machine::page_size());
        for _ in 0..4 {
            let start = match Scratch::anywhere(padded, &Contents::RESERVED) {
                Ok(probe) => probe.span().start.next_multiple_of(self.align),
                Err(errno) => match Contents::RESERVED.error(errno, padded) {
                    // There may be room for the range, though not for the padding.
                    error if error.kind() == ErrorKind::OutOfAddressSpace => break,
                    error => return Err(error),
                },
            };
            if start + self.len > machine::system().highest_address + 1 {
                break;
            }
            cursor::restart(start);
            if self.by_guessing()? {
                return Ok(());
            }
            if let Ok(claim) = self.claim_at_once(Span::at(start, self.len))
                && self.try_among_others(&claim)?
            {
                return Ok(());
            }
        }
        self.within(&Placement { top_down: true, ..Placement::default() })
    }

    /// It waits for other calls only if nothing else fits.
    fn within(&mut self, placement: &Placement) -> Result<()> {
        let without_waiting = |search: &Self, span: Span| {
            let first = runs::overlapping(span).next();
            Ok(match first.and_then(|run| runs::allocation(run.span.start)) {
                Some(obstacle) => Err(obstacle.span),
                None => search
                    .claim_at_once(span)
                    .map_err(|(Refusal::Busy(other) | Refusal::Declined(other))| other),
            })
        };
        if self.walk(placement, without_waiting)? || self.walk(placement, Self::claim_vacant)? {
            return Ok(());
        }
        Err(Error::from(ErrorKind::OutOfAddressSpace).with_value(self.len))
    }

    /// Tries candidates in order, and steps over whatever is in the way of each.
    fn walk(
        &mut self,
        placement: &Placement,
        claim: fn(&Self, Span) -> Result<Result<Claim, Span>>,
    ) -> Result<bool> {
        let system = machine::system();
        let highest =
            if placement.highest == 0 { system.highest_address } else { placement.highest };
        let mut room = Span::new(placement.lowest.max(system.lowest_address), highest + 1);
        // These are never handed out, although parts of them are free.
        let (zones, mut maps) = ([Some(module::program()), stack::reach_in(room)], None);
        loop {
            let start = if placement.top_down {
                align_down(room.end.saturating_sub(self.len), self.align)
            } else {
                align_up(room.start, self.align)
            };
            if start < room.start || start.saturating_add(self.len) > room.end {
                return Ok(false);
            }
            let span = Span::at(start, self.len);
            let obstacle = match zones
                .into_iter()
                .flatten()
                .find(|zone| zone.overlaps(span))
                .map_or_else(|| claim(self, span), |zone| Ok(Err(zone)))?
            {
                Err(obstacle) => obstacle,
                Ok(claim) if self.try_among_others(&claim)? => return Ok(true),
                Ok(_) => {
                    let maps = match &maps {
                        Some(maps) => maps,
                        None => maps.insert(Maps::open()?),
                    };
                    // If it has just gone, only this candidate is given up.
                    let edge = Span::at(if placement.top_down { span.end - 1 } else { start }, 1);
                    let found = maps.at_or_after(start)?.map(|vma| vma.span);
                    found.filter(|vma| vma.overlaps(span)).unwrap_or(edge)
                }
            };
            if placement.top_down {
                room.end = obstacle.start;
            } else {
                room.start = obstacle.end;
            }
        }
    }
}
