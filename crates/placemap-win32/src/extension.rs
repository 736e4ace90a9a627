//! Descriptors of sections and files, for `placemap.h`.

use crate::error::{fail, require};
use crate::handle::{self, Handle, Object};
use placemap::{Result, Section, os::internal::os_error};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use windows_sys::Win32::Foundation::ERROR_INVALID_HANDLE;

/// The descriptor stays the handle's.
pub fn descriptor(handle: Handle) -> Result<i32> {
    match handle::get(handle)? {
        Object::Section(section) => Ok(section.as_fd().as_raw_fd()),
        Object::File(file, _) => Ok(file.as_raw_fd()),
        _ => fail(ERROR_INVALID_HANDLE),
    }
}

/// The descriptor stays the caller's.
pub fn section(fd: i32) -> Result<Section> {
    require(fd >= 0, ERROR_INVALID_HANDLE)?;
    // SAFETY: the number is not negative, and the kernel checks that it is open.
    let own = rustix::io::fcntl_dupfd_cloexec(unsafe { BorrowedFd::borrow_raw(fd) }, 0);
    Section::try_from(own.map_err(os_error)?)
}
