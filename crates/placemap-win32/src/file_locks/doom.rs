//! Files that are deleted on close, even if their holder is killed.
//!
//! Such a file has a note in an extended attribute, and its description has a lock on [`ALIVE`].
//! Whoever finds the note without the lock removes the file.
//!
//! The note is the version, the inodes of the folder and the file, the file's time of birth in
//! nanoseconds, and its name, with colons between. So it holds for no copy and no other name.

use super::byte_lock::{self, END, Kind};
use super::sharing::{Mode, Share, folder_of};
use super::{Identity, identity};
use crate::abi::error::{fail, io_error, os_error};
use placemap::{ErrorKind, Result, os::Descriptor};
use rustix::fs::{OFlags, XattrFlags};
use std::ffi::{CStr, CString};
use std::os::fd::BorrowedFd;
use std::os::unix::{ffi::OsStrExt, ffi::OsStringExt, fs::MetadataExt};
use std::{ops::Range, path::Path, time::UNIX_EPOCH};
use windows_sys::Win32::Foundation::ERROR_ACCESS_DENIED;

const NOTE: &CStr = c"user.placemap.doomed";
const VERSION: &str = "1:";
/// More than the numbers and a name take.
const LONGEST_NOTE: usize = 512;
/// No release's `LockFileEx` covers this byte.
const ALIVE: Range<u64> = END - 1..END;

fn note_for(entry: &Path) -> Option<Vec<u8>> {
    let (folder, file) = (folder_of(entry).metadata().ok()?, entry.symlink_metadata().ok()?);
    let birth = file.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    let birth = birth.unwrap_or_default().as_nanos();
    let numbers = format!("{VERSION}{}:{}:{birth}:", folder.ino(), file.ino());
    Some([numbers.as_bytes(), entry.file_name()?.as_bytes()].concat())
}

/// The duty to delete a file. Doing it needs no `malloc`.
pub struct Doom {
    path: CString,
    file: Identity,
    process: u32,
}

impl Doom {
    /// `entry` is from [`entry_of`](super::sharing::entry_of).
    pub fn pronounce(fd: Result<BorrowedFd>, file: Identity, entry: &Path) -> Self {
        let locks = |fd, kind| byte_lock::set(fd, Some(kind), &ALIVE) == Ok(true);
        if let Ok(fd) = fd
            && (locks(fd, Kind::Shared) || locks(fd, Kind::Exclusive))
            && let Some(note) = note_for(entry)
        {
            // Without the note, the file still goes at its close.
            _ = rustix::fs::fsetxattr(fd, NOTE, &note, XattrFlags::empty());
        }
        let whole = std::path::absolute(entry).unwrap_or_else(|_| entry.into());
        // It came from terminated strings, so it holds no zero.
        let path = CString::new(whole.into_os_string().into_vec()).unwrap_or_default();
        Self { path, file, process: std::process::id() }
    }

    /// A forked child does nothing.
    pub fn carry_out(&self, fd: Result<BorrowedFd>) {
        if self.process != std::process::id() {
            return;
        }
        if rustix::fs::stat(&self.path).is_ok_and(|now| identity(&now) == self.file) {
            // Windows does not report a failure here either.
            _ = rustix::fs::unlink(&self.path);
        }
        if let Ok(fd) = fd {
            forget_note(fd);
        }
    }
}

/// The file may have another name, and get its old one back. The call fails if it has no note.
fn forget_note(fd: BorrowedFd) {
    _ = rustix::fs::fremovexattr(fd, NOTE);
}

fn is_doomed(entry: &Path) -> Result<bool> {
    let mut note = [0; LONGEST_NOTE];
    let Ok(len) = rustix::fs::lgetxattr(entry, NOTE, &mut note) else { return Ok(false) };
    if !note.starts_with(VERSION.as_bytes()) {
        return Err(ErrorKind::UnknownVersion.into());
    }
    Ok(note_for(entry).is_some_and(|own| own == note[..len]))
}

/// Removes a doomed file that has no holder left. Tells whether the name may have changed.
pub fn remove_if_abandoned(entry: &Path) -> Result<bool> {
    if !is_doomed(entry)? {
        return Ok(false);
    }
    let how = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOFOLLOW;
    let file =
        match Descriptor::open(|| Ok(rustix::fs::open(entry, how, rustix::fs::Mode::empty())?)) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(true),
            other => other.map_err(io_error)?,
        };
    let fd = file.get()?;
    if byte_lock::any(fd, &ALIVE).is_some_and(|lock| lock.bytes == ALIVE) {
        return Ok(false);
    }
    // Of two removers, the second would take the file that the first has created in its place.
    let (mut turn, stat) = (Share::prepare(entry)?, rustix::fs::fstat(fd).map_err(os_error)?);
    turn.claim(&stat, Mode::REMOVER, Mode::REMOVER)?;
    let is_still_there =
        rustix::fs::lstat(entry).is_ok_and(|now| identity(&now) == identity(&stat));
    if is_still_there && is_doomed(entry)? {
        // Windows gives this for a file whose deletion is pending.
        rustix::fs::unlink(entry).or_else(|_| fail(ERROR_ACCESS_DENIED))?;
        forget_note(fd);
    }
    Ok(true)
}
