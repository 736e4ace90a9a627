//! Telling the changes of a doomed file's holders from those of a program that comes after them.
//!
//! On Windows the file goes with a killed holder, so what `fopen` writes afterwards is a new file.
//! Here it is the same one. So its note has the span of time of the holders' changes, and a file
//! whose last change lies outside that stays.

use super::doom;
use placemap::Result;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// A change must begin within so many nanoseconds of the call that announces it.
const MARGIN: u64 = 1_000_000_000;

/// One open file's part in that time, in nanoseconds since 1970.
#[derive(Default)]
pub struct Surety {
    is_doomed: AtomicBool,
    until: AtomicU64,
}

impl Surety {
    /// The file has a note from now on.
    pub fn begin(&self, fd: Result<BorrowedFd>) {
        self.is_doomed.store(true, SeqCst);
        if let (Ok(fd), until @ 1..) = (fd, self.until.load(SeqCst)) {
            doom::postpone(fd, until);
        }
    }

    fn stand<'a>(&self, until: u64, fd: impl FnOnce() -> Result<BorrowedFd<'a>>) {
        if self.until.fetch_max(until, SeqCst) < until
            && self.is_doomed.load(SeqCst)
            && let Ok(fd) = fd()
        {
            doom::postpone(fd, until);
        }
    }

    /// It comes before a write or a change of length.
    #[inline]
    pub fn for_a_change<'a>(&self, fd: impl FnOnce() -> Result<BorrowedFd<'a>>) {
        if self.is_doomed.load(SeqCst) {
            let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
            if now + MARGIN > self.until.load(SeqCst) {
                self.stand(now + 2 * MARGIN, fd);
            }
        }
    }

    /// It comes before changes that the library does not see, as through a view.
    pub fn for_ever<'a>(&self, fd: impl FnOnce() -> Result<BorrowedFd<'a>>) {
        self.stand(u64::MAX, fd);
    }
}
