//! Windows' rules for a file that several processes use, built on the kernel's locks. Those go with
//! a killed holder.
//!
//! For ranges, a [`holder::Holder`] has the locks of one handle. [`marks`] and [`wishes`] tell other
//! processes what the kernel's locks cannot, and [`queue`] uses them to let no waiter starve.
//! [`sharing`] has the sharing modes, and [`doom`] and [`surety`] the files that are deleted on close.

pub mod borrowed;
pub mod byte_lock;
pub mod doom;
pub mod holder;
mod lease;
pub mod marks;
pub mod queue;
pub mod sharing;
pub mod surety;
mod wishes;

use crate::abi::descriptor;
use crate::abi::error::io_error;
use placemap::{Result, os::Descriptor};
use rustix::fs::OFlags;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::Path;

pub type Identity = (u64, u64);

pub fn identity(stat: &rustix::fs::Stat) -> Identity {
    (stat.st_dev, stat.st_ino)
}

const SCATTER: u64 = 0x9E37_79B9_7F4A_7C15;

/// A hash that is the same in every process and release.
fn scatter(numbers: impl IntoIterator<Item = u64>) -> u64 {
    numbers.into_iter().fold(1, |hash, number| (hash.rotate_left(5) ^ number).wrapping_mul(SCATTER))
}

/// A path to the descriptor's file, whatever has become of its name.
pub fn link_to(fd: BorrowedFd) -> String {
    format!("/proc/thread-self/fd/{}", fd.as_raw_fd())
}

/// Gives `None` if it is not there, or is refused. A lack of descriptors or memory is an error.
fn open_if_allowed(path: &Path, how: OFlags) -> Result<Option<Descriptor>> {
    match descriptor::open(path, how) {
        Ok(descriptor) => Ok(Some(descriptor)),
        Err(error) => match error.raw_os_error() {
            Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM) | None => Err(io_error(error)),
            _ => Ok(None),
        },
    }
}

const F_SETSIG: i32 = 10;

/// The description's number for `F_SETSIG`, which has no effect on these files. A new one has 0.
fn tag(number: i32) -> i32 {
    const F_GETSIG: i32 = 11;
    // SAFETY: the command takes no argument, and changes nothing.
    unsafe { libc::fcntl(number, F_GETSIG) }
}
