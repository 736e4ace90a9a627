//! Mapping and unmapping views.

use super::answer::answer;
use super::export::natives;
use super::range::{below, in_place};
use crate::abi::argument::Pointer;
use crate::memory::parameters::{ExtendedParameters, Parameter};
use crate::memory::view;
use crate::objects::object::Handle;
use placemap::Result;
use windows_sys::Win32::Foundation::*;

natives!(NtMapViewOfSection, NtMapViewOfSectionEx, NtUnmapViewOfSection, NtUnmapViewOfSectionEx);

/// # Safety
/// If it replaces a placeholder, the caller owns that.
#[allow(clippy::too_many_arguments, reason = "they are those of the two calls")]
unsafe fn map(
    section: Handle,
    process: Handle,
    base: Pointer<usize>,
    offset: Pointer<u64>,
    size: Pointer<usize>,
    flags: u32,
    protect: u32,
    parameters: Result<ExtendedParameters>,
) -> NTSTATUS {
    answer(&[], || {
        in_place(base, size, |address, size| {
            let offset = offset.get_if_given()?.unwrap_or(0);
            let call = view::MapCall { section, process, address, offset, size, flags, protect };
            // SAFETY: the caller owns any placeholder.
            unsafe { view::map(call, &parameters?) }.map(|made| (made.address, made.len))
        })
    })
}

unsafe extern "C" fn NtMapViewOfSection(
    section: Handle,
    process: Handle,
    base: Pointer<usize>,
    zero_bits: usize,
    _commit: usize,
    offset: Pointer<u64>,
    size: Pointer<usize>,
    _inherit: u32,
    flags: u32,
    protect: u32,
) -> NTSTATUS {
    // SAFETY: the caller owns any placeholder.
    unsafe { map(section, process, base, offset, size, flags, protect, below(zero_bits)) }
}

unsafe extern "C" fn NtMapViewOfSectionEx(
    section: Handle,
    process: Handle,
    base: Pointer<usize>,
    offset: Pointer<u64>,
    size: Pointer<usize>,
    flags: u32,
    protect: u32,
    parameters: Pointer<Parameter>,
    count: u32,
) -> NTSTATUS {
    // SAFETY: the caller owns any placeholder.
    unsafe {
        map(
            section,
            process,
            base,
            offset,
            size,
            flags,
            protect,
            ExtendedParameters::read(parameters, count),
        )
    }
}

unsafe extern "C" fn NtUnmapViewOfSection(process: Handle, address: usize) -> NTSTATUS {
    // SAFETY: the caller gives the view up.
    unsafe { NtUnmapViewOfSectionEx(process, address, 0) }
}

unsafe extern "C" fn NtUnmapViewOfSectionEx(
    process: Handle,
    address: usize,
    flags: u32,
) -> NTSTATUS {
    // SAFETY: the caller gives the view up.
    answer(&[(ERROR_INVALID_ADDRESS, STATUS_NOT_MAPPED_VIEW)], || unsafe {
        view::unmap(process, address, flags)
    })
}
