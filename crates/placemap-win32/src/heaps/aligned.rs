//! Aligned memory, in the process heap.
//!
//! A project may have its own fallback for some of these calls, made of `aligned_alloc` and `free`. So
//! a block is a plain one of the C library's, unless an offset forbids that.

use super::process::ProcessHeap;
use crate::abi::{argument::pointer, export::companions};
use placemap::{os, page_size};

companions!(
    _aligned_malloc,
    _aligned_offset_malloc,
    _aligned_realloc,
    _aligned_msize,
    _aligned_free
);

/// It lies before a block that begins inside its allocation.
#[derive(Clone, Copy)]
#[repr(C)]
struct Note {
    start: usize,
    size: usize,
    /// The block's address with every bit flipped, which is no size and no pointer of an allocator's.
    seal: usize,
}

const NOTE: usize = size_of::<Note>();

/// # Safety
/// The block is live.
unsafe fn note_of(block: usize) -> Option<Note> {
    // Some allocators begin a block at the start of a mapping.
    if block % page_size() < NOTE && os::probe(block - NOTE, NOTE, false).is_err() {
        return None;
    }
    // SAFETY: the bytes share a page with the block, or have been probed.
    let note = unsafe { pointer::<Note>(block - NOTE).read_unaligned() };
    (note.seal == !block).then_some(note)
}

fn refuse(errno: i32) -> usize {
    // SAFETY: `errno` is this thread's.
    unsafe { *libc::__errno_location() = errno };
    0
}

extern "C" fn _aligned_offset_malloc(size: usize, align: usize, offset: usize) -> usize {
    if !align.is_power_of_two() || offset != 0 && offset >= size {
        return refuse(libc::EINVAL);
    }
    if offset.is_multiple_of(align) {
        return ProcessHeap::allocate_aligned(size, align).unwrap_or_else(|_| refuse(libc::ENOMEM));
    }
    let Ok(start) = ProcessHeap::allocate(size.saturating_add(align + NOTE)) else {
        return refuse(libc::ENOMEM);
    };
    let block = (start + NOTE + offset).next_multiple_of(align) - offset;
    // SAFETY: at least `NOTE` bytes of the allocation lie before the block.
    unsafe { pointer::<Note>(block - NOTE).write_unaligned(Note { start, size, seal: !block }) };
    block
}

extern "C" fn _aligned_malloc(size: usize, align: usize) -> usize {
    _aligned_offset_malloc(size, align, 0)
}

unsafe extern "C" fn _aligned_msize(block: usize, _align: usize, _offset: usize) -> usize {
    if block == 0 {
        refuse(libc::EINVAL);
        return usize::MAX;
    }
    // SAFETY: the block is live, and one without a note is the C library's.
    unsafe { note_of(block).map_or_else(|| ProcessHeap::size(block), |note| note.size) }
}

unsafe extern "C" fn _aligned_realloc(block: usize, size: usize, align: usize) -> usize {
    let made = if size == 0 && block != 0 { 0 } else { _aligned_malloc(size, align) };
    if block != 0 && (made != 0 || size == 0) {
        // SAFETY: the old block is live and given up, and the length fits both.
        unsafe {
            if made != 0 {
                // A block of the project's own does not say its size.
                let old =
                    note_of(block).map_or_else(|| ProcessHeap::usable(block), |note| note.size);
                pointer::<u8>(made).copy_from(pointer(block), size.min(old));
            }
            _aligned_free(block);
        }
    }
    made
}

unsafe extern "C" fn _aligned_free(block: usize) {
    if block == 0 {
        return;
    }
    // SAFETY: the block is live and given up. A seal is wiped, since a plain block may come here next.
    unsafe {
        let note = note_of(block);
        if note.is_some() {
            pointer::<[u8; NOTE]>(block - NOTE).write_volatile([0; NOTE]);
        }
        ProcessHeap::free(note.map_or(block, |note| note.start));
    }
}
