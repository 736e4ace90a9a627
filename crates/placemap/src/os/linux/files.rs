//! Files, as the sections of this process see them.

use crate::raw::Process;
use crate::{Result, sys::native};
use std::os::fd::{BorrowedFd, OwnedFd};

/// How this process's sections, and their views, use a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileUse {
    /// A section maps its bytes, so it must not shrink.
    pub mapped: bool,
    /// Such a section is writable.
    pub writable: bool,
    /// An image was made from it.
    pub image: bool,
}

/// Tells how the file with this device and inode is used. Windows refuses some changes to it then.
pub fn file_use(device: u64, inode: u64) -> FileUse {
    let [read_only, writable, image] = native::usage::of((device, inode));
    FileUse { mapped: read_only || writable, writable, image }
}

/// Makes the file at least `len` bytes long, with disk space for the new bytes, as a section does.
/// A full disk and `RLIMIT_FSIZE` are errors, and leave the length as it was.
pub fn grow_file(file: BorrowedFd, len: u64) -> Result<()> {
    native::grow_file(file, len)
}

/// Cuts the file to `len` bytes. As on Windows, that fails with
/// [`MappedFile`](crate::ErrorKind::MappedFile) while a section maps it: one of this process, or one
/// that another has [announced](announce_mappings).
pub fn shrink_file(file: BorrowedFd, len: u64) -> Result<()> {
    native::shrink_file(file, len)
}

/// Lets other processes see the sections that this one has over the file now, until those and their
/// views are gone. That takes one descriptor for each folder. It does nothing where the file's
/// folder cannot be listed, or beyond 256 sections in one folder, or 16 folders.
pub fn announce_mappings(file: BorrowedFd) -> Result<()> {
    native::announce_mappings(file)
}

/// Gives the process a duplicate of `file` and a `tag` of your own, as
/// [`Process::give_section`] gives a section. It passes the value to [`take_file`].
pub fn give_file(process: &Process, file: BorrowedFd, tag: u32) -> Result<usize> {
    native::give_file(&process.0, file, tag)
}

/// Takes the file and the tag that [`give_file`] put here under that value.
pub fn take_file(handle: usize) -> Result<(OwnedFd, u32)> {
    native::take_file(handle)
}
