//! Cells of one type, taken and given back without a lock.
//!
//! A cell is never unmapped and never changes its type, so it can still be read after it has been
//! given back. Readers rely on that, and check afterwards whether what they read was current.

use super::sync::{Table, Zeroed};
use crate::model::{Error, ErrorKind, Result};
use crate::sys::linux::kernel::table::Room;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

const MOST_CELLS: usize = 1 << 26;

/// A cell's number, below a count of changes that keeps the word from coming twice.
#[derive(Clone, Copy, PartialEq)]
pub struct Head(pub u64);

impl Head {
    pub fn index(self) -> u32 {
        (self.0 % MOST_CELLS as u64) as u32
    }

    pub fn followed_by(self, index: u32) -> Self {
        Self((self.0 - u64::from(self.index())).wrapping_add(MOST_CELLS as u64) + u64::from(index))
    }
}

pub trait Pooled: Zeroed {
    /// A word that is the pool's while the cell is free. Its low half is then zero.
    fn link(&self) -> &AtomicU64;
}

/// A node of a radix tree.
#[repr(align(64))]
pub struct Node<const FAN: usize>(pub [AtomicU64; FAN]);

// SAFETY: it holds only numbers.
unsafe impl<const FAN: usize> Zeroed for Node<FAN> {}

impl<const FAN: usize> Pooled for Node<FAN> {
    fn link(&self) -> &AtomicU64 {
        &self.0[0]
    }
}

/// Whether a change may use what is set aside.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// The program asks for more, and can be refused.
    Growth,
    /// It gives memory back, undoes something, or lets an access go on.
    Relief,
}

/// No cell has the number 0.
pub struct Pool<T, const FIRST: usize> {
    cells: Table<T, FIRST>,
    /// The [`Head`] of the free cells.
    free: AtomicU64,
    /// The highest number that has been given out. The cells above it take no RAM.
    used: AtomicUsize,
    /// How many cells are mapped besides the `FIRST`.
    added: AtomicUsize,
}

impl<T: Pooled, const FIRST: usize> Pool<T, FIRST> {
    pub const fn new() -> Self {
        // SAFETY: `Zeroed` vouches for the cells, and zeros in the rest are an empty pool.
        unsafe { std::mem::zeroed() }
    }

    /// A number that was never given out gives cell 0, which stays all zeros.
    #[inline(always)]
    pub fn cell(&self, index: u32) -> &T {
        self.cells.get(index as usize).or(self.cells.get(0)).expect("the first cells are in place")
    }

    pub fn index_of(&self, cell: &T) -> u32 {
        self.cells.index_of(cell) as u32
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn capacity(&self) -> usize {
        FIRST + self.added.load(Acquire)
    }

    /// Makes sure of more than `headroom` cells that were never used.
    #[inline]
    pub fn prepare(&self, headroom: usize) -> Result<()> {
        while self.used() + headroom + 1 >= self.capacity() {
            self.grow()?;
        }
        Ok(())
    }

    /// Whether it has the address space for so many cells in all.
    #[inline]
    pub fn has_room_for(&self, cells: usize) -> bool {
        self.cells.has_room_for(cells.min(MOST_CELLS - 1))
    }

    pub fn room_for(&self, cells: usize) -> Result<Room<'_>> {
        self.cells.room_for(cells.min(MOST_CELLS - 1))
    }

    #[cold]
    fn grow(&self) -> Result<()> {
        let capacity = self.capacity();
        if capacity == MOST_CELLS {
            let why = "the ledger is full; release memory";
            return Err(Error::new(ErrorKind::OutOfAddressSpace, why));
        }
        self.cells.make(capacity)?;
        self.added.fetch_max(2 * capacity - FIRST, Release);
        Ok(())
    }

    /// Takes a free cell, or else a new one if that leaves `headroom` more.
    #[inline(always)]
    pub fn take(&self, headroom: impl Fn() -> usize) -> Result<(u32, &T)> {
        loop {
            let head = Head(self.free.load(Acquire));
            if head.index() == 0 {
                return self.take_new(headroom());
            }
            let cell = self.cell(head.index());
            let next = head.followed_by((cell.link().load(Relaxed) >> 32) as u32);
            if self.free.compare_exchange(head.0, next.0, AcqRel, Relaxed).is_ok() {
                return Ok((head.index(), cell));
            }
        }
    }

    #[cold]
    fn take_new(&self, headroom: usize) -> Result<(u32, &T)> {
        loop {
            let used = self.used();
            self.prepare(headroom)?;
            if self.used.compare_exchange(used, used + 1, Relaxed, Relaxed).is_ok() {
                return Ok((used as u32 + 1, self.cells.make(used + 1)?));
            }
        }
    }

    #[inline]
    pub fn give(&self, index: u32) {
        let cell = self.cell(index);
        loop {
            let head = Head(self.free.load(Relaxed));
            cell.link().store(u64::from(head.index()) << 32, Release);
            let next = head.followed_by(index);
            if self.free.compare_exchange(head.0, next.0, Release, Relaxed).is_ok() {
                return;
            }
        }
    }
}
