//! Other processes, and their memory.

use crate::abi::argument::{Bool, Pointer, pointer};
use crate::abi::error::{fail, io_error, reply, require, succeeds};
use crate::abi::export::exports;
use crate::abi::headroom;
use crate::objects::handle::{self, CURRENT};
use crate::objects::object::{self, Handle, Object};
use placemap::raw::{self, Process};
use placemap::{ErrorKind, Protection, Result, os::Descriptor};
use rustix::process::{Pid, PidfdFlags};
use std::sync::Arc;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Threading::{
    PROCESS_QUERY_LIMITED_INFORMATION, PROCESS_SYNCHRONIZE, PROCESS_VM_OPERATION, PROCESS_VM_READ,
    PROCESS_VM_WRITE,
};

exports!(
    GetCurrentProcess,
    GetCurrentProcessId,
    OpenProcess,
    ReadProcessMemory,
    WriteProcessMemory,
    PlacemapServe
);

extern "C" fn GetCurrentProcess() -> Handle {
    CURRENT
}

extern "C" fn GetCurrentProcessId() -> u32 {
    std::process::id()
}

extern "C" fn PlacemapServe() -> Bool {
    succeeds(|| headroom::check().and_then(|()| raw::serve()))
}

extern "C" fn OpenProcess(access: u32, _inherit: Bool, id: u32) -> Handle {
    reply(|| {
        headroom::check()?;
        let mut open = object::OpenProcess { id, other: None, pidfd: None, rights: 0 };
        if id != std::process::id() {
            // Waiting for a process needs nothing of it.
            if access | PROCESS_QUERY_LIMITED_INFORMATION
                != PROCESS_QUERY_LIMITED_INFORMATION | PROCESS_SYNCHRONIZE
            {
                open.other = Some(Arc::new(Process::open(id)?));
            }
            let Some(pid) = i32::try_from(id).ok().and_then(Pid::from_raw) else {
                return fail(ERROR_INVALID_PARAMETER);
            };
            let open_pidfd = || Ok(rustix::process::pidfd_open(pid, PidfdFlags::empty())?);
            // SAFETY: the closure makes one system call.
            let pidfd = unsafe { Descriptor::open_aside(open_pidfd) };
            open.pidfd = Some(Arc::new(match pidfd {
                Err(error) if matches!(error.raw_os_error(), Some(libc::ESRCH | libc::ENOENT)) => {
                    return fail(ERROR_INVALID_PARAMETER);
                }
                other => other.map_err(io_error)?,
            }));
        }
        handle::insert(Object::Process(open.with_access(access)), false)
    })
}

/// The count of bytes that a copy has moved, if it has only met a page that refused.
fn moved(result: Result<()>, len: usize) -> Result<usize> {
    match result {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::NoAccess | ErrorKind::InPage | ErrorKind::GuardPage
            ) =>
        {
            Ok(error.offset().unwrap_or(0) as usize)
        }
        other => other.map(|()| len),
    }
}

unsafe extern "C" fn ReadProcessMemory(
    process: Handle,
    at: usize,
    buffer: Pointer<u8>,
    size: usize,
    done: Pointer<usize>,
) -> Bool {
    succeeds(|| {
        handle::in_process(process, PROCESS_VM_READ, |process| {
            let done = done.optional_output()?;
            done.put(0);
            if size == 0 {
                return Ok(());
            }
            buffer.output(size)?;
            // SAFETY: the buffer is writable and lent, and C has no exclusive references to the source.
            let count = moved(
                unsafe {
                    process.read_memory(
                        at,
                        std::slice::from_raw_parts_mut(pointer(buffer.address()), size),
                    )
                },
                size,
            )?;
            // Within one process, Windows checks the whole source first.
            done.put(if process.is_current() && count < size { 0 } else { count });
            require(count == size, ERROR_PARTIAL_COPY)
        })
    })
}

/// How many of the `size` bytes may be written. The first page decides: code is opened for the
/// write, and otherwise it stops at the first page that is not writable.
fn writable_part(process: &Process, at: usize, size: usize) -> Result<usize> {
    let mut end = at;
    while end - at < size
        && let Ok(info) = process.outline(end)
    {
        match info.protection.map(|now| now.base()) {
            Some(Protection::Execute | Protection::ExecuteRead) if end == at => return Ok(size),
            Some(base) if base.is_writable() => end = info.address + info.len,
            Some(_) if end == at => return fail(ERROR_NOACCESS),
            Some(_) => return Ok(end - at),
            None => break,
        }
    }
    Ok(size)
}

unsafe extern "C" fn WriteProcessMemory(
    process: Handle,
    at: usize,
    buffer: Pointer<u8>,
    size: usize,
    done: Pointer<usize>,
) -> Bool {
    succeeds(|| {
        handle::in_process(process, PROCESS_VM_WRITE | PROCESS_VM_OPERATION, |process| {
            let (done, len) = (done.optional_output()?, writable_part(process, at, size)?);
            done.put(0);
            if size == 0 {
                return Ok(());
            }
            buffer.input(size).or_else(|error| {
                if buffer.is_null() { Err(error) } else { fail(ERROR_PARTIAL_COPY) }
            })?;
            // SAFETY: the buffer is readable and lent, and the caller may change the destination.
            let count = moved(
                unsafe {
                    process.write_memory(
                        at,
                        std::slice::from_raw_parts(pointer(buffer.address()), len),
                    )
                },
                len,
            )?;
            done.put(count);
            require(count == size, ERROR_PARTIAL_COPY)
        })
    })
}
