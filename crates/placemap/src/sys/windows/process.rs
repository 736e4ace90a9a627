//! The calls that take a process handle.

use super::{HERE, check, check_address, last_error, machine, narrow, own, pointer};
use crate::model::{
    AllocationKind, AllocationRequest, Call, Error, ErrorKind, Info, Kind, LargePages, Mapping, Op,
    PageProtection, Placement, Result, Span, State,
};
use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::ptr::null_mut;
use windows_sys::Win32::Foundation::HANDLE;
use windows_sys::Win32::System::Diagnostics::Debug::{ReadProcessMemory, WriteProcessMemory};
use windows_sys::Win32::System::Memory::*;
use windows_sys::Win32::System::SystemServices::{
    MEM_COALESCE_PLACEHOLDERS, MEM_PHYSICAL, MEM_TOP_DOWN, MEM_WRITE_WATCH,
};
use windows_sys::Win32::System::Threading::*;

#[derive(Debug)]
pub(crate) struct Process(Option<OwnedHandle>);

impl Process {
    pub const CURRENT: Self = Self(None);

    pub fn is_current(&self) -> bool {
        // SAFETY: the handle is open, with the right to ask.
        unsafe { GetProcessId(self.handle()) == std::process::id() }
    }

    pub(super) fn handle(&self) -> HANDLE {
        self.0.as_ref().map_or(HERE, AsRawHandle::as_raw_handle)
    }
}

pub(crate) fn open_process(id: u32) -> Result<Process> {
    let rights = PROCESS_VM_OPERATION
        | PROCESS_VM_READ
        | PROCESS_VM_WRITE
        | PROCESS_QUERY_INFORMATION
        | PROCESS_DUP_HANDLE;
    // SAFETY: the call makes a handle.
    unsafe { own(OpenProcess(rights, 0, id)) }.map(Some).map(Process)
}

pub(crate) fn serve() -> Result<()> {
    Ok(())
}

/// Gives `use_them` the extended parameters that stand for `placement`, and their count.
pub(super) fn with_parameters<T>(
    placement: &Placement,
    use_them: impl FnOnce(*mut MEM_EXTENDED_PARAMETER, u32) -> T,
) -> T {
    let mut requirements = MEM_ADDRESS_REQUIREMENTS {
        LowestStartingAddress: pointer(crate::model::align_up(
            placement.lowest,
            placement.align.max(1),
        )),
        HighestEndingAddress: pointer(placement.highest),
        Alignment: placement.align,
    };
    let bounded = placement.lowest | placement.highest | placement.align != 0;
    let wanted = [
        bounded.then_some((
            MemExtendedParameterAddressRequirements,
            (&raw mut requirements).expose_provenance() as u64,
        )),
        placement.node.map(|node| (MemExtendedParameterNumaNode, node.into())),
    ];
    let (mut parameters, mut count) = ([MEM_EXTENDED_PARAMETER::default(); 2], 0);
    for (parameter, (kind, value)) in parameters.iter_mut().zip(wanted.into_iter().flatten()) {
        (parameter.Anonymous1._bitfield, parameter.Anonymous2.ULong64) = (kind as u64, value);
        count += 1;
    }
    use_them(if count == 0 { null_mut() } else { parameters.as_mut_ptr() }, count)
}

pub(super) fn flag(set: bool, flag: u32) -> u32 {
    if set { flag } else { 0 }
}

pub(crate) unsafe fn allocate(process: &Process, request: &AllocationRequest) -> Result<Mapping> {
    let placement = &request.placement;
    let large_pages = request.large_pages == LargePages::Require;
    if large_pages {
        machine::enable_locking_privilege();
    }
    let kind = match request.kind {
        AllocationKind::Reserved => 0,
        AllocationKind::Committed => MEM_COMMIT,
        AllocationKind::Placeholder => MEM_RESERVE_PLACEHOLDER,
        AllocationKind::Window => MEM_PHYSICAL,
    };
    let flags = (MEM_RESERVE | kind)
        | flag(placement.replace, MEM_REPLACE_PLACEHOLDER)
        | flag(placement.top_down, MEM_TOP_DOWN)
        | flag(request.write_watch, MEM_WRITE_WATCH)
        | flag(large_pages, MEM_LARGE_PAGES);
    let (base, protection) = (pointer(placement.address), request.protection.bits());
    let address = check_address(with_parameters(placement, |parameters, count| {
        // SAFETY: the parameters are live, and the caller owns any placeholder.
        unsafe {
            VirtualAlloc2(process.handle(), base, request.len, flags, protection, parameters, count)
        }
    }))?;
    Ok(Mapping {
        address,
        len: crate::model::align_up(request.len, machine::system().page_size),
        node: placement.node,
        large_pages,
    })
}

/// # Safety
/// Nothing uses the range.
pub(super) unsafe fn free(process: HANDLE, address: usize, len: usize, how: u32) -> Result<()> {
    // SAFETY: the caller gives the pages up, and the system checks the handle.
    check(unsafe { VirtualFreeEx(process, pointer(address), len, how) })
}

/// # Safety
/// Nothing uses the view.
pub(super) unsafe fn unmap(process: HANDLE, address: usize, how: u32) -> Result<()> {
    let forgotten = (process == HERE).then(|| narrow::forget(address)).flatten();
    // SAFETY: the caller gives the view up, and the system checks the handle.
    check(unsafe {
        UnmapViewOfFile2(process, MEMORY_MAPPED_VIEW_ADDRESS { Value: pointer(address) }, how)
    })
    .inspect_err(|_| forgotten.into_iter().for_each(narrow::enter))
}

pub(crate) unsafe fn call(process: &Process, call: &Call) -> Result<()> {
    let (process, start, len) = (process.handle(), call.span.start, call.span.len());
    // SAFETY: the caller meets the conditions of the operation.
    unsafe {
        let change = |how, protection| {
            check_address(VirtualAllocEx(process, pointer(call.address), call.len, how, protection))
                .map(drop)
        };
        match call.op {
            Op::Commit(protection) => change(MEM_COMMIT, protection.bits()),
            Op::Decommit => free(process, start, len, MEM_DECOMMIT),
            Op::DecommitAll => free(process, start, 0, MEM_DECOMMIT),
            Op::Release => free(process, start, 0, MEM_RELEASE),
            Op::Split => free(process, start, len, MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER),
            Op::Coalesce => free(process, start, len, MEM_RELEASE | MEM_COALESCE_PLACEHOLDERS),
            Op::Reset => change(MEM_RESET, PAGE_NOACCESS),
            // The code for lost data is not documented, so it is any but those for a wrong range.
            Op::UndoReset => {
                change(MEM_RESET_UNDO, PAGE_NOACCESS).map_err(|error| match error.kind() {
                    ErrorKind::InvalidAddress | ErrorKind::MappedFile | ErrorKind::AccessDenied => {
                        error
                    }
                    _ => ErrorKind::Busy.into(),
                })
            }
            Op::Unmap => unmap(process, start, 0),
            Op::UnmapToPlaceholder => unmap(process, start, MEM_PRESERVE_PLACEHOLDER),
        }
    }
}

pub(crate) unsafe fn protect(
    process: &Process,
    span: Span,
    protection: PageProtection,
) -> Result<PageProtection> {
    let mut old = 0;
    // SAFETY: the caller vouches for the borrows.
    check(unsafe {
        VirtualProtectEx(
            process.handle(),
            pointer(span.start),
            span.len(),
            protection.bits(),
            &mut old,
        )
    })?;
    Ok(PageProtection::from_report(old).unwrap_or(protection))
}

pub(crate) fn query(process: &Process, address: usize) -> Result<Info> {
    let mut info = MEMORY_BASIC_INFORMATION::default();
    // SAFETY: the call fills the local, whose size it is given.
    if unsafe { VirtualQueryEx(process.handle(), pointer(address), &mut info, size_of_val(&info)) }
        == 0
    {
        return Err(last_error());
    }
    let state = match info.State {
        MEM_COMMIT => State::Committed,
        MEM_RESERVE => State::Reserved,
        _ => State::Free,
    };
    let kind = match info.Type {
        MEM_IMAGE => Kind::Image,
        MEM_MAPPED => Kind::Mapped,
        _ => Kind::Private,
    };
    let allocated = state != State::Free;
    let may_be_narrow = kind == Kind::Mapped && process.handle() == HERE;
    let limit = may_be_narrow.then(|| narrow::at(address)).flatten().map(|view| view.limit);
    Ok(Info {
        address,
        len: info.RegionSize,
        state,
        protection: PageProtection::from_report(info.Protect).filter(|_| state == State::Committed),
        kind: allocated.then_some(kind),
        allocation_base: if allocated { info.AllocationBase.addr() } else { 0 },
        allocation_protection: PageProtection::from_report(info.AllocationProtect)
            .filter(|_| allocated)
            .map(|first| limit.map_or(first, |limit| first.with_base(limit))),
    })
}

/// Tries the whole transfer, and after a failure goes page by page to find where it stops.
fn transfer(address: usize, len: usize, mut part: impl FnMut(usize, usize) -> i32) -> Result<()> {
    let page = machine::system().page_size;
    let mut done = if len == 0 || part(0, len) != 0 { len } else { 0 };
    while done < len {
        let step = (page - (address + done) % page).min(len - done);
        check(part(done, step)).map_err(|error| match error.kind() {
            ErrorKind::AccessDenied | ErrorKind::InvalidHandle => error,
            _ => Error::from(ErrorKind::NoAccess).with_offset(done as u64),
        })?;
        done += step;
    }
    Ok(())
}

pub(crate) unsafe fn read_memory(
    process: &Process,
    address: usize,
    buffer: &mut [u8],
) -> Result<()> {
    transfer(address, buffer.len(), |at, len| {
        // SAFETY: the part lies in the buffer, and the system checks the source.
        unsafe {
            ReadProcessMemory(
                process.handle(),
                pointer(address + at),
                buffer[at..].as_mut_ptr().cast(),
                len,
                null_mut(),
            )
        }
    })
}

pub(crate) unsafe fn write_memory(process: &Process, address: usize, bytes: &[u8]) -> Result<()> {
    transfer(address, bytes.len(), |at, len| {
        // SAFETY: the part lies in `bytes`, and the caller vouches for the destination.
        unsafe {
            WriteProcessMemory(
                process.handle(),
                pointer(address + at),
                bytes[at..].as_ptr().cast(),
                len,
                null_mut(),
            )
        }
    })
}
