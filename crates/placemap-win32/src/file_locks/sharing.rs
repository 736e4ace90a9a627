//! Sharing modes between processes, and taking turns at a name.
//!
//! A handle shows its mode by a shared lock on the file's folder, at a place that follows from the
//! file's identity. On the file itself, that would refuse each program that locks a whole file. No
//! program can lock a folder exclusively, and any that may list it can lock it so.
//!
//! A file has a slot there, and each mode [`MODE_LEN`] bytes of that. A lock on the first says that
//! somebody is opening the file so, and one on the first two that it has. A name has a slot too, in
//! which a lock on the first byte is the turn. This is version 1; any other locks a later byte.

use super::byte_lock::{self, Kind};
use super::{Identity, SCATTER, identity, open_if_allowed, scatter};
use crate::abi::error::require;
use crate::abi::per_process::generation;
use placemap::{ErrorKind, Result, os::Descriptor};
use rustix::fs::{FileType, OFlags, Stat};
use std::ops::Range;
use std::os::{fd::AsRawFd, fd::BorrowedFd, unix::ffi::OsStrExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use windows_sys::Win32::Foundation::ERROR_SHARING_VIOLATION;
use windows_sys::Win32::Storage::FileSystem::FILE_SHARE_WRITE;

const MODE_LEN: u64 = 4;
const SLOT_LEN: u64 = 256 * MODE_LEN;
/// A prime, so that every bit of an inode's number counts. The slots fill nearly all 2^63 bytes.
const SLOTS: u64 = (1 << 53) - 111;
/// An opener that is not done after so long has been stopped, and counts as a holder.
const PATIENCE: Duration = Duration::from_secs(5);

/// Each is a set of `FILE_SHARE_*` flags, and of [`Mode::DOOMS`].
#[derive(Clone, Copy)]
pub struct Mode {
    uses: u32,
    denies: u32,
}

impl Mode {
    /// The use of a handle that deletes the file on close. No handle denies it.
    pub const DOOMS: u32 = 8;
    const TURN: Self = Self { uses: 1, denies: 1 };

    /// A handle that only asks about the file denies nothing.
    pub fn new(uses: u32, shares: u32) -> Self {
        Self { uses, denies: if uses == 0 { 0 } else { !shares & 7 } }
    }

    pub fn clashes(self, other: Self) -> bool {
        (self.uses & other.denies) | (other.uses & self.denies) != 0
    }

    /// Its first `len` bytes in the slot.
    fn bytes(self, slot: &Range<u64>, len: u64) -> Range<u64> {
        let first = slot.start + u64::from(self.denies << 4 | self.uses) * MODE_LEN;
        first..first + len
    }

    fn at(offset: u64) -> Self {
        let bits = (offset % SLOT_LEN / MODE_LEN) as u32;
        Self { uses: bits & 15, denies: bits >> 4 }
    }
}

fn slot(number: u64) -> Range<u64> {
    let start = number % SLOTS * SLOT_LEN;
    start..start + SLOT_LEN
}

fn slot_of_file((device, inode): Identity) -> Range<u64> {
    slot(inode ^ device.wrapping_mul(SCATTER))
}

/// Some file systems ignore case.
fn slot_of_name(entry: &Path) -> Range<u64> {
    let bytes = entry.file_name().unwrap_or_default().as_bytes().iter().map(u8::to_ascii_lowercase);
    slot(scatter(bytes.map(u64::from)))
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rival {
    Nobody,
    /// Another program's lock hides what lies under it.
    Unknown,
    Opener,
    Holder,
}

/// The strongest of those in a part of a slot who clash with the mode.
fn find_rival(folder: BorrowedFd, part: Range<u64>, mode: Mode) -> Result<Rival> {
    let Some(lock) = byte_lock::any(folder, &part) else { return Ok(Rival::Nobody) };
    let Range { start, end } = lock.bytes;
    let rival = match (start % MODE_LEN, end - start) {
        (0, 1) => Rival::Opener,
        (0, 2) => Rival::Holder,
        (_, 1) => return Err(ErrorKind::UnknownVersion.into()),
        _ => return Ok(Rival::Unknown),
    };
    let this = if Mode::at(start).clashes(mode) { rival } else { Rival::Nobody };
    let before = find_rival(folder, part.start..start, mode)?;
    let after = find_rival(folder, start + 2..part.end, mode)?;
    Ok(this.max(before).max(after))
}

/// Shows an opener with `mode`, once nobody clashes with `for_now`.
fn enter(folder: BorrowedFd, slot: &Range<u64>, mode: Mode, for_now: Mode) -> Result<()> {
    let (opening, start) = (mode.bytes(slot, 1), Instant::now());
    // Each locks first and looks second: of two that come together, one at least sees the other.
    while byte_lock::set(folder, Some(Kind::Shared), &opening) == Ok(true) {
        let mut rival = find_rival(folder, slot.clone(), for_now)?;
        if rival < Rival::Opener {
            break;
        }
        byte_lock::set(folder, None, &opening)?;
        // It only looks meanwhile, since a lock would turn others back.
        while rival >= Rival::Opener {
            require(rival == Rival::Opener && start.elapsed() < PATIENCE, ERROR_SHARING_VIOLATION)?;
            byte_lock::pause_at_random(start.elapsed());
            rival = find_rival(folder, slot.clone(), for_now)?;
        }
    }
    Ok(())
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

/// Gives `None` if it is not there, or may not be listed.
fn open_folder(path: &Path) -> Result<Option<Descriptor>> {
    open_if_allowed(path, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC)
}

/// What other processes see of one open of a file, until it is dropped. Without a folder that it
/// can lock, it shows and sees nothing.
#[derive(Default)]
pub struct Share {
    folder: Option<Descriptor>,
    /// The names of a file with hard links may have only this folder in common.
    root: Option<Descriptor>,
    name: Range<u64>,
    generation: usize,
    /// A child may have it across `exec`, and the mode lasts until the last one has closed it.
    has_heirs: AtomicBool,
}

impl Share {
    /// The path is from [`entry_of`].
    pub fn new(entry: &Path) -> Result<Self> {
        let mut share = Self::default();
        (share.folder, share.name) = (open_folder(folder_of(entry))?, slot_of_name(entry));
        share.generation = generation();
        Ok(share)
    }

    /// Whether it is a folder with the tag that the library gives its own descriptions.
    pub fn is_bequest(fd: BorrowedFd) -> bool {
        let is_folder = |stat: Stat| FileType::from_raw_mode(stat.st_mode).is_dir();
        rustix::fs::fstat(fd).is_ok_and(is_folder) && super::tag(fd.as_raw_fd()) > 0
    }

    /// The descriptor is from [`bequeath`](Self::bequeath) in another process.
    pub fn inherit(folder: BorrowedFd) -> Result<Self> {
        let mut share = Self::default();
        (share.folder, share.has_heirs) = (Some(Descriptor::duplicate(folder)?), true.into());
        Ok(share)
    }

    pub fn bequeath(&self) -> Option<BorrowedFd<'_>> {
        self.has_heirs.store(true, Relaxed);
        self.folder()
    }

    pub fn folder(&self) -> Option<BorrowedFd<'_>> {
        self.folder.as_ref()?.get().ok()
    }

    /// For the call that has opened the folder, or has just had it from [`folder`](Self::folder).
    fn unchecked(folder: &Option<Descriptor>) -> Option<BorrowedFd<'_>> {
        // SAFETY: the number is not negative, and this call has seen that it is ours.
        folder.as_ref().map(|folder| unsafe { BorrowedFd::borrow_raw(folder.as_raw_fd()) })
    }

    /// No other process opens or deletes the name until [`end_turn`](Self::end_turn), or the drop.
    pub fn take_turn(&self) -> Result<()> {
        Self::unchecked(&self.folder)
            .map_or(Ok(()), |folder| enter(folder, &self.name, Mode::TURN, Mode::TURN))
    }

    pub fn end_turn(&self) {
        // It fails only where there are no locks.
        _ = Self::unchecked(&self.folder).map(|folder| byte_lock::set(folder, None, &self.name));
    }

    fn folders(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        [&self.folder, &self.root].into_iter().filter_map(Self::unchecked)
    }

    fn add_root_for(&mut self, file: &Stat) -> Result<()> {
        let lies_in_root = || {
            let own = self.folder().and_then(|folder| rustix::fs::fstat(folder).ok());
            own.zip(rustix::fs::stat("/").ok()).is_some_and(|(a, b)| identity(&a) == identity(&b))
        };
        if file.st_nlink > 1 && !lies_in_root() {
            self.root = open_folder(Path::new("/"))?;
        }
        Ok(())
    }

    /// Shows `mode`, unless another open clashes with `for_now`, which adds what the open itself
    /// does. The caller keeps the file open for longer, since its number is soon another's.
    pub fn claim(&mut self, file: &Stat, mode: Mode, for_now: Mode) -> Result<()> {
        if mode.uses | for_now.uses == 0 {
            return Ok(());
        }
        self.add_root_for(file)?;
        let slot = slot_of_file(identity(file));
        for folder in self.folders() {
            enter(folder, &slot, mode, for_now)?;
        }
        for folder in self.folders() {
            // It fails only where there are no locks.
            _ = byte_lock::set(folder, Some(Kind::Shared), &mode.bytes(&slot, 2));
        }
        Ok(())
    }

    /// Checks a mode without showing it, which is enough within the turn.
    pub fn check(&mut self, file: &Stat, mode: Mode) -> Result<()> {
        self.add_root_for(file)?;
        for folder in self.folders() {
            let rival = find_rival(folder, slot_of_file(identity(file)), mode)?;
            require(rival != Rival::Holder, ERROR_SHARING_VIOLATION)?;
        }
        Ok(())
    }

    /// Whether another open of the file may write to it.
    pub fn may_have_a_writer(&self, file: Identity) -> bool {
        self.rival_with_use(file, FILE_SHARE_WRITE) != Some(Ok(Rival::Nobody))
    }

    fn rival_with_use(&self, file: Identity, denies: u32) -> Option<Result<Rival>> {
        self.folder().map(|it| find_rival(it, slot_of_file(file), Mode { uses: 0, denies }))
    }

    /// Whether another handle would delete the file on close, if the folder tells.
    pub fn finds_one_that_dooms(&self, file: Identity) -> Option<bool> {
        let rival = self.rival_with_use(file, Mode::DOOMS)?.ok()?;
        (rival != Rival::Unknown).then_some(rival != Rival::Nobody)
    }
}

/// A forked child shares the description. So the mode passes to a daemon whose parent just ends,
/// and does not outlast the close of the handle in the process that opened it.
impl Drop for Share {
    fn drop(&mut self) {
        if self.generation == generation() && !self.has_heirs.load(Relaxed) {
            for folder in [&self.folder, &self.root].into_iter().flatten().flat_map(Descriptor::get)
            {
                // If this fails, the locks go with the description.
                _ = byte_lock::set(folder, None, &(0..byte_lock::END));
            }
        }
    }
}
