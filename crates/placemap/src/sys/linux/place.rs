//! Choosing an address, without ever replacing memory that is not ours.

use super::book::{Allocation, Ledger, Pages, Shape, Traits};
use super::engine::Engine;
use super::kernel::{self, Contents, Scratch};
use super::{machine, proc::Maps};
use crate::model::{Error, ErrorKind, GRANULARITY, Placement, Result, Span, align_down, align_up};
use rustix::{io::Errno, mm::MapFlags};

/// The distance kept from the kernel's own choices, so that they seldom take the next address.
const CLEARANCE: usize = 16 << 30;

/// Guesses free aligned addresses, so that most reservations take one system call. It works
/// downward from a random start that the kernel chose.
pub(super) struct Cursor {
    /// The next guess ends here.
    next: usize,
    /// The addresses that it guesses in. At their start it begins again from the top. It is empty
    /// before the first allocation.
    territory: Span,
    /// The range released last, if the cursor had passed it. It is tried first.
    freed: Span,
}

impl Cursor {
    pub const fn new() -> Self {
        Self { next: 0, territory: Span::new(0, 0), freed: Span::new(0, 0) }
    }

    #[inline]
    fn guess(&mut self, len: usize, align: usize) -> Option<usize> {
        let below = |end: usize, floor: usize| {
            Some(align_down(end.checked_sub(len)?, align)).filter(|&start| start >= floor)
        };
        if let Some(start) = below(self.freed.end, self.freed.start) {
            self.freed.end = start;
            return Some(start);
        }
        self.next = below(self.next, self.territory.start)?;
        Some(self.next)
    }

    /// Even the first allocation lies clear of the kernel's choices. Windows programs count on an
    /// address that they have just freed, and the next `malloc` would take this one.
    #[cold]
    fn start(&mut self) {
        if let Ok(probe) = Scratch::anywhere(machine::page_size(), &Contents::RESERVED) {
            self.restart(probe.span().start.min(machine::system().highest_address));
            self.pin_page_tables();
        }
    }

    /// The kernel frees a page table with the last mapping in its range. Without this lasting page,
    /// a lone allocation would pay for two new tables each time that it is touched and freed.
    fn pin_page_tables(&mut self) {
        const TABLE: usize = 2 << 20;
        if self.next > self.territory.start {
            let end = align_down(self.next, TABLE) + TABLE;
            // The flag keeps the kernel from merging it with a reservation.
            let apart = MapFlags::PRIVATE | MapFlags::NORESERVE;
            let page = Span::new(end - machine::page_size(), end);
            _ = Contents { flags: apart, ..Contents::RESERVED }.map_if_free(page);
            // Allocations start in the same table, with room both above and below.
            self.next = end - TABLE / 4 - self.next % (TABLE / 2);
            self.territory.end = self.next;
        }
    }

    /// After a miss, moves clear of the obstacle and of the address that the kernel chose.
    fn restart(&mut self, chosen: usize) {
        let exhausted = self.next <= self.territory.start + CLEARANCE;
        let from = if exhausted { chosen } else { self.next.min(chosen) };
        self.next = align_down(from.saturating_sub(CLEARANCE), GRANULARITY);
        self.territory = Span::new(chosen - chosen / 4, self.territory.end.max(self.next));
        self.freed = Span::new(0, 0);
    }

    #[inline]
    pub fn note_release(&mut self, span: Span) {
        let span = Span::new(align_down(span.start, GRANULARITY), align_up(span.end, GRANULARITY));
        if span.start <= self.freed.end && self.freed.start <= span.end {
            self.freed = Span::new(self.freed.start.min(span.start), self.freed.end.max(span.end));
        } else if span.start == self.next {
            self.next = span.end;
        } else if span.start > self.next && span.end <= self.territory.end {
            self.freed = span;
        }
        if (self.freed.start..=self.freed.end).contains(&self.next) {
            self.next = std::mem::replace(&mut self.freed, Span::new(0, 0)).end;
        }
    }
}

/// A range that has been mapped but is not yet in the ledger. Dropping it takes that back.
pub(super) struct Placed {
    pub span: Span,
    replaced: bool,
}

impl Placed {
    #[inline]
    pub fn record(self, ledger: &mut Ledger, mut allocation: Allocation, pages: Pages) {
        if self.replaced {
            allocation.traits |= Traits::REPLACED;
            ledger.put(allocation, pages);
        } else {
            ledger.insert(allocation, pages);
        }
        std::mem::forget(self);
    }
}

impl Drop for Placed {
    #[cold]
    fn drop(&mut self) {
        // SAFETY: the range is ours, and no caller has been told of its contents.
        _ = unsafe {
            if self.replaced {
                Contents::RESERVED.map_over(self.span)
            } else {
                kernel::unmap(self.span)
            }
        };
    }
}

/// Maps `len` bytes of `contents` as `placement` asks, and prepares the ledger for them.
///
/// # Safety
/// If it replaces a placeholder, the caller owns that.
#[inline]
pub(super) unsafe fn place(
    engine: &mut Engine,
    len: usize,
    placement: &Placement,
    contents: &Contents,
) -> Result<Placed> {
    engine.ledger.prepare()?;
    let align = placement.align.max(GRANULARITY);
    let span = if placement.replace {
        // SAFETY: the caller owns the placeholder.
        unsafe { replace(&engine.ledger, Span::at(placement.address, len), contents) }?
    } else if placement.address != 0 {
        exactly(&engine.ledger, Span::at(placement.address, len), contents)?
    } else if placement.top_down || placement.lowest | placement.highest != 0 {
        search(&engine.ledger, len, align, placement, contents)?
    } else {
        anywhere(engine, len, align, contents)?
    };
    Ok(Placed { span, replaced: placement.replace })
}

#[inline]
unsafe fn replace(ledger: &Ledger, span: Span, contents: &Contents) -> Result<Span> {
    let found = ledger.get(span.start).map(|run| (run.allocation.shape, run.allocation.span));
    if found != Some((Shape::Placeholder, span)) {
        let why = "no placeholder has exactly that address and length";
        return Err(Error::new(ErrorKind::InvalidAddress, why).with_value(span.start));
    }
    // SAFETY: the range is a placeholder, so it is ours and has no contents.
    unsafe {
        match contents.file {
            Some(_) => contents.map_over(span)?,
            None if contents.prot.is_empty() => {}
            // A placeholder is untouched private memory already.
            None => kernel::protect(span, contents.prot).inspect_err(|_| {
                _ = kernel::protect(span, Contents::RESERVED.prot);
            })?,
        }
    }
    Ok(span)
}

fn overlaps(a: Span, b: Span) -> bool {
    a.start < b.end && b.start < a.end
}

/// What is known to be in the way of `span`, without asking the kernel.
fn known_obstacle(ledger: &Ledger, span: Span) -> Option<Span> {
    let ours = ledger.before(span.end).map(|run| run.allocation.span);
    ours.into_iter().chain([machine::stack_zone()]).find(|&other| overlaps(span, other))
}

fn exactly(ledger: &Ledger, span: Span, contents: &Contents) -> Result<Span> {
    let taken = Error::new(ErrorKind::InvalidAddress, "the address range is in use");
    if known_obstacle(ledger, span).is_some() {
        return Err(taken.with_value(span.start));
    }
    match contents.map_if_free(span) {
        Ok(()) => Ok(span),
        Err(Errno::EXIST) => Err(taken.with_value(span.start)),
        Err(errno) => Err(contents.error(errno, span.len())),
    }
}

#[inline]
fn anywhere(engine: &mut Engine, len: usize, align: usize, contents: &Contents) -> Result<Span> {
    if engine.cursor.territory.end == 0 {
        engine.cursor.start();
    }
    // A guess can land on what is left of a placeholder that was released in pieces.
    for _ in 0..2 {
        let Some(start) = engine.cursor.guess(len, align) else { break };
        let span = Span::at(start, len);
        match contents.map_if_free(span) {
            Ok(()) => return Ok(span),
            Err(Errno::EXIST) => {}
            Err(errno) => {
                engine.cursor.note_release(span);
                return Err(contents.error(errno, len));
            }
        }
    }
    after_a_miss(engine, len, align, contents)
}

#[cold]
fn after_a_miss(
    engine: &mut Engine,
    len: usize,
    align: usize,
    contents: &Contents,
) -> Result<Span> {
    let padded = Scratch::aligned(len, align, contents);
    match padded {
        Ok(scratch) if scratch.span().end <= machine::system().highest_address + 1 => {
            engine.cursor.restart(scratch.span().start);
            Ok(scratch.keep())
        }
        Err(error) if error.kind() != ErrorKind::OutOfAddressSpace => Err(error),
        // There may be room for the range, though not for the padding.
        _ => {
            drop(padded);
            let placement = Placement { top_down: true, ..Placement::default() };
            search(&engine.ledger, len, align, &placement, contents)
        }
    }
}

/// Tries candidates in order, and steps over whatever is in the way of each.
fn search(
    ledger: &Ledger,
    len: usize,
    align: usize,
    placement: &Placement,
    contents: &Contents,
) -> Result<Span> {
    let system = machine::system();
    let highest = if placement.highest == 0 { system.highest_address } else { placement.highest };
    let mut room = Span::new(placement.lowest.max(system.lowest_address), highest + 1);
    let mut maps = None;
    loop {
        let start = if placement.top_down {
            align_down(room.end.saturating_sub(len), align)
        } else {
            align_up(room.start, align)
        };
        if start < room.start || start.saturating_add(len) > room.end {
            return Err(Error::from(ErrorKind::OutOfAddressSpace).with_value(len));
        }
        let span = Span::at(start, len);
        let obstacle = match known_obstacle(ledger, span) {
            Some(obstacle) => obstacle,
            None => match contents.map_if_free(span) {
                Ok(()) => return Ok(span),
                Err(Errno::EXIST) => {
                    let maps = match &maps {
                        Some(maps) => maps,
                        None => maps.insert(Maps::open()?),
                    };
                    let found = maps.at_or_after(start)?.map(|vma| vma.span);
                    // If it has just gone, only this candidate is given up.
                    let edge = if placement.top_down { span.end - 1 } else { start };
                    found.filter(|&vma| overlaps(span, vma)).unwrap_or(Span::at(edge, 1))
                }
                Err(errno) => return Err(contents.error(errno, len)),
            },
        };
        if placement.top_down {
            room.end = obstacle.start;
        } else {
            room.start = obstacle.end;
        }
    }
}
