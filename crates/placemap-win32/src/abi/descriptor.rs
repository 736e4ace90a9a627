//! Opening the descriptors that the library keeps.

use placemap::os::Descriptor;
use rustix::fs::{Mode, OFlags};
use std::{io, os::fd::BorrowedFd, path::Path};

/// `openat`, which the soft `RLIMIT_NOFILE` does not bound.
pub fn open_at(folder: BorrowedFd, path: &Path, how: OFlags, mode: Mode) -> io::Result<Descriptor> {
    rustix::path::Arg::into_with_c_str(path, |path| {
        // SAFETY: with a terminated path, the closure makes one system call.
        Ok(unsafe { Descriptor::open_aside(|| Ok(rustix::fs::openat(folder, path, how, mode)?)) })
    })?
}

/// Opens a file that exists.
pub fn open(path: &Path, how: OFlags) -> io::Result<Descriptor> {
    open_at(rustix::fs::CWD, path, how, Mode::empty())
}
