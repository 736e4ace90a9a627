//! Cells of one type, taken and given back without a lock.
//!
//! A cell is never unmapped and never changes its type, so it can still be read after it has been
//! given back. Readers rely on that, and check afterwards whether what they read was current.

use super::sync::{self, AtomicU32, AtomicU64, Table, Zeroed};
use crate::model::{Error, ErrorKind, Result};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

/// A cell's number fits in this many bits, and is never 0.
pub const INDEX_BITS: u32 = 24;
pub const INDEX_MASK: u64 = (1 << INDEX_BITS) - 1;

pub trait Pooled: Zeroed {
    /// The pool's own word in the cell.
    fn link(&self) -> &AtomicU32;
}

pub struct Pool<T, const FIRST: usize> {
    pub cells: Table<T, FIRST>,
    /// The first free cell, below a count of changes that makes each value unique.
    pub free: AtomicU64,
    /// The highest number that has been given out.
    pub used: AtomicU32,
}

impl<T: Pooled, const FIRST: usize> Pool<T, FIRST> {
    #[inline]
    pub fn get(&self, index: u32) -> Option<&T> {
        self.cells.get(index as usize)
    }

    /// Makes sure of `headroom` cells that were never used. They take no RAM until they are.
    #[inline]
    pub fn prepare(&self, headroom: u32) -> Result<()> {
        self.make(self.used.load(Relaxed) + headroom).map(drop)
    }

    #[inline]
    fn make(&self, index: u32) -> Result<&T> {
        if u64::from(index) > INDEX_MASK {
            return Err(Error::new(
                ErrorKind::OutOfAddressSpace,
                "the ledger is full; release memory",
            ));
        }
        self.cells.make(index as usize)
    }

    #[inline]
    pub fn try_take(&self) -> Result<(u32, &T)> {
        loop {
            let head = self.free.load(Acquire);
            let index = (head & INDEX_MASK) as u32;
            if let Some(cell) = self.get(index).filter(|_| index != 0) {
                let next =
                    ((head | INDEX_MASK).wrapping_add(1)) | u64::from(cell.link().load(Relaxed));
                if self.free.compare_exchange(head, next, AcqRel, Relaxed).is_ok() {
                    return Ok((index, cell));
                }
            } else {
                let used = self.used.load(Relaxed);
                let cell = self.make(used + 1)?;
                if self.used.compare_exchange(used, used + 1, Relaxed, Relaxed).is_ok() {
                    return Ok((used + 1, cell));
                }
            }
        }
    }

    /// For callers that have [prepared](Self::prepare), or that give back more than they take. If
    /// other threads have used up the headroom, this waits for them to give it back.
    pub fn take(&self) -> (u32, &T) {
        loop {
            match self.try_take() {
                Ok(taken) => return taken,
                Err(_) => sync::pause(),
            }
        }
    }

    /// Like [`take`](Self::take), but first from a list that no other thread uses.
    #[inline]
    pub fn take_spare(&self, list: &AtomicU32) -> (u32, &T) {
        let index = list.load(Relaxed);
        match self.get(index).filter(|_| index != 0) {
            Some(cell) => {
                list.store(cell.link().load(Relaxed), Relaxed);
                (index, cell)
            }
            None => self.take(),
        }
    }

    #[inline]
    pub fn give_spare(&self, list: &AtomicU32, index: u32, cell: &T) {
        cell.link().store(list.load(Relaxed), Relaxed);
        // A child that is forked meanwhile finds a whole list.
        list.store(index, Release);
    }

    #[inline]
    pub fn give(&self, index: u32, cell: &T) {
        let mut head = self.free.load(Relaxed);
        loop {
            cell.link().store((head & INDEX_MASK) as u32, Relaxed);
            let next = (head | INDEX_MASK).wrapping_add(1) | u64::from(index);
            match self.free.compare_exchange(head, next, Release, Relaxed) {
                Ok(_) => return,
                Err(now) => head = now,
            }
        }
    }
}
