//! `VirtualAlloc` and `VirtualFree`, in all their forms.

use super::parameters::{ANY_NODE, ExtendedParameters, Parameter};
use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{fail, reply, require, succeeds};
use crate::abi::export::exports;
use crate::objects::handle::{self, CURRENT, or_current};
use crate::objects::object::Handle;
use placemap::raw::{self, AllocationKind, AllocationRequest, PageProtection, Process};
use placemap::{GRANULARITY, LargePages, Result};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::*;
use windows_sys::Win32::System::SystemServices::{
    MEM_COALESCE_PLACEHOLDERS, MEM_PHYSICAL, MEM_TOP_DOWN, MEM_WRITE_WATCH,
};
use windows_sys::Win32::System::Threading::PROCESS_VM_OPERATION;

const PLACEHOLDER_FLAGS: u32 = MEM_RESERVE_PLACEHOLDER | MEM_REPLACE_PLACEHOLDER;
const MEM_64K_PAGES: u32 = MEM_LARGE_PAGES | MEM_PHYSICAL;

exports!(
    VirtualAlloc,
    VirtualAllocFromApp,
    VirtualAllocEx,
    VirtualAllocExNuma,
    VirtualAlloc2,
    VirtualAlloc2FromApp,
    VirtualFree,
    VirtualFreeEx
);

unsafe extern "C" fn VirtualAlloc(at: usize, size: usize, flags: u32, protect: u32) -> usize {
    // SAFETY: the caller owns any pages that it commits or resets.
    reply(|| unsafe {
        classic(CURRENT, at, size, flags, protect, &ExtendedParameters::on_node(ANY_NODE))
    })
}

unsafe extern "C" fn VirtualAllocFromApp(
    at: usize,
    size: usize,
    flags: u32,
    protect: u32,
) -> usize {
    reply(|| {
        // SAFETY: the caller owns any pages that it commits or resets.
        not_executable(protect).map(|protect| unsafe { VirtualAlloc(at, size, flags, protect) })
    })
}

unsafe extern "C" fn VirtualAllocEx(
    process: Handle,
    at: usize,
    size: usize,
    flags: u32,
    protect: u32,
) -> usize {
    // SAFETY: the caller owns any pages that it commits or resets.
    unsafe { VirtualAllocExNuma(process, at, size, flags, protect, ANY_NODE) }
}

unsafe extern "C" fn VirtualAllocExNuma(
    process: Handle,
    at: usize,
    size: usize,
    flags: u32,
    protect: u32,
    node: u32,
) -> usize {
    // SAFETY: the caller owns any pages that it commits or resets.
    reply(|| unsafe {
        classic(process, at, size, flags, protect, &ExtendedParameters::on_node(node))
    })
}

unsafe extern "C" fn VirtualAlloc2(
    process: Handle,
    at: usize,
    size: usize,
    flags: u32,
    protect: u32,
    parameters: Pointer<Parameter>,
    count: u32,
) -> usize {
    // SAFETY: the caller owns any pages or placeholder that it names.
    reply(|| unsafe {
        extended(
            or_current(process),
            at,
            size,
            flags,
            protect,
            &ExtendedParameters::read(parameters, count)?,
        )
    })
}

unsafe extern "C" fn VirtualAlloc2FromApp(
    process: Handle,
    at: usize,
    size: usize,
    flags: u32,
    protect: u32,
    parameters: Pointer<Parameter>,
    count: u32,
) -> usize {
    reply(|| {
        // SAFETY: the caller owns any pages or placeholder that it names.
        not_executable(protect).map(|protect| unsafe {
            VirtualAlloc2(process, at, size, flags, protect, parameters, count)
        })
    })
}

unsafe extern "C" fn VirtualFree(at: usize, size: usize, flags: u32) -> Bool {
    // SAFETY: the caller owns the memory, and gives it up.
    succeeds(|| unsafe { free(CURRENT, at, size, flags) })
}

unsafe extern "C" fn VirtualFreeEx(process: Handle, at: usize, size: usize, flags: u32) -> Bool {
    // SAFETY: the caller owns the memory, and gives it up.
    succeeds(|| unsafe { free(process, at, size, flags) })
}

/// The FromApp allocators take no executable protection, with or without the capability.
#[inline]
fn not_executable(protect: u32) -> Result<u32> {
    require(protect & 0xF0 == 0, ERROR_INVALID_PARAMETER).map(|()| protect)
}

/// `VirtualAlloc` and its older kin, which round an address down and know no placeholders.
///
/// # Safety
/// The caller owns any memory that it names.
#[inline(always)]
pub unsafe fn classic(
    process: Handle,
    mut address: usize,
    mut size: usize,
    flags: u32,
    protect: u32,
    parameters: &ExtendedParameters,
) -> Result<usize> {
    require(flags & PLACEHOLDER_FLAGS == 0 && size != 0, ERROR_INVALID_PARAMETER)?;
    if flags & MEM_RESERVE != 0 && address != 0 {
        require(address >= GRANULARITY, ERROR_INVALID_PARAMETER)?;
        size = size.saturating_add(address % GRANULARITY);
        address -= address % GRANULARITY;
    }
    // SAFETY: the caller owns the memory that it names.
    unsafe { extended(process, address, size, flags, protect, parameters) }
}

/// `VirtualAlloc2`.
///
/// # Safety
/// The caller owns any memory that it names.
#[inline(always)]
pub unsafe fn extended(
    process: Handle,
    address: usize,
    size: usize,
    flags: u32,
    protect: u32,
    parameters: &ExtendedParameters,
) -> Result<usize> {
    let protection = PageProtection::from_bits(protect)?;
    require(parameters.machine.is_none(), ERROR_INVALID_PARAMETER)?;
    let is_new = flags & MEM_RESERVE != 0 || address == 0 && flags & MEM_COMMIT != 0;
    handle::in_process(
        process,
        PROCESS_VM_OPERATION,
        #[inline(always)]
        |process| {
            // SAFETY: the caller owns the memory that it names.
            unsafe {
                if is_new {
                    return make(
                        process,
                        &request(address, size, flags, protection, parameters)?,
                        parameters.locked,
                    );
                }
                let mut placement = parameters.placement;
                placement.address = address;
                raw::check_placement(&placement)?;
                require(!parameters.locked && !parameters.large_pages, ERROR_INVALID_PARAMETER)?;
                match flags {
                    _ if flags & !MEM_TOP_DOWN == MEM_COMMIT => {
                        process.commit(address, size, protection)?
                    }
                    MEM_RESET => process.reset(address, size)?,
                    MEM_RESET_UNDO => require(process.undo_reset(address, size)?, ERROR_BUSY)?,
                    _ => return fail(ERROR_INVALID_PARAMETER),
                }
            }
            Ok(address & !(placemap::page_size() - 1))
        },
    )
}

#[inline(always)]
fn request(
    address: usize,
    size: usize,
    mut flags: u32,
    protection: PageProtection,
    parameters: &ExtendedParameters,
) -> Result<AllocationRequest> {
    // Together the two flags are only a hint, to use 64 KiB pages where the system has them.
    if flags & MEM_64K_PAGES == MEM_64K_PAGES && size.is_multiple_of(GRANULARITY) {
        flags -= MEM_64K_PAGES;
    }
    let options = flags & (MEM_REPLACE_PLACEHOLDER | MEM_WRITE_WATCH | MEM_LARGE_PAGES);
    let kind = match flags & !(options | MEM_TOP_DOWN) {
        MEM_RESERVE => AllocationKind::Reserved,
        MEM_COMMIT if options == 0 => AllocationKind::Committed,
        rest if rest == MEM_RESERVE | MEM_COMMIT => AllocationKind::Committed,
        rest if rest == MEM_RESERVE | MEM_RESERVE_PLACEHOLDER => AllocationKind::Placeholder,
        rest if rest == MEM_RESERVE | MEM_PHYSICAL => AllocationKind::Window,
        _ => return fail(ERROR_INVALID_PARAMETER),
    };
    let mut request = AllocationRequest::new(kind, size, protection);
    request.placement = parameters.placement;
    request.placement.address = address;
    request.placement.replace = flags & MEM_REPLACE_PLACEHOLDER != 0;
    request.placement.top_down = flags & MEM_TOP_DOWN != 0;
    request.write_watch = flags & MEM_WRITE_WATCH != 0;
    if flags & MEM_LARGE_PAGES != 0 || parameters.large_pages {
        request.large_pages = LargePages::Require;
    }
    Ok(request)
}

/// # Safety
/// If it replaces a placeholder, the caller owns that.
#[inline(always)]
unsafe fn make(process: &Process, request: &AllocationRequest, locked: bool) -> Result<usize> {
    if locked {
        require(request.kind == AllocationKind::Committed, ERROR_INVALID_PARAMETER)?;
        require(process.is_current(), ERROR_NOT_SUPPORTED)?;
    }
    // SAFETY: the caller owns any placeholder, and has not been told of what is taken back.
    unsafe {
        let made = process.allocate(request)?;
        if locked && let Err(error) = raw::lock(made.address, made.len) {
            let undone = if request.placement.replace {
                raw::split(made.address, made.len)
            } else {
                raw::release(made.address)
            };
            return undone.and(Err(error));
        }
        Ok(made.address)
    }
}

/// # Safety
/// The caller owns the memory, and gives it up.
#[inline(always)]
pub unsafe fn free(process: Handle, address: usize, size: usize, flags: u32) -> Result<()> {
    const SPLIT: u32 = MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER;
    const COALESCE: u32 = MEM_RELEASE | MEM_COALESCE_PLACEHOLDERS;
    // SAFETY: the caller owns the memory that it names.
    handle::in_process(process, PROCESS_VM_OPERATION, |process| unsafe {
        match flags {
            MEM_RELEASE if size == 0 => process.release(address),
            MEM_DECOMMIT => process.decommit(address, size),
            SPLIT => process.split(address, size),
            COALESCE => process.coalesce(address, size),
            _ => fail(ERROR_INVALID_PARAMETER),
        }
    })
}
