//! Reading, writing, sizing and dating open files. Every call completes before it returns.

use crate::argument::{Pointer, join_halves};
use crate::error::{self, fail, require};
use crate::file::{self, READ, WRITE};
use crate::handle::Handle;
use placemap::os::internal::{self, os_error};
use placemap::{Result, raw};
use rustix::fs::{SeekFrom, Stat, Timespec, Timestamps};
use rustix::io::Errno;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::Storage::FileSystem::{FILE_BEGIN, FILE_CURRENT, FILE_END};

/// An `OVERLAPPED`, which here only gives the offset and receives the result.
#[repr(C)]
pub struct Overlapped {
    status: usize,
    count: usize,
    offset: u64,
    event: usize,
}

/// The kernel does not run our fault handler, so this touches the page as the program would.
fn touch(address: usize, write: bool) -> Result<()> {
    let mut byte = [0];
    // SAFETY: the byte is in the caller's buffer, and keeps its value.
    unsafe {
        raw::read(address, &mut byte)
            .and_then(|()| if write { raw::write(address, &byte) } else { Ok(()) })
    }
}

/// One system call, at `offset` or else at the file's position.
unsafe fn step(
    fd: BorrowedFd,
    reading: bool,
    (address, len): (usize, usize),
    offset: Option<u64>,
) -> Result<usize, Errno> {
    let base = std::ptr::with_exposed_provenance_mut(address);
    let (part, at) =
        (libc::iovec { iov_base: base, iov_len: len }, offset.map_or(-1, |at| at as i64));
    let call = if reading { libc::preadv2 } else { libc::pwritev2 };
    // SAFETY: the caller lends the buffer, and the kernel checks its pages.
    let moved = unsafe { call(fd.as_raw_fd(), &part, 1, at, 0) };
    let errno = || Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO);
    usize::try_from(moved).map_err(|_| errno())
}

/// `ReadFile` or `WriteFile`.
///
/// # Safety
/// The buffer has `len` bytes.
pub unsafe fn transfer(
    reading: bool,
    handle: Handle,
    (buffer, len): (usize, u32),
    count: Pointer<u32>,
    overlapped: Pointer<Overlapped>,
) -> Result<()> {
    count.set_if_given(0)?;
    let (file, len) = (file::get(handle, if reading { READ } else { WRITE })?, len as usize);
    let position = overlapped.get_if_given()?;
    let start = match position.as_ref().map(|position| position.offset) {
        Some(u64::MAX) if !reading => Some(size(handle)?),
        other => other,
    };
    require(start.is_none_or(|start| start < 1 << 62), ERROR_INVALID_PARAMETER)?;
    require(buffer.checked_add(len).is_some(), ERROR_NOACCESS)?;
    if reading {
        internal::mark_written(buffer, len);
    }
    let (mut done, mut faults) = (0, 0);
    while done < len {
        let offset = start.map(|start| start + done as u64);
        // SAFETY: passed on to the caller.
        match unsafe { step(file.as_fd(), reading, (buffer + done, len - done), offset) } {
            Ok(0) => break,
            Ok(moved) => {
                (done, faults) = (done + moved, 0);
                count.set_if_given(done as u32)?;
                // A pipe or terminal gives what it has.
                if reading && done < len && !file.metadata().is_ok_and(|facts| facts.is_file()) {
                    break;
                }
            }
            Err(Errno::INTR) => {}
            Err(Errno::FAULT) if faults < 1000 => {
                faults += 1;
                touch(buffer + done, reading)?;
            }
            Err(errno) => return Err(os_error(errno)),
        }
    }
    if let (Some(position), Some(start)) = (position, start) {
        require(!reading || done != 0 || len == 0, ERROR_HANDLE_EOF)?;
        rustix::fs::seek(file.as_fd(), SeekFrom::Start(start + done as u64)).map_err(os_error)?;
        overlapped.set(Overlapped { status: 0, count: done, ..position })?;
    }
    Ok(())
}

fn stat(handle: Handle) -> Result<Stat> {
    rustix::fs::fstat(file::get(handle, 0)?.as_fd()).map_err(os_error)
}

pub fn size(handle: Handle) -> Result<u64> {
    Ok(stat(handle)?.st_size as u64)
}

/// Gives the low half. Where that looks like a failure, the last error says that it is none.
pub fn split_halves(value: u64, high: Pointer<u32>) -> Result<u32> {
    high.set_if_given((value >> 32) as u32)?;
    if value as u32 == u32::MAX {
        error::set_last(0);
    }
    Ok(value as u32)
}

/// Moves the position, unless it would pass `limit`.
pub fn seek(handle: Handle, distance: i64, method: u32, limit: u64) -> Result<u64> {
    let file = file::get(handle, 0)?;
    let from = match method {
        FILE_BEGIN => 0,
        FILE_CURRENT => rustix::fs::tell(file.as_fd()).map_err(os_error)?,
        FILE_END => size(handle)?,
        _ => return fail(ERROR_INVALID_PARAMETER),
    };
    let Some(to) = from.checked_add_signed(distance) else { return fail(ERROR_NEGATIVE_SEEK) };
    require(to <= limit, ERROR_INVALID_PARAMETER)?;
    rustix::fs::seek(file.as_fd(), SeekFrom::Start(to)).map_err(os_error)
}

/// `SetFilePointer`.
pub fn seek_by_halves(handle: Handle, low: i32, high: Pointer<u32>, method: u32) -> Result<u32> {
    let position = match high.get_if_given()? {
        Some(upper) => seek(handle, join_halves(upper, low as u32) as i64, method, u64::MAX),
        None => seek(handle, low.into(), method, u32::MAX.into()),
    };
    split_halves(position?, high)
}

pub fn set_end(handle: Handle) -> Result<()> {
    let (file, stat) = (file::get(handle, WRITE)?, stat(handle)?);
    let end = rustix::fs::tell(file.as_fd()).map_err(os_error)?;
    if end >= stat.st_size as u64 {
        return internal::grow_file(file.as_fd(), end);
    }
    require(!internal::file_use(file::identity(&stat)).mapped, ERROR_USER_MAPPED_FILE)?;
    rustix::fs::ftruncate(file.as_fd(), end).map_err(os_error)
}

pub fn flush(handle: Handle) -> Result<()> {
    rustix::fs::fsync(file::get(handle, WRITE)?.as_fd()).map_err(os_error)
}

/// A `FILETIME` counts 100 ns steps from 1601.
const STEPS: i64 = 10_000_000;
const SECONDS_TO_1970: i64 = 11_644_473_600;

pub fn file_time(seconds: i64, nanoseconds: i64) -> u64 {
    (seconds
        .saturating_add(SECONDS_TO_1970)
        .saturating_mul(STEPS)
        .saturating_add(nanoseconds / 100))
    .max(0) as u64
}

/// Linux lets no program set the time of creation.
pub fn set_times(handle: Handle, accessed: Pointer<i64>, written: Pointer<i64>) -> Result<()> {
    let convert = |time: Pointer<i64>| {
        Ok::<_, placemap::Error>(match time.get_if_given()? {
            Some(steps @ 1..) => {
                Timespec { tv_sec: steps / STEPS - SECONDS_TO_1970, tv_nsec: steps % STEPS * 100 }
            }
            _ => Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_OMIT },
        })
    };
    let times =
        Timestamps { last_access: convert(accessed)?, last_modification: convert(written)? };
    rustix::fs::futimens(file::get(handle, 0)?.as_fd(), &times).map_err(os_error)
}

pub fn get_times(handle: Handle, [created, accessed, written]: [Pointer<u64>; 3]) -> Result<()> {
    let (file, stat) = (file::get(handle, 0)?, stat(handle)?);
    let modified = file_time(stat.st_mtime, stat.st_mtime_nsec as i64);
    let birth = file.metadata().and_then(|metadata| metadata.created()).ok();
    let birth = birth.and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok());
    created.set_if_given(
        birth.map_or(modified, |age| file_time(age.as_secs() as i64, age.subsec_nanos().into())),
    )?;
    accessed.set_if_given(file_time(stat.st_atime, stat.st_atime_nsec as i64))?;
    written.set_if_given(modified)
}
