//! Telling other processes that a file is mapped, so that they do not cut it.
//!
//! A notice is a shared lock on one byte of the file's folder, in a slot that follows from the file's
//! identity. On the file itself, it would refuse each program that locks a whole file. This is
//! version 1: its locks lie in the first half of the slot, and any other's in the second.

use crate::model::{ErrorKind, Result};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::file::{self, Identity};
use crate::sys::linux::kernel::proc;
use crate::sys::linux::ledger::counted::{Counted, Registry};
use rustix::fd::{AsFd, BorrowedFd};
use rustix::process::{Pid, getpid, getppid};
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};

const HALF_SLOT: i64 = 1 << 17;

/// The notices of one folder share a description, so that views take no descriptors.
#[derive(Debug)]
struct Folder {
    description: Descriptor,
    identity: Identity,
    /// It takes no new notice after a `fork`, since the child would keep that alive.
    forks: usize,
    opener: Pid,
}

static FOLDERS: Registry<Folder> = Registry::new();
static FORKS: AtomicUsize = AtomicUsize::new(0);
/// Each notice has a byte of its own, so that it can go alone.
static ISSUED: AtomicI64 = AtomicI64::new(0);

pub fn prepare_fork() {
    FORKS.fetch_add(1, Relaxed);
}

fn slot_of(file: Identity) -> i64 {
    file::scattered(file) / (2 * HALF_SLOT) * (2 * HALF_SLOT) + (1 << 62)
}

#[derive(Debug)]
pub struct Notice {
    folder: Counted<Folder>,
    byte: i64,
}

impl Notice {
    /// Gives `None` where the folder cannot be listed or locked.
    pub fn post(fd: BorrowedFd, file: Identity) -> Option<Self> {
        let (forks, opened) = (FORKS.load(Relaxed), proc::open_folder_of(fd).ok()?);
        let identity = file::identity(opened.as_fd()).ok()?;
        let suits = |it: &Counted<Folder>| {
            (it.identity, it.forks) == (identity, forks) && it.description.get().is_ok()
        };
        let folder = FOLDERS.all().find(suits).or_else(|| {
            let description = Descriptor::own(opened, Role::Plain, identity).ok()?;
            FOLDERS.share(Folder { description, identity, forks, opener: getpid() }).ok()
        })?;
        // With a gap between them, the kernel merges no two.
        let byte = slot_of(file) + ISSUED.fetch_add(2, Relaxed).rem_euclid(HALF_SLOT);
        let is_posted = file::try_lock(folder.description.get().ok()?, false, byte, 1) == Ok(true);
        is_posted.then(|| Self { folder, byte })
    }
}

/// A forked child leaves it to a parent that lives.
impl Drop for Notice {
    fn drop(&mut self) {
        if getppid() != Some(self.folder.opener)
            && let Ok(folder) = self.folder.description.get()
        {
            file::unlock_range(folder, self.byte, 1);
        }
    }
}

/// Whether any process has a notice for the file.
pub fn is_posted(fd: BorrowedFd, file: Identity) -> Result<bool> {
    let Ok(folder) = proc::open_folder_of(fd) else { return Ok(false) };
    // A lock that begins before the slot is another program's.
    let has_lock =
        |start| file::find_lock(folder.as_fd(), start, HALF_SLOT).unwrap_or(None) >= Some(start);
    if has_lock(slot_of(file) + HALF_SLOT) {
        return Err(ErrorKind::UnknownVersion.into());
    }
    Ok(has_lock(slot_of(file)))
}
