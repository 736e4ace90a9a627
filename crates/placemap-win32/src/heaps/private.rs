//! A heap of `HeapCreate`: dlmalloc, over memory of its own.

use crate::abi::argument::pointer;
use crate::abi::error::require;
use crate::abi::headroom;
use dlmalloc::{Allocator, Dlmalloc};
use placemap::raw::{self, AllocationRequest};
use placemap::{Protection, Result};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use windows_sys::Win32::Foundation::ERROR_NOT_ENOUGH_MEMORY;

const ALIGN: usize = 16;
/// The most that one more block takes of `malloc`, for the nodes of its map.
const FOR_RECORDS: usize = 4096;

#[derive(Clone)]
struct Segments {
    protection: Protection,
    starts: Arc<Mutex<Vec<usize>>>,
}

pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

// SAFETY: `alloc` gives fresh pages, which stay until `free` is asked for them.
unsafe impl Allocator for Segments {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        // SAFETY: the request replaces nothing.
        let made = unsafe {
            raw::allocate(&AllocationRequest::new(
                raw::AllocationKind::Committed,
                size,
                self.protection,
            ))
        };
        made.inspect(|made| locked(&self.starts).push(made.address))
            .map_or((pointer(0), 0, 0), |made| (pointer(made.address), made.len, 0))
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        pointer(0)
    }

    fn free_part(&self, _: *mut u8, _: usize, _: usize) -> bool {
        false
    }

    /// Neighbours come back as one.
    fn free(&self, start: *mut u8, size: usize) -> bool {
        locked(&self.starts).retain(|&own| {
            // SAFETY: each is an allocation of this heap, in which no block is left.
            own.wrapping_sub(start.addr()) >= size || unsafe { raw::release(own) }.is_err()
        });
        true
    }

    fn can_release_part(&self, _: u32) -> bool {
        false
    }

    fn allocates_zeros(&self) -> bool {
        true
    }

    fn page_size(&self) -> usize {
        placemap::page_size()
    }
}

#[derive(Clone, Copy)]
pub struct Block {
    pub size: usize,
    room: usize,
}

pub struct PrivateHeap {
    inner: Dlmalloc<Segments>,
    segments: Segments,
    pub blocks: BTreeMap<usize, Block>,
    /// The bytes that may still be handed out.
    left: usize,
}

impl PrivateHeap {
    pub fn new(protection: Protection, most: usize) -> Self {
        let segments = Segments { protection, starts: Arc::default() };
        Self {
            inner: Dlmalloc::new_with_allocator(segments.clone()),
            segments,
            blocks: BTreeMap::new(),
            left: most,
        }
    }

    pub fn allocate(&mut self, size: usize, zeroed: bool) -> Result<usize> {
        require(size < self.left.min(1 << 60), ERROR_NOT_ENOUGH_MEMORY)?;
        let room = size.max(1).next_multiple_of(ALIGN);
        require(room + ALIGN <= self.left, ERROR_NOT_ENOUGH_MEMORY)?;
        headroom::of(FOR_RECORDS + 16 * locked(&self.segments.starts).len())?;
        // SAFETY: the size is not zero, and the alignment is a power of two.
        let block = unsafe {
            if zeroed { self.inner.calloc(room, ALIGN) } else { self.inner.malloc(room, ALIGN) }
        }
        .expose_provenance();
        require(block != 0, ERROR_NOT_ENOUGH_MEMORY)?;
        self.left -= room + ALIGN;
        self.blocks.insert(block, Block { size, room });
        Ok(block)
    }

    pub fn resize_in_place(&mut self, block: usize, size: usize) -> bool {
        self.blocks
            .get_mut(&block)
            .filter(|block| size <= block.room)
            .map(|block| block.size = size)
            .is_some()
    }

    /// Tells whether it was a block of this heap.
    pub fn free(&mut self, block: usize) -> bool {
        let Some(Block { room, .. }) = self.blocks.remove(&block) else { return false };
        self.left += room + ALIGN;
        // SAFETY: the map holds the live blocks, with the size that each was made with.
        unsafe { self.inner.free(pointer(block), room, ALIGN) };
        true
    }
}

impl Drop for PrivateHeap {
    fn drop(&mut self) {
        self.segments.free(pointer(0), usize::MAX);
    }
}
