//! The process heap and local memory, which are the C library's heap.

use crate::error::require;
use crate::handle::Handle;
use placemap::Result;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::{HEAP_NO_SERIALIZE, HEAP_ZERO_MEMORY};

/// It is no multiple of four, so no other handle equals it.
pub const PROCESS_HEAP: Handle = 0x1_0002;

/// Zeroed memory, which suits callers who asked for it and those who did not.
pub fn zeroed(size: usize) -> Result<usize> {
    // SAFETY: `calloc` takes any size.
    let block = unsafe { libc::calloc(size.max(1), 1) };
    require(!block.is_null(), ERROR_NOT_ENOUGH_MEMORY).map(|()| block.expose_provenance())
}

pub fn check(heap: Handle, flags: u32) -> Result<()> {
    require(heap == PROCESS_HEAP, ERROR_INVALID_HANDLE)?;
    require(flags & !(HEAP_ZERO_MEMORY | HEAP_NO_SERIALIZE) == 0, ERROR_INVALID_PARAMETER)
}

/// # Safety
/// `block` is null, or came from [`zeroed`] and is given up.
pub unsafe fn free(block: usize) {
    // SAFETY: passed on to the caller.
    unsafe { libc::free(std::ptr::with_exposed_provenance_mut(block)) }
}
