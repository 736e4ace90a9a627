//! `MapViewOfFile` and `UnmapViewOfFile`, in all their forms.

use crate::error::require;
use crate::handle::{CURRENT, Handle};
use crate::{parameters::Extras, process, section};
use placemap::Result;
use placemap::raw::{PageProtection, ViewRequest};
use windows_sys::Win32::Foundation::ERROR_INVALID_PARAMETER;
use windows_sys::Win32::System::Memory::*;
use windows_sys::Win32::System::SystemServices::MEM_TOP_DOWN;
use windows_sys::Win32::System::Threading::PROCESS_VM_OPERATION;

/// The allocation type and the protection that a `FILE_MAP_*` word stands for.
#[inline]
pub fn translate(access: u32) -> (u32, u32) {
    let high = FILE_MAP_RESERVE | FILE_MAP_LARGE_PAGES | FILE_MAP_TARGETS_INVALID;
    let plain = match access & !(high | FILE_MAP_EXECUTE) {
        FILE_MAP_COPY => PAGE_WRITECOPY,
        rest if rest & FILE_MAP_WRITE != 0 => PAGE_READWRITE,
        rest if rest & FILE_MAP_READ != 0 => PAGE_READONLY,
        _ => PAGE_NOACCESS,
    };
    // Each executable protection is its plain twin, four bits up.
    let executes = access & FILE_MAP_EXECUTE != 0 && plain != PAGE_NOACCESS;
    let protect = if executes { plain << 4 } else { plain };
    let reserve = if access & FILE_MAP_RESERVE != 0 { MEM_RESERVE } else { 0 };
    (reserve | access & FILE_MAP_LARGE_PAGES, protect | access & FILE_MAP_TARGETS_INVALID)
}

/// `MapViewOfFileExNuma` and its kin.
#[inline(always)]
pub fn classic(
    section: Handle,
    access: u32,
    offset: u64,
    size: usize,
    address: usize,
    node: u32,
) -> Result<usize> {
    // SAFETY: no access word asks to replace a placeholder.
    unsafe {
        extended(
            (section, CURRENT),
            (address, offset, size),
            translate(access),
            &Extras::on_node(node),
        )
    }
}

pub fn from_app(section: Handle, access: u32, offset: u64, size: usize) -> Result<usize> {
    crate::pages::permitted(translate(access).1)?;
    classic(section, access, offset, size, 0, u32::MAX)
}

/// `MapViewOfFile3`.
///
/// # Safety
/// If it replaces a placeholder, the caller owns that.
#[inline(always)]
pub unsafe fn extended(
    (section, process): (Handle, Handle),
    (address, offset, size): (usize, u64, usize),
    (flags, protect): (u32, u32),
    extras: &Extras,
) -> Result<usize> {
    let known = MEM_RESERVE | MEM_REPLACE_PLACEHOLDER | MEM_LARGE_PAGES | MEM_TOP_DOWN;
    require(flags & !known == 0 && !extras.locked, ERROR_INVALID_PARAMETER)?;
    let mut request = ViewRequest::new(PageProtection::from_bits(protect)?);
    (request.offset, request.len, request.placement) = (offset, size, extras.placement);
    request.placement.address = address;
    request.placement.replace = flags & MEM_REPLACE_PLACEHOLDER != 0;
    request.placement.top_down = flags & MEM_TOP_DOWN != 0;
    request.reserve = flags & MEM_RESERVE != 0;
    request.large_pages = flags & MEM_LARGE_PAGES != 0 || extras.large_pages;
    let section = section::get(section)?;
    process::with(process::or_current(process), PROCESS_VM_OPERATION, |process| {
        // SAFETY: passed on to the caller.
        unsafe { process.map(&section, &request) }.map(|view| view.address)
    })
}

/// # Safety
/// The caller owns the view, and gives it up.
#[inline(always)]
pub unsafe fn unmap(process: Handle, address: usize, flags: u32) -> Result<()> {
    let known = MEM_UNMAP_WITH_TRANSIENT_BOOST | MEM_PRESERVE_PLACEHOLDER;
    require(flags & !known == 0, ERROR_INVALID_PARAMETER)?;
    // SAFETY: passed on to the caller.
    process::with(process, PROCESS_VM_OPERATION, |process| unsafe {
        if flags & MEM_PRESERVE_PLACEHOLDER != 0 {
            process.unmap_to_placeholder(address)
        } else {
            process.unmap(address)
        }
    })
}
