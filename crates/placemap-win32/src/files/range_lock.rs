//! Locks on ranges of a file. They are locks of an open file description, so other processes see
//! them, and they go with their holder.

use crate::abi::error::{fail, io_error, require};
use crate::abi::headroom;
use crate::objects::open_file::OpenFile;
use placemap::{Result, os::Descriptor};
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::PoisonError;
use std::time::Duration;
use windows_sys::Win32::Foundation::{ERROR_LOCK_VIOLATION, ERROR_NOT_LOCKED};

fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

/// Gives `None` if another description is in the way. An empty range needs nothing of the kernel.
fn call(
    fd: BorrowedFd,
    command: i32,
    kind: i32,
    range: &Range<u64>,
) -> Result<Option<libc::flock>> {
    let (start, end) = (range.start.min(i64::MAX as u64 - 1), range.end.min(i64::MAX as u64));
    // SAFETY: the structure holds only numbers.
    let mut lock = libc::flock {
        l_type: kind as i16,
        l_start: start as i64,
        l_len: (end - start) as i64,
        ..unsafe { std::mem::zeroed() }
    };
    // SAFETY: the commands take this structure.
    if range.is_empty() || unsafe { libc::fcntl(fd.as_raw_fd(), command, &raw mut lock) } == 0 {
        return Ok(Some(lock));
    }
    match std::io::Error::last_os_error() {
        error if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => Ok(None),
        error => Err(io_error(error)),
    }
}

fn locker(file: &OpenFile) -> Result<BorrowedFd<'_>> {
    if let Some(locker) = file.locker.get() {
        return locker.get();
    }
    // Linux wants write access for an exclusive lock, which Windows does not.
    let path = format!("/proc/thread-self/fd/{}", file.fd()?.as_raw_fd());
    let open = |write| std::fs::File::options().read(true).write(write).open(&path);
    let own = Descriptor::open(|| open(true).or_else(|_| open(false)).map(Into::into))
        .or_else(|_| Descriptor::duplicate(file.fd()?))?;
    file.locker.get_or_init(|| own).get()
}

/// Tells the kernel the strongest of `locks` for each part of `range`.
fn apply(file: &OpenFile, locks: &[(Range<u64>, bool)], range: &Range<u64>) -> Result<bool> {
    let ends = locks.iter().flat_map(|(held, _)| [held.start, held.end]);
    let mut part = range.start..range.start;
    while part.end < range.end {
        part = part.end..ends.clone().filter(|&end| end > part.end).fold(range.end, u64::min);
        let strongest =
            locks.iter().filter(|(held, _)| overlap(held, &part)).map(|lock| lock.1).max();
        let kind =
            strongest.map_or(
                libc::F_UNLCK,
                |exclusive| if exclusive { libc::F_WRLCK } else { libc::F_RDLCK },
            );
        if call(locker(file)?, libc::F_OFD_SETLK, kind, &part)?.is_none() {
            return Ok(false);
        }
    }
    Ok(true)
}

fn try_lock(file: &OpenFile, range: &Range<u64>, exclusive: bool) -> Result<bool> {
    let mut locks = file.locks.lock().unwrap_or_else(PoisonError::into_inner);
    // An exclusive lock excludes those of its own handle too.
    if exclusive && locks.iter().any(|(held, _)| overlap(held, range)) {
        return Ok(false);
    }
    headroom::for_units(4 * locks.len())?;
    locks.push((range.clone(), exclusive));
    let taken = apply(file, &locks, range);
    if taken != Ok(true) {
        locks.pop();
        apply(file, &locks, range)?;
    }
    taken
}

pub fn lock(file: &OpenFile, range: Range<u64>, exclusive: bool, wait: bool) -> Result<()> {
    // The kernel's own wait would not see the locks of this handle.
    let mut nap = Duration::from_micros(50);
    while !try_lock(file, &range, exclusive)? {
        require(wait, ERROR_LOCK_VIOLATION)?;
        std::thread::sleep(nap);
        nap = (2 * nap).min(Duration::from_millis(5));
    }
    Ok(())
}

/// Removes one lock of exactly that range: an exclusive one first.
pub fn unlock(file: &OpenFile, range: Range<u64>) -> Result<()> {
    let mut locks = file.locks.lock().unwrap_or_else(PoisonError::into_inner);
    let Some(index) = (0..locks.len())
        .filter(|&index| locks[index].0 == range)
        .max_by_key(|&index| locks[index].1)
    else {
        return fail(ERROR_NOT_LOCKED);
    };
    locks.swap_remove(index);
    apply(file, &locks, &range).map(drop)
}

/// Windows holds reads and writes to the locks. A shared one keeps its own handle from writing too.
pub fn admit(file: &OpenFile, range: Range<u64>, reading: bool) -> Result<()> {
    let fd = file.locker.get().map_or_else(|| file.fd(), Descriptor::get)?;
    let found =
        call(fd, libc::F_OFD_GETLK, if reading { libc::F_RDLCK } else { libc::F_WRLCK }, &range)
            .ok()
            .flatten();
    // Classic `fcntl` locks, which have a process id, stay advisory.
    require(
        found.is_none_or(|lock| i32::from(lock.l_type) == libc::F_UNLCK || lock.l_pid != -1),
        ERROR_LOCK_VIOLATION,
    )?;
    let is_shared = || {
        file.locks
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .iter()
            .any(|(held, exclusive)| !exclusive && overlap(held, &range))
    };
    require(reading || file.locker.get().is_none() || !is_shared(), ERROR_LOCK_VIOLATION)
}
