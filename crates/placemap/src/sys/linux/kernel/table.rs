//! An array that grows without moving, without a lock and without an allocator.

use super::memory::{Contents, READ_WRITE, Scratch};
use super::syscall::pointer;
use crate::model::Result;
use std::sync::atomic::{AtomicUsize, Ordering};

/// # Safety
/// All zeros is a valid value, which needs no more than a page's alignment.
pub unsafe trait Zeroed: Sync {}

/// The first `FIRST` elements, a power of two, are in the table itself. Each later chunk doubles
/// the length, and is never unmapped. Only the touched part takes RAM.
pub struct Table<T, const FIRST: usize> {
    first: [T; FIRST],
    /// The address of each chunk, or 0.
    chunks: [AtomicUsize; 32],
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
            let start = self.chunks.get(chunk as usize)?.load(Ordering::Acquire);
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
            (index, first) = (index_from(chunk.load(Ordering::Acquire)), first + len);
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

    #[cold]
    fn grow(&self, chunk: usize) -> Result<()> {
        let (contents, len) = (Contents::private(READ_WRITE), (FIRST << chunk) * size_of::<T>());
        let scratch =
            Scratch::anywhere(len, &contents).map_err(|errno| contents.error(errno, len))?;
        let start = scratch.span().start;
        if self.chunks[chunk]
            .compare_exchange(0, start, Ordering::AcqRel, Ordering::Acquire)
            .is_ok()
        {
            scratch.keep();
        }
        Ok(())
    }
}
