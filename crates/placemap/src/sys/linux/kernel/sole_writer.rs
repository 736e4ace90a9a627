//! The one writer of a file, which leaves the flags, position and locks of the caller's alone.
//!
//! A writer has an exclusive `flock`, on a description of its own. If the caller's description has a
//! `flock`, that keeps all other descriptions out, and the writer locks [`BYTE`] instead.
//!
//! Two rare writers cannot: one whose caller has locked the whole file, and one that has no description
//! of its own. They take a [`Token`]. The first leaves a [`MARK`] that tells others to look for that.

use super::descriptor::kept::{Descriptor, Role};
use super::proc::{self, ShortPath};
use super::signals::uninterrupted;
use super::syscall::os_error;
use super::writer_token::{BUSY, Token};
use super::{file, machine};
use crate::model::{Error, ErrorKind, Result};
use rustix::fd::{AsFd, AsRawFd, BorrowedFd};
use rustix::fs::{FlockOperation, OFlags, XattrFlags};
use rustix::io::{Errno, IoSlice, ReadWriteFlags};
use std::fs::File;
use std::os::unix::fs::MetadataExt;

/// It lies beyond any file.
const BYTE: i64 = 1 << 62;
const NO_APPEND: ReadWriteFlags = ReadWriteFlags::from_bits_retain(0x20);
const NOTE: &str = "user.placemap.contents";
/// An extended attribute with no value. A kill leaves it, and then it costs only a look.
const MARK: &str = "user.placemap.writer";

/// The right to write a file, until it is dropped. A forked child does not have it.
#[derive(Debug)]
pub struct FileClaim {
    /// It has the locks. It is the caller's only if the file cannot be opened anew.
    description: Descriptor,
    token: Option<Token>,
    has_flock: bool,
    has_byte: bool,
    generation: usize,
}

/// A file that is open to append can be mapped as it is.
pub fn reopen_to_write(file: &File) -> Result<Option<File>> {
    let why = "the file must be open for reading and writing";
    let is_writable = file::is_writable(file.as_fd())?;
    if is_writable { Ok(None) } else { Err(Error::new(ErrorKind::AccessDenied, why)) }
}

fn has_flock(fd: BorrowedFd) -> bool {
    let path = ShortPath::new(format_args!("/proc/thread-self/fdinfo/{}", fd.as_raw_fd()));
    let is_flock = |line: &[u8]| {
        (line.starts_with(b"lock:") && line.windows(5).any(|word| word == b"FLOCK")).then_some(())
    };
    proc::open(path.get()).and_then(|info| proc::find_in_lines(info.as_fd(), is_flock))
        == Ok(Some(()))
}

/// It gives `None` where the file system has no attributes.
fn is_marked(fd: BorrowedFd) -> Option<bool> {
    match rustix::fs::fgetxattr(fd, MARK, &mut [0_u8; 0]) {
        Ok(_) => Some(true),
        Err(Errno::NODATA) => Some(false),
        Err(_) => None,
    }
}

/// The start of a lock on the byte, of any other description. A lock on more is no writer's.
fn lock_on_byte(fd: BorrowedFd) -> Option<i64> {
    file::find_lock(fd, BYTE, 1).unwrap_or(None)
}

pub fn claim_file(file: &File) -> Result<FileClaim> {
    let (given, generation) = (file.as_fd(), machine::generation());
    let identity = file::identity(given)?;
    let (is_own, description) = match proc::reopen(given, true) {
        Ok(own) => (true, Descriptor::own_beside_program(own, Role::Private, identity)?),
        Err(errno @ (Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => return Err(os_error(errno)),
        Err(_) => (false, Descriptor::duplicate(given, identity, Role::Private)?),
    };
    let mut claim =
        FileClaim { description, token: None, has_flock: false, has_byte: false, generation };
    let (fd, is_locked_by_caller) = (claim.description.get()?, has_flock(given));
    if !is_own {
        // On a shared description the locks would be a rival's too, so this comes first.
        claim.token = Token::take(fd, identity)?;
    }
    let needs_byte = is_locked_by_caller || !is_own;
    claim.has_byte = needs_byte && file::try_lock(fd, true, BYTE, 1)?;
    // The caller may have unlocked before the byte was ours.
    if !(is_locked_by_caller && has_flock(given)) {
        match rustix::fs::flock(fd, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => claim.has_flock = true,
            Err(Errno::WOULDBLOCK) => return Err(BUSY),
            Err(errno) => return Err(os_error(errno)),
        }
    }
    // The byte may also be locked through the caller's description. That outlasts a killed writer, so
    // there the token decides.
    let has_rival = || [fd, given].map(lock_on_byte) == [Some(BYTE); 2];
    if has_rival() {
        return Err(BUSY);
    }
    let (lock, is_unseen) = (lock_on_byte(fd), needs_byte && !claim.has_byte);
    let may_miss_rival = lock == Some(BYTE) || is_marked(fd).unwrap_or(lock.is_some());
    if is_own && (is_unseen || may_miss_rival) {
        claim.token = Token::take(fd, identity)?;
    }
    if is_unseen && claim.token.is_some() {
        // Without it, the token is looked for only while the whole file is locked.
        _ = rustix::fs::fsetxattr(fd, MARK, &[], XattrFlags::empty());
    }
    // A rival takes the byte and then looks for the mark, so one of the two sees the other.
    if has_rival() || lock == Some(BYTE) && !claim.token.as_ref().is_some_and(Token::has_socket) {
        return Err(BUSY);
    }
    Ok(claim)
}

/// Closing would not do, since a child that another thread is just starting shares the locks.
impl Drop for FileClaim {
    fn drop(&mut self) {
        if self.generation == machine::generation()
            && let Ok(fd) = self.description.get()
        {
            if self.token.is_some() {
                // If it stays, it costs only a look.
                _ = rustix::fs::fremovexattr(fd, MARK);
            }
            if self.has_flock {
                // If this fails, the lock goes with the last descriptor.
                _ = rustix::fs::flock(fd, FlockOperation::Unlock);
            }
            if self.has_byte {
                file::unlock_range(fd, BYTE, 1);
            }
        }
        self.description.set_role(Role::ProgramFile);
    }
}

/// Closes it as soon as that releases none of the process's `fcntl` locks.
pub fn close_file(file: File) {
    // If it cannot be kept, it is closed now.
    _ = Descriptor::new(file.into(), Role::ProgramFile);
}

pub fn allot_file(claim: &FileClaim, len: u64) -> Result<()> {
    file::allot(claim.description.get()?, len)
}

pub fn write_file(claim: &FileClaim, size: u64, offset: u64, bytes: &[u8]) -> Result<bool> {
    let fd = claim.description.get()?;
    // With this flag, Linux ignores the offset of a write.
    let appends = rustix::fs::fcntl_getfl(fd).map_err(os_error)?.contains(OFlags::APPEND);
    if file::stat(fd)?.st_size as u64 != size {
        return Ok(false);
    }
    let written = uninterrupted(|| match appends {
        true => rustix::io::pwritev2(fd, &[IoSlice::new(bytes)], offset, NO_APPEND),
        false => rustix::io::pwrite(fd, bytes, offset),
    });
    let why = "before Linux 6.9, a file that is open to append must be one that can be opened anew";
    match written {
        Ok(count) if count == bytes.len() => Ok(true),
        Ok(_) => Err(ErrorKind::DiskFull.into()),
        Err(Errno::OPNOTSUPP | Errno::NOSYS) => Err(Error::new(ErrorKind::Unsupported, why)),
        Err(errno) => Err(os_error(errno)),
    }
}

/// The inode and its time of birth. A device's number can change at a boot.
pub fn file_identity(file: &File) -> Result<[u64; 2]> {
    let metadata = file.metadata().map_err(crate::sys::from_io)?;
    let birth =
        metadata.created().ok().and_then(|at| at.duration_since(std::time::UNIX_EPOCH).ok());
    Ok([metadata.ino(), birth.map_or(0, |birth| birth.as_nanos() as u64)])
}

/// The note is an extended attribute. A file system that has none has no note.
pub fn read_note(file: &File, note: &mut [u8]) -> Result<Option<usize>> {
    match rustix::fs::fgetxattr(file, NOTE, note) {
        Err(Errno::RANGE) => Err(ErrorKind::UnknownVersion.into()),
        found => Ok(found.ok()),
    }
}

pub fn write_note(file: &File, note: Option<&[u8]>) -> bool {
    match note {
        Some(note) => rustix::fs::fsetxattr(file, NOTE, note, XattrFlags::empty()).is_ok(),
        None => rustix::fs::fremovexattr(file, NOTE).is_ok(),
    }
}
