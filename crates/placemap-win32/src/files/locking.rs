//! The calls that lock ranges of a file, and the result of a call with a position.

use super::io::{Overlapped, complete};
use super::range_lock;
use crate::abi::argument::{Bool, Pointer, join_halves};
use crate::abi::error::{require, succeeds};
use crate::abi::{export::companions, status};
use crate::file_locks::byte_lock::Kind;
use crate::objects::{handle, object::Handle};
use std::ops::Range;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::Storage::FileSystem::{LOCKFILE_EXCLUSIVE_LOCK, LOCKFILE_FAIL_IMMEDIATELY};

companions!(LockFile, LockFileEx, UnlockFile, UnlockFileEx, GetOverlappedResult);

fn range(start: u64, low: u32, high: u32) -> Range<u64> {
    start..start.saturating_add(join_halves(high, low))
}

extern "C" fn LockFile(file: Handle, low: u32, high: u32, len_low: u32, len_high: u32) -> Bool {
    succeeds(|| {
        range_lock::lock(
            &*handle::file(file, 0)?,
            range(join_halves(high, low), len_low, len_high),
            Kind::Exclusive,
            false,
        )
    })
}

extern "C" fn UnlockFile(file: Handle, low: u32, high: u32, len_low: u32, len_high: u32) -> Bool {
    succeeds(|| {
        range_lock::unlock(
            &*handle::file(file, 0)?,
            range(join_halves(high, low), len_low, len_high),
        )
    })
}

extern "C" fn LockFileEx(
    file: Handle,
    flags: u32,
    reserved: u32,
    low: u32,
    high: u32,
    position: Pointer<Overlapped>,
) -> Bool {
    succeeds(|| {
        require(reserved == 0, ERROR_INVALID_PARAMETER)?;
        let (file, position) = (handle::file(file, 0)?, position.output(1)?);
        range_lock::lock(
            &file,
            range(position.get(0).offset, low, high),
            if flags & LOCKFILE_EXCLUSIVE_LOCK != 0 { Kind::Exclusive } else { Kind::Shared },
            flags & LOCKFILE_FAIL_IMMEDIATELY == 0,
        )?;
        complete(&position, Ok(()), 0)
    })
}

extern "C" fn UnlockFileEx(
    file: Handle,
    reserved: u32,
    low: u32,
    high: u32,
    position: Pointer<Overlapped>,
) -> Bool {
    succeeds(|| {
        require(reserved == 0, ERROR_INVALID_PARAMETER).and_then(|()| {
            range_lock::unlock(&*handle::file(file, 0)?, range(position.get()?.offset, low, high))
        })
    })
}

/// Every transfer has completed when its call returns, so there is nothing to wait for.
extern "C" fn GetOverlappedResult(
    _file: Handle,
    position: Pointer<Overlapped>,
    done: Pointer<u32>,
    _wait: Bool,
) -> Bool {
    succeeds(|| {
        let position = position.get()?;
        require(position.status as NTSTATUS != STATUS_PENDING, ERROR_IO_INCOMPLETE)?;
        done.set(position.count as u32)?;
        require(position.status as NTSTATUS >= 0, status::to_code(position.status as NTSTATUS))
    })
}
