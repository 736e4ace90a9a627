//! The process heap, which is the C library's. A block's size and tag are kept in its last bytes, so
//! that `free` still takes it.

use super::live;
use crate::abi::{argument::pointer, error::fail};
use placemap::Result;
use windows_sys::Win32::Foundation::ERROR_NOT_ENOUGH_MEMORY;

pub struct ProcessHeap;

const WORD: usize = size_of::<usize>();
/// The tag is the last word divided by this. No address space holds a larger block.
const TAG: usize = 1 << 47;

impl ProcessHeap {
    /// Zeroed memory, which suits callers who asked for it and those who did not.
    pub fn allocate(size: usize) -> Result<usize> {
        // SAFETY: `calloc` takes any size.
        let block = unsafe { libc::calloc(size.saturating_add(WORD), 1) }.expose_provenance();
        // SAFETY: the block is new.
        let block = unsafe { Self::adopt(block, size) }?;
        if live::insert(block) {
            return Ok(block);
        }
        // SAFETY: nobody else has seen it.
        unsafe { libc::free(pointer(block)) };
        fail(ERROR_NOT_ENOUGH_MEMORY)
    }

    /// Memory that is not zeroed. `free` may take it, so it does not count as [live]. `align` is a power of two.
    pub fn allocate_aligned(size: usize, align: usize) -> Result<usize> {
        let mut block = std::ptr::null_mut();
        // SAFETY: the call takes any size, and leaves the pointer null if it fails.
        unsafe {
            libc::posix_memalign(&mut block, align.max(2 * WORD), size.saturating_add(WORD));
            Self::adopt(block.expose_provenance(), size)
        }
    }

    /// # Safety
    /// The block is null, or new.
    unsafe fn adopt(block: usize, size: usize) -> Result<usize> {
        // SAFETY: it is live, and nobody else has seen it.
        unsafe {
            if block != 0 && Self::resize_in_place(block, size) {
                return Ok(block);
            }
            libc::free(pointer(block));
        }
        fail(ERROR_NOT_ENOUGH_MEMORY)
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
        live::remove(block);
        // SAFETY: it came from the C library.
        unsafe { libc::free(pointer(block)) }
    }
}
