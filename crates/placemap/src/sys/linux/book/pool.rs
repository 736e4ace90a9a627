//! Fixed-size nodes, cut from chunks that come straight from the kernel.

use crate::model::{Result, Span};
use crate::sys::chosen::kernel::{Contents, READ_WRITE, pointer};
use std::{marker::PhantomData, ptr::NonNull};

/// Only the touched part of a chunk takes RAM.
const CHUNK: usize = 1 << 18;

/// Chunks are never unmapped, so a node's memory stays readable after it is given back.
/// Giving it back overwrites its first word only.
pub(super) struct Pool<T> {
    /// The first free node, or 0. Each holds the address of the next.
    free: usize,
    free_count: usize,
    /// The part of the newest chunk that has never been used.
    fresh: Span,
    nodes: PhantomData<T>,
}

impl<T> Pool<T> {
    pub const fn new() -> Self {
        const { assert!(align_of::<T>() == align_of::<usize>() && size_of::<T>() > 0) };
        Self { free: 0, free_count: 0, fresh: Span::new(0, 0), nodes: PhantomData }
    }

    /// Makes sure that the next `count` calls of `take` succeed.
    #[inline]
    pub fn prepare(&mut self, count: usize) -> Result<()> {
        while self.free_count < count {
            self.grow()?;
        }
        Ok(())
    }

    fn grow(&mut self) -> Result<()> {
        if self.fresh.len() < size_of::<T>() {
            let contents = Contents::private(READ_WRITE);
            let start =
                contents.map_anywhere(CHUNK).map_err(|errno| contents.error(errno, CHUNK))?;
            self.fresh = Span::at(start, CHUNK);
        }
        let node = pointer(self.fresh.start).cast();
        self.fresh.start += size_of::<T>();
        // SAFETY: the node lies in a chunk, is aligned, and has never been used.
        unsafe { self.give(NonNull::new_unchecked(node)) };
        Ok(())
    }

    /// # Panics
    /// If no node was prepared.
    #[inline]
    pub fn take(&mut self, value: T) -> NonNull<T> {
        let node = NonNull::new(pointer(self.free)).expect("nodes are prepared before use");
        self.free_count -= 1;
        // SAFETY: a free node is ours, fits a `T`, and begins with the address of the next.
        unsafe {
            self.free = node.cast::<usize>().read();
            node.cast().write(value);
        }
        node.cast()
    }

    /// # Safety
    /// The node came from this pool, and its value is no longer in use. It is not dropped.
    #[inline]
    pub unsafe fn give(&mut self, node: NonNull<T>) {
        // SAFETY: the caller hands the node over, and it is aligned for a word.
        unsafe { node.cast::<usize>().write(self.free) };
        self.free = node.as_ptr().expose_provenance();
        self.free_count += 1;
    }
}
