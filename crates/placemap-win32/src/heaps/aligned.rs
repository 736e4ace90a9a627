//! Aligned memory, in the process heap.

use super::process::ProcessHeap;
use crate::abi::{argument::pointer, export::companions};

companions!(
    _aligned_malloc,
    _aligned_offset_malloc,
    _aligned_realloc,
    _aligned_msize,
    _aligned_free
);

/// Before each aligned block lie the start of its allocation and its size.
fn note(block: usize) -> *mut [usize; 2] {
    pointer(block - size_of::<[usize; 2]>())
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
    let Ok(start) = ProcessHeap::allocate(size.saturating_add(align + 16)) else {
        return refuse(libc::ENOMEM);
    };
    let block = (start + 16 + offset).next_multiple_of(align) - offset;
    // SAFETY: at least 16 bytes of the allocation lie before the block.
    unsafe { note(block).write_unaligned([start, size]) };
    block
}

extern "C" fn _aligned_malloc(size: usize, align: usize) -> usize {
    _aligned_offset_malloc(size, align.max(usize::from(align.is_power_of_two()) * 16), 0)
}

unsafe extern "C" fn _aligned_msize(block: usize, _align: usize, _offset: usize) -> usize {
    // SAFETY: a live block has its note.
    if block == 0 { !refuse(libc::EINVAL) } else { unsafe { note(block).read_unaligned()[1] } }
}

unsafe extern "C" fn _aligned_realloc(block: usize, size: usize, align: usize) -> usize {
    let made = if size == 0 && block != 0 { 0 } else { _aligned_malloc(size, align) };
    if block != 0 && (made != 0 || size == 0) {
        // SAFETY: the old block is live and given up, and the length fits both.
        unsafe {
            if made != 0 {
                pointer::<u8>(made)
                    .copy_from(pointer(block), size.min(_aligned_msize(block, align, 0)));
            }
            _aligned_free(block);
        }
    }
    made
}

unsafe extern "C" fn _aligned_free(block: usize) {
    if block != 0 {
        // SAFETY: a live block has its note, and the caller gives it up.
        unsafe { ProcessHeap::free(note(block).read_unaligned()[0]) }
    }
}
