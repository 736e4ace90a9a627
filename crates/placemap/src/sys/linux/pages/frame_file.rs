//! The memory of physical frames: frames from `FIRST` on are the pages of one memfd, in order.
//! Callers hold the frames' lock.

use super::notes::PAGE_BITS;
use crate::model::{Error, ErrorKind, Result};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::descriptor::number;
use crate::sys::linux::kernel::{file, machine::page_size, syscall::os_error};
use crate::sys::linux::ledger::sparse::{self, Sparse};
use rustix::fd::{AsFd, BorrowedFd};
use rustix::fs::{FallocateFlags, MemfdFlags};
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// The descriptor as a word, or 0.
static FILE: AtomicU64 = AtomicU64::new(0);
/// Lower numbers belong to a file that has gone: the parent's, or one that the program closed.
static FIRST: AtomicUsize = AtomicUsize::new(1);
/// The lowest number that has never been used. Frame 0 means none.
static NEXT: AtomicUsize = AtomicUsize::new(1);
/// 1 for each lower number that is free.
static FREE: Sparse = Sparse::new(PAGE_BITS);

/// The file, and the offset of `frame` in it.
pub fn find(frame: usize) -> Result<(BorrowedFd<'static>, u64)> {
    let gone =
        Error::new(ErrorKind::InvalidHandle, "the program has closed the descriptor of the frames");
    let index =
        frame.checked_sub(FIRST.load(Relaxed)).filter(|_| FILE.load(Relaxed) != 0).ok_or(gone)?;
    // SAFETY: the word came from a descriptor, and only a forked child drops that.
    let kept = ManuallyDrop::new(unsafe { Descriptor::from_word(FILE.load(Relaxed)) });
    kept.get()?;
    // SAFETY: the number was just checked, and this process never closes it.
    Ok((unsafe { BorrowedFd::borrow_raw(kept.number() as i32) }, (index * page_size()) as u64))
}

/// Makes a file if there is none. Its frames get numbers that no earlier frame had.
pub fn open() -> Result<()> {
    match find(FIRST.load(Relaxed)) {
        Err(error) if error.kind() == ErrorKind::InvalidHandle => {}
        other => return other.map(drop),
    }
    let fd = number::open(|| rustix::fs::memfd_create(c"placemap-frames", MemfdFlags::CLOEXEC))
        .map_err(os_error)?;
    let identity = file::identity(fd.as_fd())?;
    FILE.store(ManuallyDrop::new(Descriptor::own(fd, Role::Private, identity)?).to_word(), Relaxed);
    FIRST.store(NEXT.load(Relaxed), Relaxed);
    FREE.clear(|| 0..usize::MAX);
    Ok(())
}

/// Gives RAM to at most `most` adjacent frames, the lowest that are free.
pub fn take(most: usize) -> Result<Range<usize>> {
    let next = NEXT.load(Relaxed);
    let start = FREE.take_next(&mut (0..next)).map_or(next, |found| found.0);
    let reused = (start..next).take(most).take_while(|&frame| FREE.get(frame) != 0).count();
    let (fd, offset) = find(start)?;
    // Beyond this limit the kernel would end the process.
    let room = (file::size_limit().saturating_sub(offset) / page_size() as u64) as usize;
    let frames = start..start + (if start + reused == next { most } else { reused }).min(room);
    if frames.is_empty() {
        return Err(Error::new(
            ErrorKind::CommitLimit,
            "RLIMIT_FSIZE allows no more frames; free some or raise it",
        ));
    }
    sparse::prepare_for(frames.clone())?;
    file::allocate(fd, FallocateFlags::empty(), offset, (frames.len() * page_size()) as u64)
        .map_err(os_error)?;
    FREE.clear(|| frames.clone());
    NEXT.fetch_max(frames.end, Relaxed);
    Ok(frames)
}

/// Frees the RAM of the frames, and their numbers. If it fails, the numbers are never used again.
pub fn give(frames: Range<usize>) -> Result<()> {
    let (fd, offset) = match find(frames.start) {
        Err(error) if error.kind() == ErrorKind::InvalidHandle => return Ok(()),
        other => other?,
    };
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    file::allocate(fd, flags, offset, (frames.len() * page_size()) as u64).map_err(os_error)?;
    frames.filter(|_| sparse::prepare().is_ok()).for_each(|frame| FREE.set(frame, 1));
    Ok(())
}
