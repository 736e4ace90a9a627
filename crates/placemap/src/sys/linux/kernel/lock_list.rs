//! The lines of `/proc/locks`.

use super::proc::{self, ShortPath};
use super::syscall::os_error;
use crate::model::{ErrorKind, Result};
use rustix::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use rustix::fs::{AtFlags, CWD, RawDir, StatxFlags};
use std::{ffi::CStr, mem::MaybeUninit};

pub const PATH: &CStr = c"/proc/locks";

/// A lock that is held.
pub struct ListedLock {
    /// The process that has it, if it is a classic `fcntl` lock.
    pub classic_owner: Option<usize>,
    /// Its device and inode.
    pub file: (u64, u64),
    /// Its offset, if it is a description's lock on one byte.
    pub only_byte: Option<i64>,
}

impl ListedLock {
    /// Gives `None` for a lock that is waited for.
    pub fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ').filter(|field| !field.is_empty());
        let (kind, owner, place) = (fields.nth(1)?, fields.nth(2)?, fields.next()?);
        let (start, end) = (fields.next()?, fields.next()?);
        let mut numbers = place.split(|&byte| byte == b':');
        let mut number = |radix| proc::parse(numbers.next()?, radix);
        let device = rustix::fs::makedev(number(16)? as u32, number(16)? as u32);
        let is_one_byte = kind == b"OFDLCK" && start == end;
        Some(Self {
            classic_owner: proc::parse(owner, 10).filter(|_| kind == b"POSIX"),
            file: (device, number(10)? as u64),
            only_byte: proc::parse(start, 10).filter(|_| is_one_byte).map(|offset| offset as i64),
        })
    }
}

/// The inode of whatever has that number now. It asks no server, which might not answer.
fn inode_at(number: RawFd) -> Option<u64> {
    // SAFETY: the number is not negative, and the call only reports on it, open or not.
    let fd = unsafe { BorrowedFd::borrow_raw(number) };
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    rustix::fs::statx(fd, c"", flags, StatxFlags::INO).ok().map(|found| found.stx_ino)
}

/// Whether this process has a classic `fcntl` lock on the file, which the kernel lists by `inode`.
pub fn has_own(file: BorrowedFd, inode: u64) -> Result<bool> {
    let pid = rustix::process::getpid().as_raw_pid() as usize;
    let is_it = |lock: &ListedLock| lock.classic_owner == Some(pid) && lock.file.1 == inode;
    let is_in = |path: &CStr, label: &[u8]| -> Result<bool> {
        let own = |line: &[u8]| ListedLock::parse(line.strip_prefix(label)?).filter(is_it);
        Ok(proc::find_in_lines(proc::open(path)?.as_fd(), own)?.is_some())
    };
    match is_in(PATH, b"") {
        Err(error) if error.kind() == ErrorKind::Unsupported => {}
        other => return other,
    }
    // A hardened service has no such list. Each descriptor shows the locks that were taken by it.
    let folder = proc::open_folder(CWD, c"/proc/thread-self/fdinfo").map_err(os_error)?;
    let mut buffer = [MaybeUninit::uninit(); 512];
    let mut entries = RawDir::new(folder, &mut buffer);
    let wanted = inode_at(file.as_raw_fd());
    while let Some(entry) = entries.next().transpose().map_err(os_error)? {
        let Some(number) = proc::parse(entry.file_name().to_bytes(), 10) else { continue };
        // That is much quicker than reading.
        if wanted.zip(inode_at(number as RawFd)).is_some_and(|(wanted, found)| wanted != found) {
            continue;
        }
        let path = ShortPath::new(format_args!("/proc/thread-self/fdinfo/{number}"));
        match is_in(path.get(), b"lock:") {
            // Another thread may have closed it.
            Err(error) if error.kind() == ErrorKind::Unsupported => {}
            Ok(false) => {}
            other => return other,
        }
    }
    Ok(false)
}
