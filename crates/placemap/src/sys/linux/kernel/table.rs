//! An array that grows without moving, without a lock and without an allocator.

use super::memory::{self, READ_WRITE, Scratch};
use super::{machine, syscall::pointer};
use crate::model::{GRANULARITY, Result, Span, align_down};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};

/// # Safety
/// All zeros is a valid value, which needs no more than a page's alignment.
pub unsafe trait Zeroed: Sync {}

/// The first `FIRST` elements, a power of two, are in the table itself. Each later chunk doubles
/// the length, and is never unmapped. Only the touched part takes RAM.
pub struct Table<T, const FIRST: usize> {
    first: [T; FIRST],
    /// The address of each chunk that is ready, or 0.
    chunks: [AtomicUsize; 32],
    /// The same for each that has its address space.
    places: [AtomicUsize; 32],
}

/// Address space for more chunks of a table. It is given back unless it is kept.
pub struct Room<'a> {
    places: &'a [AtomicUsize; 32],
    chunks: [Option<Scratch>; 32],
}

impl Room<'_> {
    pub fn keep(&mut self) {
        for (place, chunk) in self.places.iter().zip(&mut self.chunks) {
            if let Some(scratch) = chunk.take() {
                settle(place, scratch);
            }
        }
    }
}

/// Makes `scratch` a chunk's address space, unless another thread has been quicker.
fn settle(place: &AtomicUsize, scratch: Scratch) {
    let start = scratch.span().start + machine::page_size();
    if place.compare_exchange(0, start, AcqRel, Acquire).is_ok() {
        scratch.keep();
    }
}

/// An address for `len` bytes. The kernel's own choice could be a hole that the program has just
/// found, and is about to fill.
fn out_of_the_way(len: usize) -> usize {
    static TAKEN: AtomicUsize = AtomicUsize::new(0);
    let (top, len) = (machine::stack_top() / 4 * 3, len.next_multiple_of(GRANULARITY));
    // Room that is given back is counted too, so the count comes round.
    let below = TAKEN.fetch_add(len, AcqRel) % (top / 8).max(1) + len;
    align_down(top.saturating_sub(below), GRANULARITY)
}

/// A program at a limit on data or locks can then still decommit.
fn reserve(len: usize) -> Result<Scratch> {
    Scratch::uncounted(out_of_the_way(machine::page_size() + len), len)
}

impl<T: Zeroed, const FIRST: usize> Table<T, FIRST> {
    pub const fn new() -> Self {
        // SAFETY: `Zeroed` vouches for the elements, and the rest is numbers.
        unsafe { std::mem::zeroed() }
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&T> {
        self.first.get(index).or_else(|| {
            let chunk = (index / FIRST).ilog2();
            let start = self.chunks.get(chunk as usize)?.load(Acquire);
            // SAFETY: the chunk is mapped for good, with the elements from `FIRST << chunk` to
            // twice that, and they began as zeros.
            (start != 0)
                .then(|| unsafe { &*pointer(start).cast::<T>().add(index - (FIRST << chunk)) })
        })
    }

    /// The index of an element of this table.
    pub fn index_of(&self, element: &T) -> usize {
        let index_from =
            |start: usize| std::ptr::from_ref(element).addr().wrapping_sub(start) / size_of::<T>();
        let mut index = index_from(self.first.as_ptr().addr());
        let (mut first, mut len, mut chunks) = (0, FIRST, self.chunks.iter());
        while index >= len {
            let chunk = chunks.next().expect("the element is in this table");
            (index, first) = (index_from(chunk.load(Acquire)), first + len);
            len = first;
        }
        first + index
    }

    /// The element at `index`, which is below 2^32. Its chunk is mapped if need be.
    #[inline]
    pub fn make(&self, index: usize) -> Result<&T> {
        loop {
            match self.get(index) {
                Some(element) => return Ok(element),
                None => self.grow((index / FIRST).ilog2() as usize)?,
            }
        }
    }

    /// Whether the element at `index` has its address space.
    #[inline]
    pub fn has_room_for(&self, index: usize) -> bool {
        let chunk = (index / FIRST).checked_ilog2();
        chunk.is_none_or(|chunk| self.places[chunk as usize].load(Acquire) != 0)
    }

    /// Takes the address space that the elements up to `index` lack.
    pub fn room_for(&self, index: usize) -> Result<Room<'_>> {
        let mut room = Room { places: &self.places, chunks: [const { None }; 32] };
        for chunk in (0..32).take_while(|chunk| FIRST << chunk <= index) {
            if self.places[chunk].load(Acquire) == 0 {
                room.chunks[chunk] = Some(reserve(Self::chunk_len(chunk))?);
            }
        }
        Ok(room)
    }

    fn chunk_len(chunk: usize) -> usize {
        (FIRST << chunk) * size_of::<T>()
    }

    #[cold]
    fn grow(&self, chunk: usize) -> Result<()> {
        let (place, len) = (&self.places[chunk], Self::chunk_len(chunk));
        if place.load(Acquire) == 0 {
            settle(place, reserve(len)?);
        }
        let span = Span::at(place.load(Acquire), len);
        // SAFETY: the chunk is this table's, and only gains access.
        unsafe { memory::protect(span, READ_WRITE) }?;
        self.chunks[chunk].store(span.start, Release);
        Ok(())
    }
}
