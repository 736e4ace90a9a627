//! What each call does to a row of cells. A cell is a page, or many that are always alike.

use placemap::raw::PageProtection;
use placemap::{Kind, Protection, Protection::*, State};
use std::ops::Range;

pub const CELLS: usize = 64;
/// The cells that scenarios work on. A neighbour lies on each side.
pub const SUBJECT: Range<usize> = 16..48;
/// What a store writes.
pub const MARK: u8 = 7;

/// What an allocation is made as.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Placeholder,
    Reserved,
    Committed,
    /// Reserved, with write watch.
    Watched,
    View,
    /// A view of a section whose pages are reserved.
    ReservedView,
    /// A plain `mmap`.
    Foreign(Protection),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Given,
    Anywhere,
    OverPlaceholder,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    Make(Shape, Place),
    Commit(Protection),
    Decommit,
    Protect(Protection),
    /// Protects as read-write guard pages.
    Guard,
    Release,
    ReleasePart,
    Split,
    Coalesce,
    Unmap,
    UnmapToPlaceholder,
    ResetWatch,
    Store,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Call {
    pub op: Op,
    pub cells: Range<usize>,
}

impl Op {
    pub fn on(self, cells: Range<usize>) -> Call {
        Call { op: self, cells }
    }
}

pub fn guard() -> PageProtection {
    PageProtection::from(ReadWrite).guarded().unwrap()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cell {
    /// The first cell of its allocation.
    pub base: usize,
    pub shape: Shape,
    has_replaced: bool,
    /// `None` while it is reserved.
    pub protection: Option<PageProtection>,
    /// It is part of a view, and mapped privately.
    pub is_copying: bool,
    pub byte: u8,
    /// It has had a store since the last reset of the watch.
    pub is_written: bool,
}

impl Cell {
    fn new(base: usize, shape: Shape, place: Place) -> Self {
        let protection = match shape {
            Shape::Committed | Shape::View => Some(ReadWrite.into()),
            Shape::Foreign(protection) => Some(protection.into()),
            _ => None,
        };
        let has_replaced = place == Place::OverPlaceholder;
        Self {
            base,
            shape,
            has_replaced,
            protection,
            is_copying: false,
            byte: 0,
            is_written: false,
        }
    }

    pub fn is_view(&self) -> bool {
        matches!(self.shape, Shape::View | Shape::ReservedView)
    }

    fn is_charged(&self) -> bool {
        let is_private = matches!(self.shape, Shape::Reserved | Shape::Committed | Shape::Watched);
        self.is_copying || is_private && self.protection.is_some()
    }

    fn change(&mut self, op: Op) {
        match op {
            Op::Commit(protection) | Op::Protect(protection) => {
                self.protection = Some(protection.into());
                if protection.is_writable() {
                    // A private copy lasts as long as its view.
                    let has_copy = self.is_copying && self.byte == MARK;
                    self.is_copying = protection == WriteCopy || has_copy;
                }
            }
            Op::Guard => self.protection = Some(guard()),
            Op::Decommit => (self.protection, self.byte, self.is_written) = (None, 0, false),
            Op::ResetWatch => self.is_written = false,
            Op::Store => {
                (self.protection, self.byte, self.is_written) = (Some(ReadWrite.into()), MARK, true)
            }
            _ => unreachable!("{op:?} changes allocations"),
        }
    }
}

/// The run that starts at a cell, as a query describes it.
pub struct Run {
    /// The first cell beyond it.
    pub end: usize,
    pub state: State,
    pub protection: Option<PageProtection>,
    pub kind: Option<Kind>,
    pub base: Option<usize>,
    pub allocation_protection: Option<PageProtection>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct World {
    /// `None` is free.
    pub cells: [Option<Cell>; CELLS],
    /// Cells committed in the reserved section. They outlast its view.
    committed_in_section: usize,
}

impl World {
    pub const EMPTY: Self = Self { cells: [None; CELLS], committed_in_section: 0 };

    /// The number of cells that count against the commit limit.
    pub fn with_section_of(&self, other: &Self) -> Self {
        Self { committed_in_section: other.committed_in_section, ..self.clone() }
    }

    pub fn charge(&self) -> usize {
        self.committed_in_section + self.cells.iter().flatten().filter(|c| c.is_charged()).count()
    }

    /// The cells of the allocation that holds `index`.
    pub fn allocation(&self, index: usize) -> Option<Range<usize>> {
        let base = self.cells[index]?.base;
        let is_part = |cell: &&Option<Cell>| cell.is_some_and(|cell| cell.base == base);
        Some(base..base + self.cells[base..].iter().take_while(is_part).count())
    }

    pub fn run(&self, index: usize) -> Run {
        let shown = |index: usize| self.cells[index].map(|cell| (cell.base, cell.protection));
        let cell = self.cells[index];
        Run {
            end: (index..CELLS).find(|&other| shown(other) != shown(index)).unwrap_or(CELLS),
            state: match cell {
                None => State::Free,
                Some(Cell { protection: None, .. }) => State::Reserved,
                Some(_) => State::Committed,
            },
            protection: cell.and_then(|cell| cell.protection),
            kind: cell.map(|cell| if cell.is_view() { Kind::Mapped } else { Kind::Private }),
            base: cell.map(|cell| cell.base),
            allocation_protection: cell.map(|cell| match cell.shape {
                Shape::Placeholder => NoAccess.into(),
                Shape::Foreign(protection) => protection.into(),
                _ => ReadWrite.into(),
            }),
        }
    }

    fn allows(&self, Call { op, cells }: &Call) -> bool {
        let range = &self.cells[cells.clone()];
        let (Some(first), Some(whole)) = (range[0], self.allocation(cells.start)) else {
            return matches!(op, Op::Make(_, Place::Given | Place::Anywhere))
                && range.iter().all(Option::is_none);
        };
        let all = |test: fn(Cell) -> bool| range.iter().all(|cell| cell.is_some_and(test));
        let (is_inside, is_whole) = (cells.end <= whole.end, *cells == whole);
        let is_placeholder = first.shape == Shape::Placeholder;
        match op {
            Op::Make(_, place) => *place == Place::OverPlaceholder && is_placeholder && is_whole,
            Op::Commit(_) => is_inside && !is_placeholder,
            Op::Decommit | Op::ReleasePart => is_inside && !first.is_view(),
            Op::Protect(_) | Op::Guard | Op::Store => {
                is_inside && all(|cell| cell.protection.is_some())
            }
            Op::Release => cells.start == whole.start && !first.is_view(),
            Op::Split if is_placeholder => is_inside && !is_whole,
            Op::Split => is_inside && first.has_replaced && !first.is_view(),
            Op::Coalesce => {
                !is_inside
                    && all(|cell| cell.shape == Shape::Placeholder)
                    && cells.start == whole.start
                    && self.allocation(cells.end - 1).is_some_and(|last| last.end == cells.end)
            }
            Op::Unmap => first.is_view(),
            Op::UnmapToPlaceholder => first.is_view() && first.has_replaced,
            Op::ResetWatch => is_inside && first.shape == Shape::Watched,
        }
    }

    /// The world after `call`, or `None` if that fails.
    pub fn after(&self, call: &Call) -> Option<Self> {
        if !self.allows(call) {
            return None;
        }
        let (mut next, cells) = (self.clone(), call.cells.clone());
        let whole = self.allocation(cells.start).unwrap_or(cells.clone());
        let placeholder = |base| Some(Cell::new(base, Shape::Placeholder, Place::Given));
        match call.op {
            Op::Make(shape, place) => {
                next.cells[cells.clone()].fill(Some(Cell::new(cells.start, shape, place)))
            }
            Op::Release | Op::Unmap => next.cells[whole].fill(None),
            Op::UnmapToPlaceholder => next.cells[whole.clone()].fill(placeholder(whole.start)),
            Op::Coalesce => next.cells[cells.clone()].fill(placeholder(cells.start)),
            Op::Split | Op::ReleasePart => {
                let left = if call.op == Op::Split { placeholder(cells.start) } else { None };
                next.cells[cells.clone()].fill(left);
                for cell in next.cells[cells.end..whole.end].iter_mut().flatten() {
                    cell.base = cells.end;
                }
            }
            op => {
                for cell in next.cells[cells].iter_mut().flatten() {
                    if cell.shape == Shape::ReservedView && cell.protection.is_none() {
                        next.committed_in_section += 1;
                    }
                    cell.change(op);
                }
            }
        }
        Some(next)
    }
}
