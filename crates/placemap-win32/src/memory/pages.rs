//! Keeping pages in RAM, and letting the system have them.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{as_code, require, succeeds};
use crate::abi::export::exports;
use crate::objects::{handle, object::Handle};
use placemap::{os, raw};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::WIN32_MEMORY_RANGE_ENTRY;

exports!(
    VirtualLock,
    VirtualUnlock,
    OfferVirtualMemory,
    ReclaimVirtualMemory,
    DiscardVirtualMemory,
    PrefetchVirtualMemory,
    PlacemapSetCommitLimit
);

extern "C" fn VirtualLock(at: usize, size: usize) -> Bool {
    succeeds(|| raw::lock(at, size))
}

extern "C" fn VirtualUnlock(at: usize, size: usize) -> Bool {
    succeeds(|| raw::unlock(at, size))
}

unsafe extern "C" fn OfferVirtualMemory(at: usize, size: usize, priority: u32) -> u32 {
    // SAFETY: the caller gives up the pages until it reclaims them.
    as_code(
        require((1..=4).contains(&priority), ERROR_INVALID_PARAMETER)
            .and_then(|()| unsafe { raw::offer(at, size) }),
    )
}

unsafe extern "C" fn ReclaimVirtualMemory(at: usize, size: usize) -> u32 {
    // SAFETY: the caller has offered the pages.
    as_code(unsafe { raw::reclaim(at, size) }.and_then(|intact| require(intact, ERROR_BUSY)))
}

unsafe extern "C" fn DiscardVirtualMemory(at: usize, size: usize) -> u32 {
    // SAFETY: the caller gives up the contents.
    as_code(unsafe { raw::discard(at, size) })
}

extern "C" fn PrefetchVirtualMemory(
    process: Handle,
    count: usize,
    ranges: Pointer<WIN32_MEMORY_RANGE_ENTRY>,
    flags: u32,
) -> Bool {
    succeeds(|| {
        handle::require_current(process, 0)?;
        require(count != 0 && flags <= 1, ERROR_INVALID_PARAMETER)?;
        ranges
            .input(count)?
            .iter()
            .try_for_each(|range| raw::prefetch(range.VirtualAddress.addr(), range.NumberOfBytes))
    })
}

extern "C" fn PlacemapSetCommitLimit(limit: usize) {
    os::set_commit_limit(match limit {
        0 => os::CommitLimit::Machine,
        usize::MAX => os::CommitLimit::Cgroup,
        bytes => os::CommitLimit::Bytes(bytes),
    });
}
