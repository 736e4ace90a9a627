//! The kernel's locks on bytes. They belong to an open file description, and go with it.
//!
//! A description does not see its own. Those of its locks that touch, and are of one kind, merge.
//!
//! The program may have closed one of our descriptors and reused its number, and asking costs as much
//! as a lock does. So a description can be [anchored](anchor): its position is far out, and offsets
//! are given back from there. From any other file's position they lead below 0, which the kernel refuses.

use crate::abi::error::io_error;
use placemap::Result;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

/// One more than the highest offset that the kernel takes.
pub const END: u64 = 1 << 63;

/// Ext4 allows positions up to 16 TiB.
const ANCHOR: u64 = 15 << 40;
/// The bytes up to here can be reached from the anchor.
pub const NEAR: u64 = 1 << 40;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// It needs a description that may read.
    Shared,
    /// It needs a description that may write.
    Exclusive,
}

pub struct Found {
    pub bytes: Range<u64>,
    /// It is a lock of `F_SETLK` or `lockf`, which placemap never takes.
    pub is_classic: bool,
    pub kind: Kind,
}

/// Gives `None` if another description is in the way.
fn call(
    number: RawFd,
    is_anchored: bool,
    command: i32,
    kind: Option<Kind>,
    bytes: &Range<u64>,
) -> Result<Option<libc::flock>> {
    // SAFETY: the structure holds only numbers.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = match kind {
        None => libc::F_UNLCK,
        Some(Kind::Shared) => libc::F_RDLCK,
        Some(Kind::Exclusive) => libc::F_WRLCK,
    } as i16;
    lock.l_whence = if is_anchored { libc::SEEK_CUR } else { libc::SEEK_SET } as i16;
    lock.l_start = bytes.start as i64 - if is_anchored { ANCHOR as i64 } else { 0 };
    lock.l_len = if bytes.end == END { 0 } else { (bytes.end - bytes.start) as i64 };
    // SAFETY: the commands take this structure.
    if unsafe { libc::fcntl(number, command, &raw mut lock) } == 0 {
        return Ok(Some(lock));
    }
    match std::io::Error::last_os_error() {
        error if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => Ok(None),
        error => Err(io_error(error)),
    }
}

/// Replaces whatever the description has on those bytes. Gives `false` if another is in the way.
pub fn set(fd: BorrowedFd, kind: Option<Kind>, bytes: &Range<u64>) -> Result<bool> {
    Ok(bytes.is_empty() || call(fd.as_raw_fd(), false, libc::F_OFD_SETLK, kind, bytes)?.is_some())
}

/// One of the locks that would refuse a lock of that kind. A file that takes no locks has none.
pub fn in_the_way(fd: BorrowedFd, kind: Kind, bytes: &Range<u64>) -> Option<Found> {
    if bytes.is_empty() {
        return None;
    }
    let lock = call(fd.as_raw_fd(), false, libc::F_OFD_GETLK, Some(kind), bytes).ok()??;
    let start = lock.l_start as u64;
    let end = if lock.l_len == 0 { END } else { start + lock.l_len as u64 };
    let kind = if i32::from(lock.l_type) == libc::F_RDLCK { Kind::Shared } else { Kind::Exclusive };
    let found = Found { bytes: start..end, is_classic: lock.l_pid != -1, kind };
    (i32::from(lock.l_type) != libc::F_UNLCK).then_some(found)
}

/// One of the locks that other descriptions have on those bytes.
pub fn any(fd: BorrowedFd, bytes: &Range<u64>) -> Option<Found> {
    in_the_way(fd, Kind::Exclusive, bytes)
}

/// Tells whether the file system allows it. Nobody else may use the description's position.
pub fn anchor(fd: BorrowedFd) -> bool {
    rustix::fs::seek(fd, rustix::fs::SeekFrom::Start(ANCHOR)) == Ok(ANCHOR)
}

fn call_anchored(
    number: RawFd,
    command: i32,
    kind: Option<Kind>,
    bytes: &Range<u64>,
) -> Option<Option<libc::flock>> {
    (!bytes.is_empty() && bytes.end <= NEAR)
        .then(|| call(number, true, command, kind, bytes).ok())?
}

/// Like [`set`]. It does nothing and gives `None` unless the number stands for an anchored description.
pub fn set_if_anchored(number: RawFd, kind: Option<Kind>, bytes: &Range<u64>) -> Option<bool> {
    call_anchored(number, libc::F_OFD_SETLK, kind, bytes).map(|lock| lock.is_some())
}

/// Whether the number stands for an anchored description, and no other has locked any of the bytes.
pub fn is_anchored_and_free(number: RawFd, bytes: &Range<u64>) -> bool {
    let found = call_anchored(number, libc::F_OFD_GETLK, Some(Kind::Exclusive), bytes).flatten();
    found.is_some_and(|lock| i32::from(lock.l_type) == libc::F_UNLCK)
}

/// Two that have locked together may each see the other. Both step back, and this parts them. The
/// pause grows with the time that a call has taken, so that a crowd thins out.
pub fn pause_at_random(taken: Duration) {
    let longest = taken.clamp(Duration::from_micros(500), Duration::from_millis(100));
    let nanoseconds = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().subsec_nanos();
    std::thread::sleep(longest * (nanoseconds % 499) / 499);
}
