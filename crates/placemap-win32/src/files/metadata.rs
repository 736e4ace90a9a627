//! The length, position and times of an open file.

use crate::abi::argument::{Bool, Pointer, join_halves};
use crate::abi::error::{self, fail, os_error, reply_or, require, succeeds};
use crate::abi::export::exports;
use crate::file_locks::surety::Change;
use crate::objects::{handle, object::Handle, open_file::WRITE};
use crate::time::clock::{file_time, timespec};
use placemap::{Result, os};
use rustix::fs::{SeekFrom, Stat, Timespec, Timestamps};
use std::{fs::Metadata, os::unix::fs::MetadataExt, time::UNIX_EPOCH};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::Storage::FileSystem::{FILE_BEGIN, FILE_CURRENT, FILE_END};

exports!(
    GetFileSize,
    GetFileSizeEx,
    SetFilePointer,
    SetFilePointerEx,
    SetEndOfFile,
    SetFileTime,
    GetFileTime
);

pub fn stat(file: Handle) -> Result<Stat> {
    rustix::fs::fstat(handle::file(file, 0)?.fd()?).map_err(os_error)
}

/// Gives the low half. Where that looks like a failure, the last error says that it is none.
fn in_halves(high: Pointer<u32>, value: impl FnOnce() -> Result<u64>) -> u32 {
    reply_or(u32::MAX, || {
        let (high, value) = (high.optional_output()?, value()?);
        high.put((value >> 32) as u32);
        if value as u32 == u32::MAX {
            error::set_last(0);
        }
        Ok(value as u32)
    })
}

extern "C" fn GetFileSize(file: Handle, high: Pointer<u32>) -> u32 {
    in_halves(high, || Ok(stat(file)?.st_size as u64))
}

extern "C" fn GetFileSizeEx(file: Handle, out: Pointer<u64>) -> Bool {
    succeeds(|| out.set(stat(file)?.st_size as u64))
}

/// Moves the position, unless it would pass `limit`.
fn seek(handle: Handle, distance: i64, method: u32, limit: u64) -> Result<u64> {
    handle::file(handle, 0)?.with_position(|fd| {
        let from = match method {
            FILE_BEGIN => 0,
            FILE_CURRENT => rustix::fs::tell(fd).map_err(os_error)?,
            FILE_END => rustix::fs::fstat(fd).map_err(os_error)?.st_size as u64,
            _ => return fail(ERROR_INVALID_PARAMETER),
        };
        let Some(to) = from.checked_add_signed(distance) else { return fail(ERROR_NEGATIVE_SEEK) };
        require(to <= limit, ERROR_INVALID_PARAMETER)?;
        rustix::fs::seek(fd, SeekFrom::Start(to)).map_err(os_error)
    })
}

extern "C" fn SetFilePointer(file: Handle, low: i32, high: Pointer<u32>, method: u32) -> u32 {
    in_halves(high, || match high.get_if_given()? {
        Some(upper) => seek(file, join_halves(upper, low as u32) as i64, method, u64::MAX),
        None => seek(file, low.into(), method, u32::MAX.into()),
    })
}

extern "C" fn SetFilePointerEx(
    file: Handle,
    distance: i64,
    out: Pointer<u64>,
    method: u32,
) -> Bool {
    succeeds(|| {
        out.optional_output().and_then(|out| {
            seek(file, distance, method, u64::MAX).map(|position| out.put(position))
        })
    })
}

extern "C" fn SetEndOfFile(handle: Handle) -> Bool {
    succeeds(|| {
        let file = handle::file(handle, WRITE)?;
        file.with_position(|fd| {
            let end = rustix::fs::tell(fd).map_err(os_error)?;
            let grows = end >= rustix::fs::fstat(fd).map_err(os_error)?.st_size as u64;
            let resize = if grows { os::grow_file } else { os::shrink_file };
            file.surety.during(fd, Change::Length(end), || resize(fd, end))
        })
    })
}

/// Linux lets no program set the time of creation.
extern "C" fn SetFileTime(
    file: Handle,
    _created: usize,
    accessed: Pointer<i64>,
    written: Pointer<i64>,
) -> Bool {
    let unchanged = Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_OMIT };
    let convert = |time: Pointer<i64>| {
        time.get_if_given()
            .map(|steps| steps.filter(|&steps| steps > 0).map_or(unchanged, timespec))
    };
    succeeds(|| {
        let times =
            Timestamps { last_access: convert(accessed)?, last_modification: convert(written)? };
        let file = handle::file(file, 0)?;
        let fd = file.fd()?;
        let set = || rustix::fs::futimens(fd, &times).map_err(os_error);
        file.surety.during(fd, Change::AtLeast(0), set)
    })
}

pub fn of(file: Handle) -> Result<Metadata> {
    handle::file(file, 0)?.with_file(|file| file.metadata().map_err(error::io_error))
}

/// When the file was created, read and written.
pub fn times(file: &Metadata) -> [u64; 3] {
    let modified = file_time(file.mtime(), file.mtime_nsec());
    let birth = file.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    let created =
        birth.map_or(modified, |age| file_time(age.as_secs() as i64, age.subsec_nanos().into()));
    [created, file_time(file.atime(), file.atime_nsec()), modified]
}

extern "C" fn GetFileTime(
    file: Handle,
    created: Pointer<u64>,
    accessed: Pointer<u64>,
    written: Pointer<u64>,
) -> Bool {
    succeeds(|| {
        let outputs =
            [created.optional_output()?, accessed.optional_output()?, written.optional_output()?];
        for (out, time) in outputs.iter().zip(times(&of(file)?)) {
            out.put(time);
        }
        Ok(())
    })
}
