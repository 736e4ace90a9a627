//! Bump allocation from many threads.
#![allow(unsafe_code, reason = "an allocator")]
#![allow(clippy::mut_from_ref, reason = "each call hands out new memory")]

use crate::raw::{self, AllocationKind, AllocationRequest};
use crate::{Error, ErrorKind, GRANULARITY, Protection, Result};
use std::alloc::{GlobalAlloc, Layout};
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

/// An allocator over one reservation, which it commits as it grows. It takes no lock.
///
/// Values are never dropped, and only the latest block can be given back before a
/// [`reset`](Self::reset). It can be the `#[global_allocator]`, and with the `allocator-api2`
/// feature `&Arena` is an `Allocator`.
///
/// ```
/// let mut arena = placemap::Arena::new(1 << 30);
/// let (number, text) = (arena.alloc(7)?, arena.alloc_slice(b"text")?);
/// *number += text.len();
/// arena.reset()?;
/// # Ok::<(), placemap::Error>(())
/// ```
///
/// No block outlasts a reset:
///
/// ```compile_fail,E0502
/// let mut arena = placemap::Arena::new(1 << 30);
/// let number = arena.alloc(7)?;
/// arena.reset()?;
/// *number += 1;
/// # Ok::<(), placemap::Error>(())
/// ```
#[derive(Debug)]
pub struct Arena {
    capacity: usize,
    /// 0 until the first allocation.
    base: AtomicUsize,
    used: AtomicUsize,
    committed: AtomicUsize,
}

impl Arena {
    /// An arena of at most `capacity` bytes. The first allocation reserves them.
    pub const fn new(capacity: usize) -> Self {
        Self {
            capacity,
            base: AtomicUsize::new(0),
            used: AtomicUsize::new(0),
            committed: AtomicUsize::new(0),
        }
    }

    /// The bytes that have been handed out, with their padding.
    pub fn used(&self) -> usize {
        self.used.load(Acquire)
    }

    /// The bytes that are committed.
    pub fn committed(&self) -> usize {
        self.committed.load(Acquire)
    }

    #[cold]
    fn reserve(&self) -> Result<usize> {
        // SAFETY: the request replaces nothing, and a loser's reservation has not been seen.
        unsafe {
            let made = raw::allocate(&AllocationRequest::new(
                AllocationKind::Reserved,
                self.capacity.max(1),
                Protection::NoAccess,
            ))?
            .address;
            self.base
                .compare_exchange(0, made, AcqRel, Acquire)
                .map(|_| made)
                .or_else(|winner| raw::release(made).map(|()| winner))
        }
    }

    #[cold]
    fn commit(&self, base: usize, end: usize) -> Result<()> {
        if end > self.capacity {
            return Err(Error::new(ErrorKind::OutOfAddressSpace, "the arena is full")
                .beyond(end as u64, self.capacity as u64));
        }
        let start = self.committed().min(end - 1);
        let to = |end: usize| {
            // SAFETY: the pages are ours. Those that another thread has committed stay as they are.
            unsafe { raw::commit(base + start, end - start, Protection::ReadWrite.into()) }
                .map(|_| end)
        };
        let ample =
            (end + (end / 8).min(64 << 20)).next_multiple_of(GRANULARITY).min(self.capacity);
        self.committed.fetch_max(to(ample).or_else(|_| to(end))?, AcqRel);
        Ok(())
    }

    /// Room for `layout`, with unspecified contents.
    #[inline]
    pub fn alloc_layout(&self, layout: Layout) -> Result<NonNull<u8>> {
        if layout.size() == 0 {
            return Ok(NonNull::new(std::ptr::without_provenance_mut(layout.align()))
                .unwrap_or(NonNull::dangling()));
        }
        let base = match self.base.load(Acquire) {
            0 => self.reserve()?,
            base => base,
        };
        let mut used = self.used();
        loop {
            let start = ((base + used + layout.align() - 1) & !(layout.align() - 1)) - base;
            let end = start.saturating_add(layout.size());
            if end > self.committed() {
                self.commit(base, end)?;
            }
            match self.used.compare_exchange_weak(used, end, AcqRel, Acquire) {
                Ok(_) => {
                    // SAFETY: a reservation does not start at 0.
                    return Ok(unsafe {
                        NonNull::new_unchecked(std::ptr::with_exposed_provenance_mut(base + start))
                    });
                }
                Err(now) => used = now,
            }
        }
    }

    /// Moves `value` into the arena.
    #[inline]
    pub fn alloc<T>(&self, value: T) -> Result<&mut T> {
        let mut place = self.alloc_layout(Layout::new::<T>())?.cast::<T>();
        // SAFETY: the room fits a `T`, and is nobody else's until `&mut self` resets it.
        unsafe {
            place.write(value);
            Ok(place.as_mut())
        }
    }

    /// Copies `values` into the arena.
    #[inline]
    pub fn alloc_slice<T: Copy>(&self, values: &[T]) -> Result<&mut [T]> {
        let first = self.alloc_layout(Layout::for_value(values))?.cast::<T>().as_ptr();
        // SAFETY: the room fits the values, and is nobody else's until `&mut self` resets it.
        unsafe {
            first.copy_from_nonoverlapping(values.as_ptr(), values.len());
            Ok(std::slice::from_raw_parts_mut(first, values.len()))
        }
    }

    /// Forgets every allocation, and returns the RAM. The addresses stay reserved.
    pub fn reset(&mut self) -> Result<()> {
        if *self.committed.get_mut() != 0 {
            // SAFETY: the pages are ours, and `&mut self` excludes any borrow.
            unsafe { raw::decommit(*self.base.get_mut(), *self.committed.get_mut()) }?;
        }
        (*self.used.get_mut(), *self.committed.get_mut()) = (0, 0);
        Ok(())
    }

    /// Changes a block's length, if it is the latest. An empty one may point anywhere.
    fn resize(&self, block: *mut u8, old: usize, new: usize) -> bool {
        if old == 0 {
            return false;
        }
        let base = self.base.load(Acquire);
        let start = block.addr() - base;
        let has_room = || start + new <= self.committed() || self.commit(base, start + new).is_ok();
        self.used() == start + old
            && has_room()
            && self.used.compare_exchange(start + old, start + new, AcqRel, Acquire).is_ok()
    }

    /// Gives a block another layout, in its place if it can.
    ///
    /// # Safety
    /// The block is empty, or live in this arena. Its layout is `old`.
    unsafe fn reallocate(
        &self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<u8>> {
        if block.addr().get().is_multiple_of(new.align())
            && (self.resize(block.as_ptr(), old.size(), new.size()) || new.size() <= old.size())
        {
            return Ok(block);
        }
        let moved = self.alloc_layout(new)?;
        // SAFETY: both blocks have that many bytes, and the new one overlaps none that is live.
        unsafe { moved.copy_from_nonoverlapping(block, old.size().min(new.size())) };
        Ok(moved)
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        if *self.base.get_mut() != 0 {
            // SAFETY: this value owns the reservation, and no borrow outlives it.
            unsafe { raw::dispose(*self.base.get_mut(), self.capacity.max(1)) };
        }
    }
}

// SAFETY: blocks fit their layouts and never overlap, and nothing here allocates or unwinds.
unsafe impl GlobalAlloc for Arena {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.alloc_layout(layout).map_or(null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.resize(block, layout.size(), 0);
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller gives a live block with its layout, and a valid size.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, layout.align());
            self.reallocate(NonNull::new_unchecked(block), layout, new)
                .map_or(null_mut(), NonNull::as_ptr)
        }
    }
}

// SAFETY: a block lasts until the arena is reset or dropped, which the borrow rules out.
#[cfg(feature = "allocator-api2")]
unsafe impl allocator_api2::alloc::Allocator for &Arena {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, allocator_api2::alloc::AllocError> {
        let block = self.alloc_layout(layout).map_err(|_| allocator_api2::alloc::AllocError)?;
        Ok(NonNull::slice_from_raw_parts(block, layout.size()))
    }

    #[inline]
    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        self.resize(block.as_ptr(), layout.size(), 0);
    }

    unsafe fn grow(
        &self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, allocator_api2::alloc::AllocError> {
        // SAFETY: the caller gives a live block with its layout.
        let resized = unsafe { self.reallocate(block, old, new) };
        let block = resized.map_err(|_| allocator_api2::alloc::AllocError)?;
        Ok(NonNull::slice_from_raw_parts(block, new.size()))
    }

    unsafe fn shrink(
        &self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, allocator_api2::alloc::AllocError> {
        // SAFETY: the caller gives a live block with its layout, and this `grow` needs no more.
        unsafe { self.grow(block, old, new) }
    }
}
