//! Files that are mapped.

use super::check;
use crate::model::{ErrorKind, Result};
use std::fs::File;
use std::os::windows::{fs::FileExt, io::AsRawHandle};
use windows_sys::Win32::Storage::FileSystem::{LockFile, UnlockFile};

/// NTFS allots the space as the write sets the length.
pub(crate) fn extend_file(file: &File, len: u64, tail: &[u8]) -> Result<()> {
    match file.seek_write(tail, len - tail.len() as u64).map_err(crate::sys::from_io)? {
        count if count == tail.len() => Ok(()),
        _ => Err(ErrorKind::DiskFull.into()),
    }
}

/// The locked byte lies beyond any file, since Windows keeps readers out of a locked range.
pub(crate) fn claim_file(file: &File) -> Result<()> {
    // SAFETY: the handle is open.
    check(unsafe { LockFile(file.as_raw_handle(), 0, 1 << 30, 1, 0) })
        .map_err(|_| ErrorKind::Busy.into())
}

/// Windows may keep the locks of a closed file for a while.
pub(crate) fn release_file(file: &File) {
    // SAFETY: the handle is open. If the call fails, the lock goes with the last handle.
    unsafe { UnlockFile(file.as_raw_handle(), 0, 1 << 30, 1, 0) };
}

/// Windows has no seals.
pub(crate) fn is_sealed(_: &File) -> bool {
    false
}
