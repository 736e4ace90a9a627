//! A descriptor that serves the whole process, and is made anew whenever it has gone.

use super::kept::{Descriptor, Role};
use crate::model::{ErrorKind, Result};
use crate::sys::linux::kernel::file;
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicI32, AtomicU32, AtomicU64, Ordering::SeqCst};

/// For one call.
pub enum Lent {
    Kept(BorrowedFd<'static>),
    Own(OwnedFd),
}

impl AsFd for Lent {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Kept(fd) => *fd,
            Self::Own(fd) => fd.as_fd(),
        }
    }
}

pub struct Hidden {
    uses: AtomicU32,
    /// The descriptor as a word, or 0.
    word: AtomicU64,
    /// The process that it describes. A child of a bare `clone` has run no fork handler.
    owner: AtomicI32,
}

impl Hidden {
    pub const fn new() -> Self {
        Self { uses: AtomicU32::new(0), word: AtomicU64::new(0), owner: AtomicI32::new(0) }
    }

    /// Keeps the descriptor only in a program that needs it often.
    pub fn lend(&'static self, make: impl Fn() -> Result<OwnedFd>) -> Result<Lent> {
        let count = |uses| (uses < 32 && self.word.load(SeqCst) == 0).then_some(uses + 1);
        match self.uses.fetch_update(SeqCst, SeqCst, count) {
            Ok(_) => make().map(Lent::Own),
            Err(_) => self.get(make).map(|found| Lent::Kept(found.0)),
        }
    }

    /// The descriptor, and a number that changes each time that it is made.
    pub fn get(&self, make: impl Fn() -> Result<OwnedFd>) -> Result<(BorrowedFd<'_>, u64)> {
        let pid = rustix::process::getpid().as_raw_pid();
        loop {
            let (owner, word) = (self.owner.load(SeqCst), self.word.load(SeqCst));
            if word != 0 && owner == pid {
                // SAFETY: the word came from a descriptor, and only a forked child drops that.
                let kept = ManuallyDrop::new(unsafe { Descriptor::from_word(word) });
                match kept.get() {
                    Ok(_) => {
                        // SAFETY: the number was just checked, and this process never closes it.
                        return Ok((unsafe { BorrowedFd::borrow_raw(kept.number() as i32) }, word));
                    }
                    Err(error) if error.kind() != ErrorKind::InvalidHandle => return Err(error),
                    Err(_) => {}
                }
            }
            if owner != pid {
                // The word goes first, so that no thread sees the new owner with the old word.
                if self.word.compare_exchange(word, 0, SeqCst, SeqCst).is_ok() {
                    self.owner.store(pid, SeqCst);
                }
                continue;
            }
            let fd = make()?;
            let identity = file::identity(fd.as_fd())?;
            let new = Descriptor::own(fd, Role::Private, identity)?;
            if self.word.compare_exchange(word, new.to_word(), SeqCst, SeqCst).is_ok() {
                std::mem::forget(new);
            }
        }
    }
}
