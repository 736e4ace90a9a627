//! The process heap, which is the C library's. A block's size and tag are kept in its last bytes, so
//! that `free` still takes it.

use crate::abi::{argument::pointer, error::require};
use placemap::{GRANULARITY, Result, os};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use windows_sys::Win32::Foundation::ERROR_NOT_ENOUGH_MEMORY;

pub struct ProcessHeap;

const WORD: usize = size_of::<usize>();
/// The tag is the last word divided by this. No address space holds a larger block.
const TAG: usize = 1 << 47;

/// `malloc` may give a block of this size a mapping of its own, which goes when the block is freed.
const LARGE: usize = 64 << 10;

/// The numbers of the ranges in which a smaller block has begun, or 0. A range displaces another that
/// has the same slot, which only costs that one's blocks a system call.
static USED: [AtomicUsize; 4093] = [const { AtomicUsize::new(0) }; 4093];

/// The number of the 1 MiB range that holds the address, counted from 1, and its slot.
fn range_of(address: usize) -> (usize, &'static AtomicUsize) {
    let number = (address >> 20) + 1;
    (number, &USED[number % USED.len()])
}

impl ProcessHeap {
    /// Whether there may be a block at the address. Near small ones it takes no system call.
    pub fn may_hold(address: usize) -> bool {
        let (range, slot) = range_of(address);
        let is_near_blocks = address.is_multiple_of(16) && slot.load(Relaxed) == range;
        address >= GRANULARITY
            && address.is_multiple_of(WORD)
            && (is_near_blocks || os::probe(address, 1, true).is_ok())
    }

    /// Zeroed memory, which suits callers who asked for it and those who did not.
    pub fn allocate(size: usize) -> Result<usize> {
        // SAFETY: `calloc` takes any size.
        let block = unsafe { libc::calloc(size.saturating_add(WORD), 1) }.expose_provenance();
        // SAFETY: the block is new.
        unsafe { Self::adopt(block, size, 0) }
    }

    /// Memory that is not zeroed. `align` is a power of two.
    pub fn allocate_aligned(size: usize, align: usize) -> Result<usize> {
        let mut block = std::ptr::null_mut();
        // SAFETY: the call takes any size, and leaves the pointer null if it fails.
        unsafe {
            libc::posix_memalign(&mut block, align.max(2 * WORD), size.saturating_add(WORD));
            Self::adopt(block.expose_provenance(), size, align)
        }
    }

    /// `padding` is what `malloc` may have added to align the block.
    ///
    /// # Safety
    /// The block is null, or new.
    unsafe fn adopt(block: usize, size: usize, padding: usize) -> Result<usize> {
        // SAFETY: it is live.
        let is_made = block != 0 && unsafe { Self::resize_in_place(block, size) };
        require(is_made, ERROR_NOT_ENOUGH_MEMORY)?;
        let (range, slot) = range_of(block);
        if size.saturating_add(padding) < LARGE && slot.load(Relaxed) != range {
            slot.store(range, Relaxed);
        }
        Ok(block)
    }

    /// # Safety
    /// The block is live.
    pub unsafe fn usable(block: usize) -> usize {
        // SAFETY: it came from the C library.
        unsafe { libc::malloc_usable_size(pointer(block)) }
    }

    /// # Safety
    /// The block is live.
    unsafe fn room(block: usize) -> usize {
        // SAFETY: it is live.
        unsafe { Self::usable(block) }.saturating_sub(WORD)
    }

    /// # Safety
    /// The block is live.
    unsafe fn last_word(block: usize) -> *mut usize {
        // SAFETY: it is live.
        pointer(block + unsafe { Self::room(block) })
    }

    /// # Safety
    /// The block is live.
    pub unsafe fn size(block: usize) -> usize {
        // SAFETY: the word lies within the block.
        unsafe { (Self::last_word(block).read_unaligned() % TAG).min(Self::room(block)) }
    }

    /// What [`set_tag`](Self::set_tag) has stored since the last resize. It is anything for a block of
    /// `malloc`'s own.
    ///
    /// # Safety
    /// The block is live.
    pub unsafe fn tag(block: usize) -> usize {
        // SAFETY: the word lies within the block.
        unsafe { Self::last_word(block).read_unaligned() / TAG }
    }

    /// # Safety
    /// The block is live, and is from [`allocate`](Self::allocate).
    pub unsafe fn set_tag(block: usize, tag: u16) {
        // SAFETY: the word lies within the block, beyond the caller's bytes.
        unsafe {
            Self::last_word(block).write_unaligned(Self::size(block) + usize::from(tag) * TAG)
        }
    }

    /// # Safety
    /// The block is live.
    pub unsafe fn resize_in_place(block: usize, size: usize) -> bool {
        // SAFETY: the word lies within the block, beyond the caller's bytes.
        unsafe {
            (size <= Self::room(block))
                .then(|| Self::last_word(block).write_unaligned(size))
                .is_some()
        }
    }

    /// # Safety
    /// The block is null, or is live and given up.
    pub unsafe fn free(block: usize) {
        // SAFETY: it came from the C library.
        unsafe { libc::free(pointer(block)) }
    }
}
