//! The model's cells at real addresses, and its calls made for real.

use super::model::{CELLS, Call, MARK, Op, Place, SUBJECT, Shape, World, guard};
use crate::support::page_size;
use placemap::raw::{self, AllocationKind, AllocationRequest, Placement};
use placemap::raw::{SectionRequest, ViewRequest};
use placemap::{Protection, Protection::*, Result, Section, SectionKind};

/// The middle of the arena. Every power of two up to 4 GiB has a boundary here.
const MIDDLE: usize = 0x50 << 32;

pub struct Arena {
    pub cell_len: usize,
    /// Where the subject lies, if the library chooses that. The neighbours stay where they are.
    pub chosen_address: Option<usize>,
    /// The commit charge while every cell is free.
    pub other_charge: usize,
    section: Section,
    reserved_section: Section,
}

impl Arena {
    pub fn new(pages_in_cell: usize) -> Self {
        let cell_len = pages_in_cell * page_size();
        let section = |kind| {
            let mut request = SectionRequest::new((SUBJECT.len() * cell_len) as u64, ReadWrite);
            request.kind = kind;
            raw::create_section(None, &request, None).unwrap().0
        };
        Self {
            cell_len,
            chosen_address: None,
            section: section(SectionKind::Committed),
            reserved_section: section(SectionKind::Reserved),
            other_charge: placemap::os::memory_status().committed,
        }
    }

    pub fn address(&self, cell: usize) -> usize {
        match self.chosen_address {
            Some(start) if SUBJECT.contains(&cell) => {
                start + (cell - SUBJECT.start) * self.cell_len
            }
            _ => MIDDLE - CELLS / 2 * self.cell_len + cell * self.cell_len,
        }
    }

    /// The pages that stand for a cell: its first, and its last if that is another.
    pub fn pages(&self, cell: usize) -> impl Iterator<Item = usize> {
        let (first, last) = (self.address(cell), self.address(cell) + self.cell_len - page_size());
        std::iter::once(first).chain((last != first).then_some(last))
    }

    /// Makes the call, and gives the address where it took effect.
    pub fn perform(&self, call: &Call) -> Result<usize> {
        let (address, len) = (self.address(call.cells.start), call.cells.len() * self.cell_len);
        // SAFETY: the arena is the test's own and nothing borrows it. A store goes only to pages
        // that the model has as writable.
        let done = unsafe {
            match call.op {
                Op::Make(shape, place) => return self.make(shape, place, address, len),
                Op::Commit(protection) => raw::commit(address, len, protection.into()),
                Op::Decommit => raw::decommit(address, len),
                Op::Protect(protection) => raw::protect(address, len, protection.into()).map(drop),
                Op::Guard => raw::protect(address, len, guard()).map(drop),
                Op::Release => raw::release(address),
                Op::ReleasePart => placemap::os::release_part(address, len).map(drop),
                Op::Split => raw::split(address, len),
                Op::Coalesce => raw::coalesce(address, len),
                Op::Unmap => raw::unmap(address),
                Op::UnmapToPlaceholder => raw::unmap_to_placeholder(address),
                Op::ResetWatch => raw::written(address, len, true, usize::MAX, drop),
                Op::Store => {
                    for page in call.cells.clone().flat_map(|cell| self.pages(cell)) {
                        (page as *mut u8).write_volatile(MARK);
                    }
                    Ok(())
                }
            }
        };
        done.map(|()| address)
    }

    fn make(&self, shape: Shape, place: Place, address: usize, len: usize) -> Result<usize> {
        let mut placement = Placement::default();
        placement.address = if place == Place::Anywhere { 0 } else { address };
        placement.replace = place == Place::OverPlaceholder;
        let allocate = |kind, protection: Protection| {
            let mut request = AllocationRequest::new(kind, len, protection);
            (request.placement, request.write_watch) = (placement, shape == Shape::Watched);
            // SAFETY: any placeholder in the arena is the test's own.
            unsafe { raw::allocate(&request) }
        };
        let map = |section| {
            let mut request = ViewRequest::new(ReadWrite);
            (request.placement, request.len) = (placement, len);
            // SAFETY: any placeholder in the arena is the test's own.
            unsafe { raw::map(section, &request) }
        };
        let made = match shape {
            Shape::Placeholder => allocate(AllocationKind::Placeholder, NoAccess),
            Shape::Reserved | Shape::Watched => allocate(AllocationKind::Reserved, ReadWrite),
            Shape::Committed => allocate(AllocationKind::Committed, ReadWrite),
            Shape::View => map(&self.section),
            Shape::ReservedView => map(&self.reserved_section),
            Shape::Foreign(protection) => return Ok(map_foreign(address, len, protection)),
        };
        made.map(|mapping| mapping.address)
    }

    /// Makes a call that the model allows, in both the arena and `world`.
    pub fn advance(&self, world: &mut World, call: &Call) {
        *world = world.after(call).unwrap_or_else(|| panic!("the model refuses {call:?}"));
        self.perform(call).unwrap_or_else(|error| panic!("{call:?} fails: {error}"));
    }

    /// Frees every allocation that starts in `cells`.
    pub fn clear(&self, world: &mut World, cells: std::ops::Range<usize>) {
        for index in cells {
            if let Some(cell) = world.cells[index] {
                let op = if cell.is_view() { Op::Unmap } else { Op::Release };
                self.advance(world, &op.on(index..index + 1));
            }
        }
    }
}

fn map_foreign(address: usize, len: usize, protection: Protection) -> usize {
    use libc::*;
    let write = if protection.is_writable() { PROT_WRITE } else { 0 };
    let execute = if protection.is_executable() { PROT_EXEC } else { 0 };
    let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
    // SAFETY: the flags let it replace nothing.
    let mapped = unsafe { mmap(address as *mut _, len, PROT_READ | write | execute, flags, -1, 0) };
    assert_eq!(mapped.addr(), address, "the range should be free");
    address
}
