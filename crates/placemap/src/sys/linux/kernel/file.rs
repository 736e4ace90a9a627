//! Files: their identity, their length and their locks.

use super::lock_list;
use super::proc::{self, ShortPath};
use super::signals::uninterrupted;
use super::syscall::{abi, fcntl, os_error};
use crate::model::{Error, ErrorKind, Result};
use rustix::fd::{AsRawFd, BorrowedFd};
use rustix::fs::{FallocateFlags, OFlags, Stat};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use std::{ops::Range, os::unix::fs::MetadataExt};

/// A file's device and inode.
pub type Identity = (u64, u64);

pub fn identity_of(stat: &Stat) -> Identity {
    (stat.st_dev, stat.st_ino)
}

/// An offset below 2^62 that stands for the file, for locks on its folder. Those of two uses meet
/// only by chance.
pub fn scattered((device, inode): Identity) -> i64 {
    const SCATTER: u64 = 0x9E37_79B9_7F4A_7C15;
    ((inode ^ device.wrapping_mul(SCATTER)).wrapping_mul(SCATTER) >> 2) as i64
}

pub fn stat(fd: BorrowedFd) -> Result<Stat> {
    rustix::fs::fstat(fd).map_err(os_error)
}

pub fn identity(fd: BorrowedFd) -> Result<Identity> {
    Ok(identity_of(&stat(fd)?))
}

/// Whether `fd` stands for the file that had that identity. Overlayfs may change a file's when it
/// copies it up, but `/proc` goes on showing the first inode number.
#[inline]
pub fn is_file(fd: BorrowedFd, expected: Identity) -> Result<bool> {
    Ok(identity(fd)? == expected || was_on_overlay(fd, expected))
}

#[cold]
fn was_on_overlay(fd: BorrowedFd, (_, inode): Identity) -> bool {
    let info = ShortPath::new(format_args!("/proc/thread-self/fdinfo/{}", fd.as_raw_fd()));
    rustix::fs::fstatfs(fd).is_ok_and(|it| it.f_type as u32 == abi::OVERLAYFS_SUPER_MAGIC)
        && proc::labelled_number(info.get(), b"ino:") == Some(inode as usize)
}

pub fn live_identity(_: &std::fs::File, metadata: &std::fs::Metadata) -> Result<[u64; 2]> {
    Ok([metadata.dev(), metadata.ino()])
}

pub fn is_writable(fd: BorrowedFd) -> Result<bool> {
    Ok(rustix::fs::fcntl_getfl(fd).map_err(os_error)? & OFlags::ACCMODE == OFlags::RDWR)
}

/// The size of its pages, if the file is on hugetlbfs. The kernel rounds a mapping up to that.
pub fn huge_page_size(fd: BorrowedFd, block_size: usize) -> Result<Option<usize>> {
    // There the block is the page, so other files need no second look.
    if block_size <= super::machine::page_size() {
        return Ok(None);
    }
    let kind = rustix::fs::fstatfs(fd).map_err(os_error)?.f_type;
    Ok((kind as u32 == abi::HUGETLBFS_MAGIC).then_some(block_size))
}

/// The length of a mapping that the file accepts only if it accepts any longer one. A device has
/// none, and nor has a file whose huge pages are still to come from the pool.
pub fn telling_len(fd: BorrowedFd, is_shared: bool) -> Option<usize> {
    let status = rustix::fs::fstat(fd).ok()?;
    if !rustix::fs::FileType::from_raw_mode(status.st_mode).is_file() {
        return None;
    }
    match huge_page_size(fd, status.st_blksize as usize).ok()? {
        Some(size) => (is_shared && status.st_blocks * 512 >= status.st_size).then_some(size),
        None => Some(super::machine::page_size()),
    }
}

pub fn size_limit() -> u64 {
    getrlimit(Resource::Fsize).current.unwrap_or(i64::MAX as u64)
}

/// Beyond the limit the kernel would not just fail, but end the process with `SIGXFSZ`.
pub fn check_size(len: u64) -> Result<()> {
    match size_limit() {
        limit if len > limit => Err(Error::from(ErrorKind::DiskFull).beyond(len, limit)),
        _ => Ok(()),
    }
}

pub fn write_all_at(fd: BorrowedFd, mut bytes: &[u8], mut offset: u64) -> Result<()> {
    check_size(offset + bytes.len() as u64)?;
    while !bytes.is_empty() {
        let done = uninterrupted(|| rustix::io::pwrite(fd, bytes, offset)).map_err(os_error)?;
        (bytes, offset) = (&bytes[done..], offset + done as u64);
    }
    Ok(())
}

pub fn allocate(fd: BorrowedFd, flags: FallocateFlags, offset: u64, len: u64) -> Result<(), Errno> {
    uninterrupted(|| rustix::fs::fallocate(fd, flags, offset, len))
}

/// Without this, a hopeless request fills the disk for a moment before it fails.
fn check_room(fd: BorrowedFd, more: u64) -> Result<()> {
    let disk = rustix::fs::fstatvfs(fd).map_err(os_error)?;
    let blocks = if rustix::process::geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
    let free = blocks.saturating_mul(disk.f_frsize);
    if disk.f_blocks != 0 && more > free.saturating_add(disk.f_frsize) {
        return Err(Error::from(ErrorKind::DiskFull).beyond(more, free));
    }
    Ok(())
}

/// Takes disk space for the bytes from the file's end to `len`, if the file system can. A failure
/// takes none, unless somebody is writing the file. Nothing else of this process may lengthen the file meanwhile.
pub fn allot(fd: BorrowedFd, len: u64) -> Result<()> {
    let before = stat(fd)?;
    let (old, taken) = (before.st_size as u64, before.st_blocks as u64 * 512);
    if old >= len {
        return Ok(());
    }
    // The program may have taken some of the space ahead.
    check_size(len).and_then(|()| check_room(fd, len.saturating_sub(old.max(taken))))?;
    match allocate(fd, FallocateFlags::KEEP_SIZE, old, len - old) {
        Ok(()) | Err(Errno::OPNOTSUPP) => Ok(()),
        Err(errno) => {
            // If this fails too, the blocks go with the file.
            _ = free_beyond_end(fd, &before);
            Err(os_error(errno))
        }
    }
}

/// Frees the blocks that a failed call has left. Only a cut does that, and no cut can depend on the
/// size. So it leaves them to anybody who is seen to write the file.
#[cold]
fn free_beyond_end(fd: BorrowedFd, before: &Stat) -> Result<(), Errno> {
    if rustix::fs::fstat(fd)?.st_blocks <= before.st_blocks {
        return Ok(());
    }
    // A writer that the call has held up goes on now.
    std::thread::sleep(std::time::Duration::from_millis(20));
    let (size, taken) = (before.st_size as u64, before.st_blocks as u64 * 512);
    if rustix::fs::fstat(fd)?.st_size != before.st_size {
        return Ok(());
    }
    rustix::fs::ftruncate(fd, size)?;
    match taken.saturating_sub(rustix::fs::fstat(fd)?.st_blocks as u64 * 512) {
        0 => Ok(()),
        ahead => allocate(fd, FallocateFlags::KEEP_SIZE, size, ahead),
    }
}

/// Lengthens a file of `old` bytes to at least `len`, with disk space for the new bytes. Nothing else
/// of this process may lengthen it meanwhile.
pub fn grow(fd: BorrowedFd, old: u64, len: u64) -> Result<()> {
    // Space first, length second: running out of space then leaves the length as it was.
    allot(fd, len)?;
    match allocate(fd, FallocateFlags::empty(), old, len - old) {
        // Another process may have grown it further, and must not be cut short.
        Err(Errno::OPNOTSUPP) if stat(fd)?.st_size as u64 >= len => Ok(()),
        Err(Errno::OPNOTSUPP) => rustix::fs::ftruncate(fd, len),
        other => other,
    }
    .map_err(os_error)
}

fn lock_call(
    file: BorrowedFd,
    command: u32,
    kind: u32,
    start: i64,
    len: i64,
) -> Result<abi::flock, Errno> {
    let mut lock =
        abi::flock { l_type: kind as i16, l_whence: 0, l_start: start, l_len: len, l_pid: 0 };
    // SAFETY: both commands take a `flock`, and this one outlives the call.
    unsafe { fcntl(file, command, (&raw mut lock).expose_provenance()) }?;
    Ok(lock)
}

/// Locks `len` bytes, or with 0 all from `start` on, for this open file description.
/// Gives `false` if another description is in the way.
pub fn try_lock(file: BorrowedFd, exclusive: bool, start: i64, len: i64) -> Result<bool> {
    let kind = if exclusive { abi::F_WRLCK } else { abi::F_RDLCK };
    match lock_call(file, abi::F_OFD_SETLK, kind, start, len) {
        Ok(_) => Ok(true),
        Err(Errno::AGAIN | Errno::ACCESS) => Ok(false),
        Err(errno) => Err(os_error(errno)),
    }
}

/// Drops the description's locks before it is closed, since a child that another thread is just
/// starting shares it.
pub fn unlock(file: BorrowedFd) {
    unlock_range(file, 0, 0);
}

pub fn unlock_range(file: BorrowedFd, start: i64, len: i64) {
    // If this fails, the lock goes with the last descriptor.
    _ = lock_call(file, abi::F_OFD_SETLK, abi::F_UNLCK, start, len);
}

/// The start of some lock that another description has in the range.
pub fn find_lock(file: BorrowedFd, start: i64, len: i64) -> Result<Option<i64>> {
    let lock = lock_call(file, abi::F_OFD_GETLK, abi::F_WRLCK, start, len).map_err(os_error)?;
    Ok((lock.l_type != abi::F_UNLCK as i16).then_some(lock.l_start))
}

/// Up to `most` single bytes in the range that other descriptions have locked. The kernel's first is
/// first. It also tells whether a longer lock hides a part of the range.
pub fn locked_bytes(file: BorrowedFd, range: Range<i64>, most: usize) -> Result<(Vec<i64>, bool)> {
    let (mut left, mut found, mut is_hidden) = (vec![range], Vec::new(), false);
    while let Some(range) = left.pop().filter(|_| found.len() < most) {
        if range.is_empty() {
            continue;
        }
        let len = range.end - range.start;
        let lock =
            lock_call(file, abi::F_OFD_GETLK, abi::F_WRLCK, range.start, len).map_err(os_error)?;
        if lock.l_type == abi::F_UNLCK as i16 {
            continue;
        }
        if lock.l_len == 1 {
            found.push(lock.l_start);
            left.extend([range.start..lock.l_start, lock.l_start + 1..range.end]);
        } else {
            is_hidden = true;
        }
    }
    Ok((found, is_hidden))
}

/// Whether closing a descriptor of the file may release a classic `fcntl` lock.
pub fn is_locked_by_this_process(file: BorrowedFd, (_, inode): Identity) -> bool {
    let found = lock_call(file, abi::F_OFD_GETLK, abi::F_WRLCK, 0, 0).ok();
    let Some(lock) = found.filter(|lock| lock.l_type != abi::F_UNLCK as i16) else { return false };
    let pid = rustix::process::getpid().as_raw_pid();
    // The kernel reports one lock only, which may hide ours.
    lock.l_pid == pid || lock_list::has_own(file, inode) != Ok(false)
}

/// Whether nobody can change or shrink the file, ever again.
pub fn is_sealed(file: &std::fs::File) -> bool {
    use rustix::fs::SealFlags;
    rustix::fs::fcntl_get_seals(file)
        .is_ok_and(|seals| seals.contains(SealFlags::WRITE | SealFlags::SHRINK))
}
