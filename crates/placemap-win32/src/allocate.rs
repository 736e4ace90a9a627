//! `VirtualAlloc` and `VirtualFree`, in all their forms.

use crate::error::{fail, require};
use crate::{handle::Handle, parameters::Extras, process};
use placemap::raw::{self, AllocationKind, AllocationRequest, PageProtection, Process};
use placemap::{GRANULARITY, LargePages, Result, os::internal};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::*;
use windows_sys::Win32::System::SystemServices::{
    MEM_COALESCE_PLACEHOLDERS, MEM_PHYSICAL, MEM_TOP_DOWN, MEM_WRITE_WATCH,
};
use windows_sys::Win32::System::Threading::PROCESS_VM_OPERATION;

const PLACEHOLDER_FLAGS: u32 = MEM_RESERVE_PLACEHOLDER | MEM_REPLACE_PLACEHOLDER;
const MEM_64K_PAGES: u32 = MEM_LARGE_PAGES | MEM_PHYSICAL;

/// The FromApp allocators take no executable protection, with or without the capability.
#[inline]
pub fn not_executable(protect: u32) -> Result<u32> {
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
    node: u32,
) -> Result<usize> {
    require(flags & PLACEHOLDER_FLAGS == 0 && size != 0, ERROR_INVALID_PARAMETER)?;
    if flags & MEM_RESERVE != 0 && address != 0 {
        require(address >= GRANULARITY, ERROR_INVALID_PARAMETER)?;
        size = size.saturating_add(address % GRANULARITY);
        address -= address % GRANULARITY;
    }
    // SAFETY: passed on to the caller.
    unsafe { extended(process, address, size, flags, protect, &Extras::on_node(node)) }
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
    extras: &Extras,
) -> Result<usize> {
    let protection = PageProtection::from_bits(protect)?;
    let is_new = flags & MEM_RESERVE != 0 || address == 0 && flags & MEM_COMMIT != 0;
    process::with(process, PROCESS_VM_OPERATION, |process| {
        // SAFETY: passed on to the caller.
        unsafe {
            if is_new {
                return make(
                    process,
                    &request(address, size, flags, protection, extras)?,
                    extras.locked,
                );
            }
            let mut placement = extras.placement;
            placement.address = address;
            raw::check_placement(&placement)?;
            require(!extras.locked && !extras.large_pages, ERROR_INVALID_PARAMETER)?;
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
    })
}

#[inline(always)]
fn request(
    address: usize,
    size: usize,
    mut flags: u32,
    protection: PageProtection,
    extras: &Extras,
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
    request.placement = extras.placement;
    request.placement.address = address;
    request.placement.replace = flags & MEM_REPLACE_PLACEHOLDER != 0;
    request.placement.top_down = flags & MEM_TOP_DOWN != 0;
    request.write_watch = flags & MEM_WRITE_WATCH != 0;
    if flags & MEM_LARGE_PAGES != 0 || extras.large_pages {
        request.large_pages = LargePages::Require;
    }
    Ok(request)
}

#[inline(always)]
unsafe fn make(process: &Process, request: &AllocationRequest, locked: bool) -> Result<usize> {
    if locked {
        require(request.kind == AllocationKind::Committed, ERROR_INVALID_PARAMETER)?;
        require(internal::is_current(process), ERROR_NOT_SUPPORTED)?;
    }
    // SAFETY: the caller owns any placeholder, and has not been told of what is taken back.
    unsafe {
        let made = process.allocate(request)?;
        if locked && let Err(error) = raw::lock(made.address, made.len) {
            _ = if request.placement.replace {
                raw::split(made.address, made.len)
            } else {
                raw::release(made.address)
            };
            return Err(error);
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
    // SAFETY: passed on to the caller.
    process::with(process, PROCESS_VM_OPERATION, |process| unsafe {
        match flags {
            MEM_RELEASE if size == 0 => process.release(address),
            MEM_DECOMMIT => process.decommit(address, size),
            SPLIT => process.split(address, size),
            COALESCE => process.coalesce(address, size),
            _ => fail(ERROR_INVALID_PARAMETER),
        }
    })
}
