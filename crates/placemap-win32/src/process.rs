//! Handles to processes.

use crate::argument::Pointer;
use crate::error::{fail, require};
use crate::handle::{self, CURRENT, Handle, Object};
use placemap::{ErrorKind, Result, os::internal, raw::Process};
use std::sync::Arc;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::SystemServices::MAXIMUM_ALLOWED;
use windows_sys::Win32::System::Threading::*;

#[derive(Clone)]
pub struct OpenProcess {
    id: u32,
    /// `None` for the process that made the handle.
    other: Option<Arc<Process>>,
    rights: u32,
}

impl OpenProcess {
    pub fn current() -> Self {
        Self { id: std::process::id(), other: None, rights: PROCESS_ALL_ACCESS }
    }

    pub fn with_access(self, access: u32) -> Self {
        let implied = [
            (GENERIC_ALL | MAXIMUM_ALLOWED, PROCESS_ALL_ACCESS),
            (GENERIC_READ, PROCESS_VM_READ | PROCESS_QUERY_LIMITED_INFORMATION),
            (GENERIC_WRITE, PROCESS_VM_OPERATION | PROCESS_VM_WRITE | PROCESS_DUP_HANDLE),
            (PROCESS_QUERY_INFORMATION, PROCESS_QUERY_LIMITED_INFORMATION),
        ];
        let held = implied.into_iter().filter(|(asked, _)| access & asked != 0);
        Self { rights: held.fold(access, |rights, (_, more)| rights | more), ..self }
    }
}

pub fn open(access: u32, id: u32) -> Result<Handle> {
    let process = Process::open(id)?;
    let other = (!internal::is_current(&process)).then(|| Arc::new(process));
    Ok(handle::insert(Object::Process(OpenProcess { id, other, rights: 0 }.with_access(access))))
}

/// For the calls that take a null handle to mean this process.
#[inline]
pub fn or_current(handle: Handle) -> Handle {
    if handle == 0 { CURRENT } else { handle }
}

#[cold]
fn find(handle: Handle, rights: u32) -> Result<Option<Arc<Process>>> {
    let Object::Process(open) = handle::get(handle)? else { return fail(ERROR_INVALID_HANDLE) };
    require(open.rights & rights == rights, ERROR_ACCESS_DENIED)?;
    match open.other {
        // After a fork, the handle still means the parent.
        None if open.id != std::process::id() => Process::open(open.id).map(Arc::new).map(Some),
        other => Ok(other),
    }
}

/// Runs `act` on the process, if the handle has all of `rights`. The pseudo-handle takes no lock.
#[inline(always)]
pub fn with<T>(handle: Handle, rights: u32, act: impl FnOnce(&Process) -> Result<T>) -> Result<T> {
    let other = if handle == CURRENT { None } else { find(handle, rights)? };
    act(other.as_deref().unwrap_or(Process::current()))
}

/// For the calls that cannot act on another process.
pub fn require_current(handle: Handle, rights: u32) -> Result<()> {
    with(handle, rights, |process| require(internal::is_current(process), ERROR_NOT_SUPPORTED))
}

/// Runs a copy of `len` bytes through the caller's `buffer`, and reports how many were copied.
fn transfer(
    (buffer, len): (Pointer<u8>, usize),
    done: Pointer<usize>,
    copy: impl FnOnce(*mut [u8]) -> Result<()>,
) -> Result<()> {
    done.set_if_given(0)?;
    if len == 0 {
        return Ok(());
    }
    require(isize::try_from(len).is_ok(), ERROR_NOACCESS)?;
    let start = std::ptr::with_exposed_provenance_mut(buffer.check()?.address());
    match copy(std::ptr::slice_from_raw_parts_mut(start, len)) {
        Ok(()) => done.set_if_given(len),
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::NoAccess | ErrorKind::InPage | ErrorKind::GuardPage
            ) =>
        {
            done.set_if_given(error.offset().unwrap_or(0) as usize)?;
            fail(ERROR_PARTIAL_COPY)
        }
        Err(error) => Err(error),
    }
}

/// # Safety
/// The buffer has that many bytes.
pub unsafe fn read(
    handle: Handle,
    address: usize,
    buffer: (Pointer<u8>, usize),
    done: Pointer<usize>,
) -> Result<()> {
    with(handle, PROCESS_VM_READ, |process| {
        // SAFETY: the caller lends the buffer, and C has no exclusive references to the source.
        transfer(buffer, done, |bytes| unsafe { process.read_memory(address, &mut *bytes) })
    })
}

/// # Safety
/// The buffer has that many bytes, and the caller may change the destination.
pub unsafe fn write(
    handle: Handle,
    address: usize,
    buffer: (Pointer<u8>, usize),
    done: Pointer<usize>,
) -> Result<()> {
    with(handle, PROCESS_VM_WRITE | PROCESS_VM_OPERATION, |process| {
        // SAFETY: passed on to the caller.
        transfer(buffer, done, |bytes| unsafe { process.write_memory(address, &*bytes) })
    })
}
