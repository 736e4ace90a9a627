//! `MapViewOfFile` and `UnmapViewOfFile`, in all their forms.

use super::parameters::{ANY_NODE, ExtendedParameters, Parameter};
use super::protect::permitted;
use crate::abi::argument::{Bool, Pointer, join_halves};
use crate::abi::error::{fail, reply, require, succeeds};
use crate::abi::export::exports;
use crate::objects::handle::{self, CURRENT};
use crate::objects::object::{Handle, Object};
use placemap::raw::{self, Mapping, PageProtection, ViewRequest};
use placemap::{Result, Section, SectionKind};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::{
    FILE_MAP_COPY, FILE_MAP_EXECUTE, FILE_MAP_LARGE_PAGES, FILE_MAP_READ, FILE_MAP_RESERVE,
    FILE_MAP_TARGETS_INVALID, FILE_MAP_WRITE, MEM_LARGE_PAGES, MEM_PRESERVE_PLACEHOLDER,
    MEM_REPLACE_PLACEHOLDER, MEM_RESERVE, MEM_UNMAP_WITH_TRANSIENT_BOOST, PAGE_NOACCESS,
    PAGE_READONLY, PAGE_READWRITE, PAGE_WRITECOPY,
};
use windows_sys::Win32::System::SystemServices::MEM_TOP_DOWN;
use windows_sys::Win32::System::Threading::PROCESS_VM_OPERATION;

exports!(
    MapViewOfFile,
    MapViewOfFileEx,
    MapViewOfFileExNuma,
    MapViewOfFileFromApp,
    MapViewOfFileNuma2,
    MapViewOfFile3,
    MapViewOfFile3FromApp,
    UnmapViewOfFile,
    UnmapViewOfFileEx,
    UnmapViewOfFile2,
    FlushViewOfFile
);

/// The arguments that every form of the call comes down to.
pub struct MapCall {
    pub section: Handle,
    pub process: Handle,
    pub address: usize,
    pub offset: u64,
    pub size: usize,
    pub flags: u32,
    pub protect: u32,
}

/// The allocation type and the protection that a `FILE_MAP_*` word stands for.
#[inline]
fn translate(access: u32) -> (u32, u32) {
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

extern "C" fn MapViewOfFile(
    section: Handle,
    access: u32,
    high: u32,
    low: u32,
    size: usize,
) -> usize {
    MapViewOfFileExNuma(section, access, high, low, size, 0, ANY_NODE)
}

extern "C" fn MapViewOfFileEx(
    section: Handle,
    access: u32,
    high: u32,
    low: u32,
    size: usize,
    at: usize,
) -> usize {
    MapViewOfFileExNuma(section, access, high, low, size, at, ANY_NODE)
}

extern "C" fn MapViewOfFileExNuma(
    section: Handle,
    access: u32,
    high: u32,
    low: u32,
    size: usize,
    at: usize,
    node: u32,
) -> usize {
    let (flags, protect) = translate(access);
    // SAFETY: no access word asks to replace a placeholder.
    unsafe {
        MapViewOfFileNuma2(section, CURRENT, join_halves(high, low), at, size, flags, protect, node)
    }
}

extern "C" fn MapViewOfFileFromApp(
    section: Handle,
    access: u32,
    offset: u64,
    size: usize,
) -> usize {
    reply(|| {
        permitted(translate(access).1)
            .map(|_| MapViewOfFile(section, access, (offset >> 32) as u32, offset as u32, size))
    })
}

unsafe extern "C" fn MapViewOfFileNuma2(
    section: Handle,
    process: Handle,
    offset: u64,
    at: usize,
    size: usize,
    flags: u32,
    protect: u32,
    node: u32,
) -> usize {
    let call = MapCall { section, process, address: at, offset, size, flags, protect };
    // SAFETY: the caller owns any placeholder.
    reply(|| Ok(unsafe { map(call, &ExtendedParameters::on_node(node)) }?.address))
}

unsafe extern "C" fn MapViewOfFile3(
    section: Handle,
    process: Handle,
    at: usize,
    offset: u64,
    size: usize,
    flags: u32,
    protect: u32,
    parameters: Pointer<Parameter>,
    count: u32,
) -> usize {
    let call = MapCall { section, process, address: at, offset, size, flags, protect };
    // SAFETY: the caller owns any placeholder.
    reply(|| Ok(unsafe { map(call, &ExtendedParameters::read(parameters, count)?) }?.address))
}

unsafe extern "C" fn MapViewOfFile3FromApp(
    section: Handle,
    process: Handle,
    at: usize,
    offset: u64,
    size: usize,
    flags: u32,
    protect: u32,
    parameters: Pointer<Parameter>,
    count: u32,
) -> usize {
    reply(|| {
        // SAFETY: the caller owns any placeholder.
        permitted(protect).map(|protect| unsafe {
            MapViewOfFile3(section, process, at, offset, size, flags, protect, parameters, count)
        })
    })
}

/// # Safety
/// If it replaces a placeholder, the caller owns that.
#[inline(always)]
pub unsafe fn map(call: MapCall, parameters: &ExtendedParameters) -> Result<Mapping> {
    let MapCall { section, process, address, offset, size, flags, protect } = call;
    let known = MEM_RESERVE | MEM_REPLACE_PLACEHOLDER | MEM_LARGE_PAGES | MEM_TOP_DOWN;
    require(flags & !known == 0 && !parameters.locked, ERROR_INVALID_PARAMETER)?;
    let mut request = ViewRequest::new(PageProtection::from_bits(protect)?);
    (request.offset, request.len, request.placement) = (offset, size, parameters.placement);
    request.placement.address = address;
    request.placement.replace = flags & MEM_REPLACE_PLACEHOLDER != 0;
    request.placement.top_down = flags & MEM_TOP_DOWN != 0;
    request.reserve = flags & MEM_RESERVE != 0;
    request.large_pages = flags & MEM_LARGE_PAGES != 0 || parameters.large_pages;
    handle::with(section, |object| {
        let Object::Section(section) = object else { return fail(ERROR_INVALID_HANDLE) };
        if let Some(machine @ 1..) = parameters.machine {
            check_machine(section, machine)?;
        }
        // SAFETY: the caller owns any placeholder.
        handle::in_process(handle::or_current(process), PROCESS_VM_OPERATION, |process| unsafe {
            process.map(section, &request)
        })
    })
}

#[cold]
fn check_machine(section: &Section, machine: u16) -> Result<()> {
    if !matches!(section.kind(), SectionKind::Image | SectionKind::ImageNoExecute) {
        return Ok(());
    }
    let (view, mut header, mut found) =
        (section.view().protection(placemap::Protection::ReadOnly).map()?, [0; 4], [0; 2]);
    view.read_at(0x3C, &mut header)?;
    view.read_at(u32::from_le_bytes(header) as usize + 4, &mut found)?;
    require(u16::from_le_bytes(found) == machine, ERROR_NOT_SUPPORTED)
}

/// # Safety
/// The caller owns the view, and gives it up.
#[inline(always)]
pub unsafe fn unmap(process: Handle, address: usize, flags: u32) -> Result<()> {
    require(
        flags & !(MEM_UNMAP_WITH_TRANSIENT_BOOST | MEM_PRESERVE_PLACEHOLDER) == 0,
        ERROR_INVALID_PARAMETER,
    )?;
    // SAFETY: the view is the caller's, and C borrows nothing.
    handle::in_process(process, PROCESS_VM_OPERATION, |process| unsafe {
        if flags & MEM_PRESERVE_PLACEHOLDER != 0 {
            process.unmap_to_placeholder(address)
        } else {
            process.unmap(address)
        }
    })
}

unsafe extern "C" fn UnmapViewOfFile(at: usize) -> Bool {
    // SAFETY: the caller gives the view up.
    unsafe { UnmapViewOfFile2(CURRENT, at, 0) }
}

unsafe extern "C" fn UnmapViewOfFileEx(at: usize, flags: u32) -> Bool {
    // SAFETY: the caller gives the view up.
    unsafe { UnmapViewOfFile2(CURRENT, at, flags) }
}

unsafe extern "C" fn UnmapViewOfFile2(process: Handle, at: usize, flags: u32) -> Bool {
    // SAFETY: the caller gives the view up.
    succeeds(|| unsafe { unmap(process, at, flags) })
}

extern "C" fn FlushViewOfFile(at: usize, size: usize) -> Bool {
    succeeds(|| raw::flush(at, size))
}
