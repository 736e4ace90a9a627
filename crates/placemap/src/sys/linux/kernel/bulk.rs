//! Copying much memory between processes. Each call gives the bytes moved, and stops at a fault.

use super::descriptor::number;
use super::syscall::pointer;
use crate::model::Span;
use rustix::fd::{AsRawFd, BorrowedFd, OwnedFd};
use rustix::pipe::{PipeFlags, fcntl_setpipe_size, pipe_with};

fn vector(span: Span) -> libc::iovec {
    libc::iovec { iov_base: pointer(span.start), iov_len: span.len() }
}

/// # Safety
/// The side that is written is its owner's to change, and not borrowed.
pub unsafe fn copy(pid: i32, local: Span, remote: usize, write: bool) -> usize {
    let (call, remote) = (
        if write { libc::SYS_process_vm_writev } else { libc::SYS_process_vm_readv },
        vector(Span::at(remote, local.len())),
    );
    // SAFETY: the kernel checks both ranges.
    unsafe { libc::syscall(call, pid, &vector(local), 1_usize, &remote, 1_usize, 0_usize) }.max(0)
        as usize
}

/// The two ends of a pipe that never blocks, if the kernel grants a large one.
pub fn pipe() -> Option<[OwnedFd; 2]> {
    let (read, write) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK).ok()?;
    fcntl_setpipe_size(&write, 1 << 20).ok()?;
    let lift = |fd: OwnedFd| {
        if fd.as_raw_fd() > 2 {
            Some(fd)
        } else {
            number::duplicate(rustix::fd::AsFd::as_fd(&fd)).ok()
        }
    };
    Some([lift(read)?, lift(write)?])
}

/// The pipe refers to the pages themselves, so they are copied only once.
pub fn pour(pipe: BorrowedFd, source: Span) -> usize {
    // SAFETY: the kernel checks the range. The caller gives the end for writing, so it only reads.
    unsafe {
        libc::syscall(
            libc::SYS_vmsplice,
            pipe.as_raw_fd(),
            &vector(source),
            1_usize,
            libc::SPLICE_F_NONBLOCK,
        )
    }
    .max(0) as usize
}

/// # Safety
/// The destination is its owner's to change, and not borrowed.
pub unsafe fn drain(pipe: BorrowedFd, destination: Span) -> usize {
    // SAFETY: the kernel checks the range.
    unsafe { libc::read(pipe.as_raw_fd(), pointer(destination.start), destination.len()) }.max(0)
        as usize
}
