//! Sharing modes between processes.
//!
//! A handle shows its mode by a shared lock on the file's folder, at a place that follows from the
//! file's identity. On the file itself, that would refuse each program that locks a whole file. No
//! program can lock a folder exclusively, and any that may list it can lock it so.
//!
//! A file has a slot there, and each mode [`MODE_LEN`] bytes of that. A lock on the first says that
//! somebody is opening the file so, and one on the first two that it has. This is version 1; any
//! other locks a later one of these bytes.

use super::byte_lock::{self, Kind};
use super::{Identity, identity};
use crate::abi::error::{fail, io_error};
use crate::abi::per_process::generation;
use placemap::{ErrorKind, Result, os::Descriptor};
use rustix::fs::{OFlags, Stat};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use windows_sys::Win32::Foundation::ERROR_SHARING_VIOLATION;

const MODE_LEN: u64 = 4;
const SLOT_LEN: u64 = 256 * MODE_LEN;
/// A prime, so that every bit of an inode's number counts. The slots fill nearly all 2^63 bytes.
const SLOTS: u64 = (1 << 53) - 111;
/// An opener that is still undecided after so many pauses has been stopped, and counts as a holder.
const PATIENCE: u32 = 400;

/// Each is a set of `FILE_SHARE_*` flags.
#[derive(Clone, Copy, PartialEq)]
pub struct Mode {
    uses: u32,
    denies: u32,
}

impl Mode {
    /// That of one who removes an abandoned file. It clashes only with itself.
    pub const REMOVER: Self = Self { uses: 8, denies: 8 };

    /// A handle that only asks about the file denies nothing.
    pub fn new(uses: u32, shares: u32) -> Self {
        Self { uses, denies: if uses == 0 { 0 } else { !shares & 7 } }
    }

    pub fn clashes(self, other: Self) -> bool {
        (self.uses & other.denies) | (other.uses & self.denies) != 0
    }

    fn offset(self) -> u64 {
        u64::from(self.denies << 4 | self.uses) * MODE_LEN
    }

    fn at(offset: u64) -> Self {
        let bits = (offset % SLOT_LEN / MODE_LEN) as u32;
        Self { uses: bits & 15, denies: bits >> 4 }
    }
}

fn slot_of((device, inode): Identity) -> Range<u64> {
    let start = (inode ^ device.wrapping_mul(0x9E37_79B9_7F4A_7C15)) % SLOTS * SLOT_LEN;
    start..start + SLOT_LEN
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rival {
    Opener,
    Holder,
}

/// The strongest of those in a part of a slot who clash with the mode.
fn find_rival(folder: BorrowedFd, part: Range<u64>, mode: Mode) -> Result<Option<Rival>> {
    let Some(lock) = byte_lock::any(folder, &part) else { return Ok(None) };
    let Range { start, end } = lock.bytes;
    let rival = match (start % MODE_LEN, end - start) {
        (0, 1) => Rival::Opener,
        (0, 2) => Rival::Holder,
        (_, 1) => return Err(ErrorKind::UnknownVersion.into()),
        // It is another program's, and hides what lies under it.
        _ => return Ok(None),
    };
    let this = Mode::at(start).clashes(mode).then_some(rival);
    let before = find_rival(folder, part.start..start, mode)?;
    let after = find_rival(folder, start + 2..part.end, mode)?;
    Ok(this.max(before).max(after))
}

/// The path under which the file has its entry, which is no symbolic link.
pub fn entry_of(path: &Path) -> PathBuf {
    let mut path = path.to_owned();
    // The kernel follows no more.
    for _ in 0..40 {
        let Ok(target) = path.read_link() else { break };
        path = folder_of(&path).join(target);
    }
    path
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|up| !up.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A description of a folder, which shows one mode.
struct Folder {
    descriptor: Descriptor,
    generation: usize,
}

impl Folder {
    /// Gives `None` if it is not there, or may not be listed.
    fn open(path: &Path) -> Result<Option<Self>> {
        let how = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        match Descriptor::open(|| Ok(rustix::fs::open(path, how, rustix::fs::Mode::empty())?)) {
            Ok(descriptor) => Ok(Some(Self { descriptor, generation: generation() })),
            Err(error) => match error.raw_os_error() {
                Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM) | None => Err(io_error(error)),
                _ => Ok(None),
            },
        }
    }

    fn claim(&self, slot: Range<u64>, mode: Mode, for_now: Mode) -> Result<()> {
        let (fd, first) = (self.descriptor.get()?, slot.start + mode.offset());
        let (opening, holding) = (first..first + 1, first..first + 2);
        for _ in 0..PATIENCE {
            // Each locks first and looks second: of two that come together, one at least sees the other.
            if byte_lock::set(fd, Some(Kind::Shared), &opening) != Ok(true) {
                // This file system has no locks.
                return Ok(());
            }
            match find_rival(fd, slot.clone(), for_now)? {
                None => return byte_lock::set(fd, Some(Kind::Shared), &holding).map(drop),
                // A remover is soon done.
                Some(Rival::Holder) if mode != Mode::REMOVER => break,
                Some(_) => byte_lock::set(fd, None, &opening)?,
            };
            byte_lock::pause_at_random();
        }
        fail(ERROR_SHARING_VIOLATION)
    }
}

/// A forked child shares the description. So the mode passes to a daemon whose parent just ends,
/// and does not outlast the close of the handle in the process that opened it.
impl Drop for Folder {
    fn drop(&mut self) {
        if self.generation == generation() {
            // If this fails, the lock goes with the description.
            _ = self.descriptor.get().and_then(|fd| byte_lock::set(fd, None, &(0..byte_lock::END)));
        }
    }
}

/// What other processes see of one open of a file, until it is dropped.
pub struct Share {
    folder: Option<Folder>,
    /// The names of a file with hard links may have only this folder in common.
    root: Option<Folder>,
}

impl Share {
    /// It comes before the file is created, since it can fail. The path is from [`entry_of`].
    pub fn prepare(entry: &Path) -> Result<Self> {
        Ok(Self { folder: Folder::open(folder_of(entry))?, root: None })
    }

    /// Shows `mode`, unless another open clashes with `for_now`, which adds what the open itself does.
    pub fn claim(&mut self, file: &Stat, mode: Mode, for_now: Mode) -> Result<()> {
        if for_now.uses == 0 {
            return Ok(());
        }
        let slot = slot_of(identity(file));
        if let Some(folder) = &self.folder {
            folder.claim(slot.clone(), mode, for_now)?;
        }
        if file.st_nlink > 1 && !self.lies_in_root() {
            self.root = Folder::open(Path::new("/"))?;
        }
        self.root.as_ref().map_or(Ok(()), |root| root.claim(slot, mode, for_now))
    }

    fn lies_in_root(&self) -> bool {
        let own = self.folder.as_ref().and_then(|folder| folder.descriptor.get().ok());
        let own = own.and_then(|fd| rustix::fs::fstat(fd).ok());
        own.zip(rustix::fs::stat("/").ok()).is_some_and(|(a, b)| identity(&a) == identity(&b))
    }
}
