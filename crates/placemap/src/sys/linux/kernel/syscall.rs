//! The system calls that rustix lacks, and what an `errno` means to Windows.

use crate::model::{Error, ErrorKind};
use rustix::fd::{AsRawFd, BorrowedFd};
use rustix::io::Errno;
use std::ffi::c_void;

pub use linux_raw_sys::general as abi;

pub fn pointer(address: usize) -> *mut c_void {
    std::ptr::with_exposed_provenance_mut(address)
}

/// Runs a function of the C library that fails with -1. It leaves `errno` alone, as `malloc` and
/// signal handlers must.
#[inline]
pub fn through_libc(call: impl FnOnce() -> isize) -> Result<usize, Errno> {
    // SAFETY: `errno` is this thread's own, and lives as long as it.
    unsafe {
        let errno = libc::__errno_location();
        let before = *errno;
        let result = call();
        let failure = errno.replace(before);
        if result == -1 { Err(Errno::from_raw_os_error(failure)) } else { Ok(result as usize) }
    }
}

/// # Safety
/// The arguments are valid for the call.
#[inline]
pub unsafe fn syscall(number: u32, [a, b, c, d, e, f]: [usize; 6]) -> Result<usize, Errno> {
    // SAFETY: the caller has matched the arguments to the number.
    through_libc(|| unsafe { libc::syscall(number.into(), a, b, c, d, e, f) } as isize)
}

/// # Safety
/// `argument` is the structure that `request` takes, and its pointers are valid.
pub unsafe fn ioctl<T>(fd: BorrowedFd, request: u32, argument: &mut T) -> Result<usize, Errno> {
    let argument = std::ptr::from_mut(argument).expose_provenance();
    // SAFETY: the caller has matched the structure to the request, and it is borrowed.
    unsafe {
        syscall(abi::__NR_ioctl, [fd.as_raw_fd() as usize, request as usize, argument, 0, 0, 0])
    }
}

/// # Safety
/// `argument` is what `command` takes: a plain number, or the address of a live structure.
#[inline]
pub unsafe fn fcntl(fd: BorrowedFd, command: u32, argument: usize) -> Result<usize, Errno> {
    // SAFETY: the caller has matched the argument to the command.
    unsafe {
        syscall(abi::__NR_fcntl, [fd.as_raw_fd() as usize, command as usize, argument, 0, 0, 0])
    }
}

/// The Win32 meaning of an error from a call on files or descriptors.
#[cold]
pub fn os_error(errno: Errno) -> Error {
    let kind = match errno {
        Errno::ACCESS | Errno::PERM | Errno::ROFS | Errno::TXTBSY => ErrorKind::AccessDenied,
        Errno::MFILE | Errno::NFILE => ErrorKind::DescriptorLimit,
        Errno::NOSPC | Errno::DQUOT | Errno::FBIG => ErrorKind::DiskFull,
        Errno::NOMEM => ErrorKind::CommitLimit,
        Errno::NOSYS | Errno::OPNOTSUPP => ErrorKind::Unsupported,
        Errno::BADF => ErrorKind::InvalidHandle,
        Errno::INVAL | Errno::OVERFLOW => ErrorKind::InvalidParameter,
        Errno::IO => ErrorKind::InPage,
        _ => ErrorKind::Other,
    };
    Error::from(kind).with_os_error(errno.raw_os_error())
}

/// [`os_error`] for a plain number.
pub fn error_of_code(code: i32) -> Error {
    match code {
        1..4096 => os_error(Errno::from_raw_os_error(code)),
        _ => ErrorKind::Other.into(),
    }
}
