//! Choosing an address, without ever replacing memory that is not ours.

use super::{claims, cursor, repair, transition};
use crate::model::{Error, ErrorKind, GRANULARITY, Placement, Result, Span, align_down, align_up};
use crate::sys::linux::kernel::memory::{self, Contents, Scratch};
use crate::sys::linux::kernel::{machine, maps::Maps, module, spare};
use crate::sys::linux::ledger::claim::{Claim, Signals};
use crate::sys::linux::ledger::run::{Allocation, Marks, Pages, Run, Shape, Traits};
use crate::sys::linux::ledger::runs;
use rustix::io::Errno;
use std::mem::ManuallyDrop;

/// A claimed range that has been mapped but is not yet in the ledger. Dropping it takes that back.
pub struct Placed {
    claim: ManuallyDrop<Claim>,
    /// What is to be recorded. The caller completes it.
    pub run: Run,
}

impl Placed {
    #[inline]
    fn new(claim: Claim, wanted: &Run) -> Self {
        let run = Run::whole(Allocation { span: claim.span(), ..wanted.allocation }, wanted.pages);
        Self { claim: ManuallyDrop::new(claim), run }
    }

    pub fn claim(&self) -> &Claim {
        &self.claim
    }

    #[inline(always)]
    pub fn record(self) -> Claim {
        self.claim.put(self.run.allocation, self.run.pages);
        self.keep()
    }

    /// For a caller that has recorded the runs itself.
    #[inline]
    pub fn keep(self) -> Claim {
        self.claim.arrived();
        // SAFETY: this value is not dropped, so the field is taken once.
        unsafe { ManuallyDrop::take(&mut ManuallyDrop::new(self).claim) }
    }
}

impl Drop for Placed {
    #[cold]
    fn drop(&mut self) {
        let span = self.run.span;
        // SAFETY: the field is not used again. The range is ours, and no caller has been told of
        // its contents.
        unsafe {
            let claim = ManuallyDrop::take(&mut self.claim);
            if self.run.allocation.has(Traits::REPLACED) {
                if spare::retry(|| Contents::RESERVED.map_over(span)).is_err() {
                    transition::mark_stale(&claim, span);
                }
                return;
            }
            let is_unmapped = spare::retry(|| memory::unmap(span)).is_ok();
            claim.arrived();
            if !is_unmapped {
                let allocation =
                    Allocation::new(span, Shape::Private, self.run.allocation.protection);
                claim.put(allocation, Pages { protection: None, marks: Marks::ABANDONED });
                repair::abandon(claim);
            }
        }
    }
}

/// One attempt after another to map the same thing.
struct Search<'a> {
    wanted: &'a Run,
    contents: &'a Contents<'a>,
    len: usize,
    align: usize,
    signals: Signals,
}

/// Maps `contents` as `placement` asks, for an allocation like `wanted`, whose span gives the
/// length.
///
/// # Safety
/// If it replaces a placeholder, the caller owns that.
#[inline(always)]
pub unsafe fn place(wanted: &Run, placement: &Placement, contents: &Contents) -> Result<Placed> {
    claims::begin_call();
    runs::prepare()?;
    let (len, align) = (wanted.span.len(), placement.align.max(GRANULARITY));
    let search = Search { wanted, contents, len, align, signals: claims::signals_for(wanted) };
    if placement.replace {
        // SAFETY: the caller owns the placeholder.
        unsafe { search.replace(Span::at(placement.address, len)) }
    } else if placement.address != 0 {
        search.exactly(Span::at(placement.address, len))
    } else if placement.top_down || placement.lowest | placement.highest != 0 {
        search.within(placement)
    } else {
        search.anywhere()
    }
}

/// What is known to be in the way of `span`, without asking the kernel.
fn known_obstacle(span: Span) -> Option<Span> {
    let ours = runs::before(span.end).map(|run| run.allocation.span);
    ours.into_iter()
        .chain([machine::stack_zone(), module::program()])
        .find(|other| other.overlaps(span))
}

impl Search<'_> {
    /// Gives `None` if a part of the claimed range is in use.
    #[inline(always)]
    fn try_at(&self, claim: Claim) -> Result<Option<Placed>> {
        claim.prepay(self.wanted.charge())?;
        claim.expect(self.wanted);
        match self.contents.map_if_free(claim.span()) {
            Ok(()) => Ok(Some(Placed::new(claim, self.wanted))),
            Err(Errno::EXIST) => Ok(None),
            Err(errno) => Err(self.contents.error(errno, self.len)),
        }
    }

    /// # Safety
    /// The caller owns the placeholder.
    #[inline]
    unsafe fn replace(&self, span: Span) -> Result<Placed> {
        let claim = Claim::new(span, self.signals)?;
        claim.prepay(self.wanted.charge())?;
        if claim.get(span.start).map(|run| (run.allocation.shape, run.allocation.span))
            != Some((Shape::Placeholder, span))
        {
            let why = "no placeholder has exactly that address and length";
            return Err(Error::new(ErrorKind::InvalidAddress, why).with_address(span.start));
        }
        repair::ensure(&claim, span)?;
        // SAFETY: the range is a placeholder, so it is ours and has no contents.
        unsafe {
            match self.contents.file {
                Some(_) => self.contents.map_over(span)?,
                None if self.contents.prot.is_empty() => {}
                // A placeholder is untouched private memory already.
                None => memory::protect(span, self.contents.prot)
                    .inspect_err(|_| transition::restore(&claim, span))?,
            }
        }
        let mut placed = Placed::new(claim, self.wanted);
        placed.run.allocation.traits |= Traits::REPLACED;
        Ok(placed)
    }

    fn exactly(&self, span: Span) -> Result<Placed> {
        let taken = Error::new(ErrorKind::InvalidAddress, "the address range is in use")
            .with_address(span.start);
        let vacant = || known_obstacle(span).map_or(Ok(()), |_| Err(taken));
        // The first look spares waiting for a call on what is in the way.
        let claim = vacant().and_then(|()| Claim::new(span, self.signals))?;
        vacant().and_then(|()| self.try_at(claim))?.ok_or(taken)
    }

    #[inline(always)]
    fn anywhere(&self) -> Result<Placed> {
        match self.by_guessing()? {
            Some(placed) => Ok(placed),
            None => self.after_a_miss(),
        }
    }

    #[inline(always)]
    fn by_guessing(&self) -> Result<Option<Placed>> {
        // A guess can land on what is left of a placeholder that was released in pieces, or on the
        // guess of another thread.
        for _ in 0..4 {
            let Some(start) = cursor::guess(self.len, self.align) else { break };
            let span = Span::at(start, self.len);
            let Ok(claim) = Claim::try_new(span, self.signals) else { continue };
            if let Some(placed) = self.try_at(claim).inspect_err(|_| cursor::note_release(span))? {
                return Ok(Some(placed));
            }
        }
        Ok(None)
    }

    /// Asks the kernel where there is room.
    #[cold]
    fn after_a_miss(&self) -> Result<Placed> {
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
            if let Some(placed) = self.by_guessing()? {
                return Ok(placed);
            }
            if let Ok(claim) = Claim::try_new(Span::at(start, self.len), self.signals)
                && let Some(placed) = self.try_at(claim)?
            {
                return Ok(placed);
            }
        }
        self.within(&Placement { top_down: true, ..Placement::default() })
    }

    /// It waits for other calls only if nothing else fits.
    fn within(&self, placement: &Placement) -> Result<Placed> {
        let mut met_a_call = false;
        let mut found = self.walk(placement, |span| {
            Ok(Claim::try_new(span, self.signals).inspect_err(|_| met_a_call = true))
        })?;
        if found.is_none() && met_a_call {
            found = self.walk(placement, |span| Claim::new(span, self.signals).map(Ok))?;
        }
        found.ok_or(Error::from(ErrorKind::OutOfAddressSpace).with_value(self.len))
    }

    /// Tries candidates in order, and steps over whatever is in the way of each.
    fn walk(
        &self,
        placement: &Placement,
        mut claim: impl FnMut(Span) -> Result<Result<Claim, Span>>,
    ) -> Result<Option<Placed>> {
        let system = machine::system();
        let highest =
            if placement.highest == 0 { system.highest_address } else { placement.highest };
        let mut room = Span::new(placement.lowest.max(system.lowest_address), highest + 1);
        let mut maps = None;
        loop {
            let start = if placement.top_down {
                align_down(room.end.saturating_sub(self.len), self.align)
            } else {
                align_up(room.start, self.align)
            };
            if start < room.start || start.saturating_add(self.len) > room.end {
                return Ok(None);
            }
            let span = Span::at(start, self.len);
            let obstacle = match known_obstacle(span)
                .map_or_else(|| claim(span), |known| Ok(Err(known)))?
            {
                Err(obstacle) => obstacle,
                Ok(claim) => {
                    if let Some(placed) = self.try_at(claim)? {
                        return Ok(Some(placed));
                    }
                    let maps = match &maps {
                        Some(maps) => maps,
                        None => maps.insert(Maps::open()?),
                    };
                    // If it has just gone, only this candidate is given up.
                    let edge = Span::at(if placement.top_down { span.end - 1 } else { start }, 1);
                    maps.at_or_after(start)?
                        .map(|vma| vma.span)
                        .filter(|vma| vma.overlaps(span))
                        .unwrap_or(edge)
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
