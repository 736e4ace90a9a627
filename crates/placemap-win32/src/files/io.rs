//! Reading and writing. Every call completes before it returns.

use super::range_lock;
use crate::abi::argument::{Array, Bool, Pointer, pointer};
use crate::abi::error::{fail, io_error, os_error, require, succeeds};
use crate::abi::{export::exports, status};
use crate::objects::handle;
use crate::objects::object::{Handle, Object};
use crate::objects::open_file::{OpenFile, READ, WRITE};
use placemap::{ErrorKind, Result, os};
use rustix::fs::{FileType, OFlags, SeekFrom};
use rustix::process::{Resource, getrlimit};
use std::os::fd::{AsRawFd, BorrowedFd};
use windows_sys::Win32::Foundation::*;

exports!(ReadFile, WriteFile, FlushFileBuffers);

/// An `OVERLAPPED`, which here gives the offset and receives the result.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Overlapped {
    pub status: usize,
    pub count: usize,
    pub offset: u64,
    pub event: Handle,
}

/// Stores the outcome of a call that has begun, and sets its event.
pub fn complete(
    overlapped: &Array<Overlapped, true>,
    result: Result<()>,
    count: usize,
) -> Result<()> {
    for before in overlapped.iter() {
        let status =
            status::of_code(result.map_or_else(|error| error.win32_code(), |()| 0)) as u32 as usize;
        overlapped.put(Overlapped { status, count, ..before });
        // Ports leave this field unset where they wait for nothing. The lowest bit is a flag.
        if let Ok(Object::Waitable(event, _)) = handle::get(before.event & !1) {
            event.set()?;
        }
    }
    result
}

extern "C" fn ReadFile(
    file: Handle,
    buffer: usize,
    size: u32,
    done: Pointer<u32>,
    position: Pointer<Overlapped>,
) -> Bool {
    succeeds(|| Transfer { reading: true, buffer, len: size as usize }.run(file, done, position))
}

extern "C" fn WriteFile(
    file: Handle,
    buffer: usize,
    size: u32,
    done: Pointer<u32>,
    position: Pointer<Overlapped>,
) -> Bool {
    succeeds(|| Transfer { reading: false, buffer, len: size as usize }.run(file, done, position))
}

extern "C" fn FlushFileBuffers(file: Handle) -> Bool {
    succeeds(|| rustix::fs::fsync(handle::file(file, WRITE)?.fd()?).map_err(os_error))
}

/// The caller has lent the buffer.
struct Transfer {
    reading: bool,
    buffer: usize,
    len: usize,
}

impl Transfer {
    /// Touches the buffer from `done` on, as the program would. That marks watched pages.
    fn probe(&self, done: usize) -> Result<()> {
        match os::probe(self.buffer.wrapping_add(done), self.len - done, self.reading) {
            Err(error) if !self.reading && error.kind() == ErrorKind::NoAccess => {
                fail(ERROR_INVALID_USER_BUFFER)
            }
            other => other,
        }
    }

    fn run(
        &self,
        handle: Handle,
        count: Pointer<u32>,
        overlapped: Pointer<Overlapped>,
    ) -> Result<()> {
        let (count, overlapped) = (count.optional_output()?, overlapped.optional_output()?);
        count.put(0);
        let file = handle::file(handle, if self.reading { READ } else { WRITE })?;
        let offset = overlapped.iter().next().map(|position| position.offset);
        self.probe(0)?;
        let mut done = 0;
        let result = self.transfer(&file, offset, &mut done);
        count.put(done as u32);
        complete(&overlapped, result, done)
    }

    fn transfer(&self, file: &OpenFile, offset: Option<u64>, done: &mut usize) -> Result<()> {
        const AT_THE_END: u64 = u64::MAX;
        const AT_THE_POSITION: u64 = u64::MAX - 1;
        let fd = file.fd()?;
        let stat = rustix::fs::fstat(fd).map_err(os_error)?;
        if FileType::from_raw_mode(stat.st_mode) != FileType::RegularFile {
            // A pipe or terminal gives what it has.
            return self.repeat(fd, None, self.reading, done);
        }
        let start = match offset {
            Some(AT_THE_END) if !self.reading => Some(stat.st_size as u64),
            Some(AT_THE_POSITION) => None,
            other => other,
        };
        require(start.is_none_or(|start| start < 1 << 62), ERROR_INVALID_PARAMETER)?;
        let first = start.map_or_else(|| rustix::fs::tell(fd), Ok).map_err(os_error)?;
        range_lock::admit(file, first..first + self.len as u64, self.reading)?;
        // Beyond this limit the kernel would end the process.
        if let Some(limit) =
            (!self.reading && self.len != 0).then(|| getrlimit(Resource::Fsize).current).flatten()
        {
            let appends = rustix::fs::fcntl_getfl(fd).map_err(os_error)?.contains(OFlags::APPEND);
            require(
                if appends { stat.st_size as u64 } else { first } + self.len as u64 <= limit,
                ERROR_DISK_FULL,
            )?;
        }
        self.repeat(fd, start, false, done)?;
        if let Some(start) = start {
            require(!self.reading || *done != 0 || self.len == 0, ERROR_HANDLE_EOF)?;
            rustix::fs::seek(fd, SeekFrom::Start(start + *done as u64)).map_err(os_error)?;
        }
        Ok(())
    }

    /// Makes system calls at `start`, or else at the file's position, until all is done.
    fn repeat(
        &self,
        fd: BorrowedFd,
        start: Option<u64>,
        once: bool,
        done: &mut usize,
    ) -> Result<()> {
        while *done < self.len {
            let (number, at, len) =
                (fd.as_raw_fd(), pointer(self.buffer + *done), self.len - *done);
            // SAFETY: the caller has lent the buffer, and the kernel checks its pages.
            let moved = unsafe {
                match (start.map(|start| (start + *done as u64) as i64), self.reading) {
                    (None, true) => libc::read(number, at, len),
                    (None, false) => libc::write(number, at, len),
                    (Some(offset), true) => libc::pread(number, at, len, offset),
                    (Some(offset), false) => libc::pwrite(number, at, len, offset),
                }
            };
            match usize::try_from(moved).map_err(|_| std::io::Error::last_os_error()) {
                Ok(moved) => {
                    *done += moved;
                    if moved == 0 || once {
                        break;
                    }
                }
                Err(error) if error.raw_os_error() == Some(libc::EINTR) => {}
                // Another thread has armed the watched pages again.
                Err(error) if error.raw_os_error() == Some(libc::EFAULT) => self.probe(*done)?,
                Err(error) => return Err(io_error(error)),
            }
        }
        Ok(())
    }
}
