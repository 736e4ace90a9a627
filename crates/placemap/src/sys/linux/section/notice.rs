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

const HALF_SLOT: i64 = 1 << 17;
/// Views must not use the descriptors up.
const MOST_FOLDERS: usize = 16;
/// Each lock call on a folder, in any process, walks all its locks.
const MOST_IN_A_FOLDER: u64 = 256;

/// The notices of one folder share a description. A forked child closes that, so they are the parent's alone.
#[derive(Debug)]
struct Folder {
    description: Descriptor,
    identity: Identity,
}

static FOLDERS: Registry<Folder> = Registry::new();

fn slot_of(file: Identity) -> i64 {
    file::scattered(file) / (2 * HALF_SLOT) * (2 * HALF_SLOT) + (1 << 62)
}

#[derive(Debug)]
pub struct Notice {
    folder: Counted<Folder>,
    byte: i64,
}

impl Notice {
    /// No other notice of this process has that `number`. It gives `None` where the folder cannot be
    /// listed or locked, and beyond the limits.
    pub fn post(fd: BorrowedFd, file: Identity, number: u32) -> Option<Self> {
        let opened = proc::open_folder_of(fd).ok()?;
        let identity = file::identity(opened.as_fd()).ok()?;
        let own = || FOLDERS.all().filter(|it| it.description.unchecked_number().is_some());
        let folder = own()
            .find(|it| it.identity == identity && it.description.get().is_ok())
            .or_else(|| {
                (own().count() < MOST_FOLDERS).then_some(())?;
                let description = Descriptor::own(opened, Role::Private, identity).ok()?;
                FOLDERS.share(Folder { description, identity }).ok()
            })?;
        // With a gap between them, the kernel merges no two.
        let byte = slot_of(file) + 2 * i64::from(number) % HALF_SLOT;
        let is_posted = folder.references() <= MOST_IN_A_FOLDER
            && file::try_lock(folder.description.get().ok()?, false, byte, 1) == Ok(true);
        is_posted.then(|| Self { folder, byte })
    }
}

impl Drop for Notice {
    fn drop(&mut self) {
        if let Ok(folder) = self.folder.description.get() {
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
