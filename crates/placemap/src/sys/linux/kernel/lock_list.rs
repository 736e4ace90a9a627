//! The lines of `/proc/locks`.

use super::machine::uptime;
use super::proc::{self, ShortPath};
use super::syscall::os_error;
use crate::model::{Error, ErrorKind, Result};
use rustix::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use rustix::fs::{AtFlags, CWD, RawDir, StatxFlags};
use std::{ffi::CStr, mem::MaybeUninit, time::Duration};

pub const PATH: &CStr = c"/proc/locks";
/// For how long a call reads the list, which any user can make long.
pub const PATIENCE: Duration = Duration::from_millis(500);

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

/// Offers each lock to `visit`, until that answers. It gives `Unsupported` if the list is hidden, as
/// from a hardened service, or too long.
pub fn find<T>(mut visit: impl FnMut(ListedLock) -> Option<T>) -> Result<Option<T>> {
    const TOO_LONG: Error = Error::new(ErrorKind::Unsupported, "/proc/locks is too long to read");
    let deadline = uptime() + PATIENCE;
    let found = proc::find_in_lines(proc::open(PATH)?.as_fd(), |line| {
        let answer = ListedLock::parse(line).and_then(&mut visit);
        answer.map(Ok).or_else(|| (uptime() >= deadline).then_some(Err(TOO_LONG)))
    });
    found?.transpose()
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
    let own =
        |lock: ListedLock| (lock.classic_owner == Some(pid) && lock.file.1 == inode).then_some(());
    match find(own) {
        Err(error) if error.kind() == ErrorKind::Unsupported => {}
        other => return other.map(|found| found.is_some()),
    }
    // Each descriptor shows the locks that were taken by it.
    let is_in = |path: &CStr| -> Result<bool> {
        let own = |line: &[u8]| own(ListedLock::parse(line.strip_prefix(b"lock:")?)?);
        Ok(proc::find_in_lines(proc::open(path)?.as_fd(), own)?.is_some())
    };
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
        match is_in(path.get()) {
            // Another thread may have closed it.
            Err(error) if error.kind() == ErrorKind::Unsupported => {}
            Ok(false) => {}
            other => return other,
        }
    }
    Ok(false)
}
