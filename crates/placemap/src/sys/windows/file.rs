//! The one writer of a file, which leaves the position and locks of the caller's handle alone.

use super::section::granted_access;
use super::{check, own};
use crate::model::{Error, ErrorKind, Result};
use crate::sys::from_io;
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::windows::{fs::FileExt, io::AsHandle, io::AsRawHandle};
use windows_sys::Win32::Foundation::{GENERIC_READ, GENERIC_WRITE};
use windows_sys::Win32::Storage::FileSystem::*;

/// The upper half of the locked byte's offset. That lies beyond any file, since Windows keeps readers
/// out of a locked range.
const BYTE: u32 = 1 << 30;

/// The right to write a file, until it is dropped.
#[derive(Debug)]
pub(crate) struct FileClaim(File);

/// A handle that may only append can neither map the file nor cut it.
pub(crate) fn reopen_to_write(file: &File) -> Result<Option<File>> {
    let rights = granted_access(file.as_handle())?;
    if rights & FILE_READ_DATA == 0 || rights & (FILE_WRITE_DATA | FILE_APPEND_DATA) == 0 {
        let why = "the file must be open for reading and writing";
        return Err(Error::new(ErrorKind::AccessDenied, why));
    }
    if rights & FILE_WRITE_DATA != 0 {
        return Ok(None);
    }
    let sharing = FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE;
    // SAFETY: the file is open, and the call makes a handle.
    unsafe { own(ReOpenFile(file.as_raw_handle(), GENERIC_READ | GENERIC_WRITE, sharing, 0)) }
        .map(|handle| Some(handle.into()))
}

/// An exclusive lock is refused to the handle that has it, too.
pub(crate) fn claim_file(file: &File) -> Result<FileClaim> {
    let file = file.try_clone().map_err(from_io)?;
    // SAFETY: the handle is open.
    match check(unsafe { LockFile(file.as_raw_handle(), 0, BYTE, 1, 0) }) {
        Ok(()) => Ok(FileClaim(file)),
        Err(_) => Err(Error::new(ErrorKind::Busy, "the file has a writer already")),
    }
}

/// Windows may keep the locks of a closed file for a while.
impl Drop for FileClaim {
    fn drop(&mut self) {
        // SAFETY: the handle is open. If the call fails, the lock goes with the last handle.
        unsafe { UnlockFile(self.0.as_raw_handle(), 0, BYTE, 1, 0) };
    }
}

pub(crate) fn close_file(_: File) {}

/// NTFS allots the space as a write sets the length.
pub(crate) fn allot_file(_: &FileClaim, _len: u64) -> Result<()> {
    Ok(())
}

pub(crate) fn write_file(claim: &FileClaim, size: u64, offset: u64, bytes: &[u8]) -> Result<bool> {
    let mut file = &claim.0;
    let position = file.stream_position().map_err(from_io)?;
    if file.metadata().map_err(from_io)?.len() != size {
        return Ok(false);
    }
    let written = file.seek_write(bytes, offset);
    file.seek(SeekFrom::Start(position)).map_err(from_io)?;
    if written.map_err(from_io)? == bytes.len() {
        Ok(true)
    } else {
        Err(ErrorKind::DiskFull.into())
    }
}

/// Its number on its volume. A time of creation can pass to another file of the same name.
pub(crate) fn file_identity(file: &File) -> Result<[u64; 2]> {
    let mut facts = BY_HANDLE_FILE_INFORMATION::default();
    // SAFETY: the handle is open, and the call fills the local.
    check(unsafe { GetFileInformationByHandle(file.as_raw_handle(), &mut facts) })?;
    let number = u64::from(facts.nFileIndexHigh) << 32 | u64::from(facts.nFileIndexLow);
    Ok([number, facts.dwVolumeSerialNumber.into()])
}

pub(crate) fn live_identity(file: &File, _: &std::fs::Metadata) -> Result<[u64; 2]> {
    file_identity(file)
}

/// No file has a note here.
pub(crate) fn read_note(_: &File, _: &mut [u8]) -> Result<Option<usize>> {
    Ok(None)
}

pub(crate) fn write_note(_: &File, _: Option<&[u8]>) -> bool {
    false
}

/// Windows has no seals.
pub(crate) fn is_sealed(_: &File) -> bool {
    false
}

/// Windows does not let a mapped file shrink, so there is nothing to keep.
#[derive(Debug, Default)]
pub(crate) struct FileEnd(());

pub(crate) fn is_beyond_file(_: &FileEnd, _: usize) -> bool {
    false
}
