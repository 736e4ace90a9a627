//! Allocating, protecting and freeing pages.

use super::answer::answer;
use super::export::natives;
use super::range::{below, in_place, pages};
use crate::abi::argument::Pointer;
use crate::memory::parameters::{ExtendedParameters, Parameter};
use crate::memory::{allocate, protect};
use crate::objects::{handle, object::Handle};
use placemap::Result;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::*;
use windows_sys::Win32::System::Threading::PROCESS_VM_OPERATION;

natives!(
    NtAllocateVirtualMemory,
    NtAllocateVirtualMemoryEx,
    NtProtectVirtualMemory,
    NtFreeVirtualMemory
);

/// # Safety
/// The caller owns any memory that it names.
unsafe fn allocate(
    process: Handle,
    base: Pointer<usize>,
    size: Pointer<usize>,
    flags: u32,
    protect: u32,
    parameters: Result<ExtendedParameters>,
) -> NTSTATUS {
    answer(&[], || {
        in_place(base, size, |address, len| {
            // SAFETY: the caller owns the memory.
            let start =
                unsafe { allocate::extended(process, address, len, flags, protect, &parameters?) }?;
            Ok(pages(start, len + address.saturating_sub(start)))
        })
    })
}

unsafe extern "C" fn NtAllocateVirtualMemory(
    process: Handle,
    base: Pointer<usize>,
    zero_bits: usize,
    size: Pointer<usize>,
    flags: u32,
    protect: u32,
) -> NTSTATUS {
    // SAFETY: the caller owns any memory that it names.
    unsafe { allocate(process, base, size, flags, protect, below(zero_bits)) }
}

unsafe extern "C" fn NtAllocateVirtualMemoryEx(
    process: Handle,
    base: Pointer<usize>,
    size: Pointer<usize>,
    flags: u32,
    protect: u32,
    parameters: Pointer<Parameter>,
    count: u32,
) -> NTSTATUS {
    // SAFETY: the caller owns any memory that it names.
    unsafe {
        allocate(process, base, size, flags, protect, ExtendedParameters::read(parameters, count))
    }
}

unsafe extern "C" fn NtProtectVirtualMemory(
    process: Handle,
    base: Pointer<usize>,
    size: Pointer<usize>,
    wanted: u32,
    old: Pointer<u32>,
) -> NTSTATUS {
    answer(&[(ERROR_INVALID_ADDRESS, STATUS_NOT_COMMITTED)], || {
        in_place(base, size, |address, len| {
            // SAFETY: the caller owns the memory.
            unsafe { protect::protect(process, address, len, wanted, old) }
                .map(|()| pages(address, len))
        })
    })
}

unsafe extern "C" fn NtFreeVirtualMemory(
    process: Handle,
    base: Pointer<usize>,
    size: Pointer<usize>,
    flags: u32,
) -> NTSTATUS {
    answer(&[(ERROR_INVALID_ADDRESS, STATUS_FREE_VM_NOT_AT_BASE)], || {
        in_place(base, size, |address, len| {
            let (start, mut whole) = (pages(address, 0).0, 0);
            while let Ok(run) = handle::in_process(process, PROCESS_VM_OPERATION, |process| {
                process.query(start + whole)
            }) && run.allocation_base == start
                && run.kind.is_some()
            {
                whole += run.len;
            }
            // Unlike `VirtualFree`, this takes an allocation's size as well as none.
            let is_whole = flags == MEM_RELEASE && len <= whole && pages(address, len).1 == whole;
            // SAFETY: the caller gives the memory up.
            unsafe { allocate::free(process, address, if is_whole { 0 } else { len }, flags) }?;
            Ok(pages(address, if len == 0 { whole - (address - start) } else { len }))
        })
    })
}
