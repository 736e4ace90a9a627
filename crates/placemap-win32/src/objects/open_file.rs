//! An open file, which any number of handles share.

use super::position::Position;
use crate::abi::{error::os_error, per_process::PerProcess};
use crate::file_locks::doom::{self, Doom};
use crate::file_locks::{Identity, holder::Holder, identity, sharing::Share, surety::Surety};
use placemap::Result;
use placemap::os::{self, Descriptor};
use rustix::fs::OFlags;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd};
use std::sync::{Arc, OnceLock};
use std::{fs::File, mem::ManuallyDrop};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::Storage::FileSystem::{self as win, *};

/// The rights of a handle. The first three have the values of their `FILE_SHARE_*` flags.
pub const READ: u32 = FILE_SHARE_READ;
pub const WRITE: u32 = FILE_SHARE_WRITE;
pub const DELETE: u32 = FILE_SHARE_DELETE;
pub const EXECUTE: u32 = 8;
/// It narrows `WRITE`. It is no right of its own, since handles from earlier releases would lack that.
pub const ONLY_APPENDS: u32 = 16;

pub fn rights(access: u32) -> u32 {
    let all = [
        (GENERIC_READ | FILE_READ_DATA, READ),
        (GENERIC_WRITE | FILE_WRITE_DATA | FILE_APPEND_DATA, WRITE),
        (GENERIC_EXECUTE | FILE_EXECUTE, EXECUTE),
        (win::DELETE, DELETE),
    ];
    let asked = all.into_iter().filter(|(bits, _)| access & (bits | GENERIC_ALL) != 0);
    let rights = asked.fold(0, |rights, (_, right)| rights | right);
    let writes_anywhere = access & (GENERIC_ALL | GENERIC_WRITE | FILE_WRITE_DATA) != 0;
    if rights & WRITE != 0 && !writes_anywhere { rights | ONLY_APPENDS } else { rights }
}

/// Whether a handle with the rights `held` may do all that one with `wanted` may.
pub fn covers(held: u32, wanted: u32) -> bool {
    wanted & !held & !ONLY_APPENDS == 0 && (writes_anywhere(held) || !writes_anywhere(wanted))
}

pub fn writes_anywhere(rights: u32) -> bool {
    rights & (WRITE | ONLY_APPENDS) == WRITE
}

pub enum Source {
    Kept(Descriptor),
    /// A descriptor that belongs to the C library.
    Borrowed(i32),
}

pub struct OpenFile {
    /// The sharing mode, for other processes. It is dropped before the file is closed.
    pub share: Share,
    pub source: Source,
    /// Another descriptor that the open has needed. An earlier close could end an `fcntl` lock.
    pub leased: Option<Descriptor>,
    pub position: Position,
    /// The file, and the rights that other handles to it may have.
    pub sharing: Option<(Identity, u32)>,
    pub doomed: OnceLock<Doom>,
    pub surety: Surety,
    /// What `LockFileEx` has locked, unless the file is borrowed.
    pub locks: PerProcess<Arc<Holder>>,
}

impl OpenFile {
    pub fn new(source: Source) -> Self {
        Self {
            source,
            leased: None,
            position: Position::exposed(),
            sharing: None,
            share: Share::default(),
            doomed: OnceLock::new(),
            surety: Surety::default(),
            locks: PerProcess::new(),
        }
    }

    /// The file behind a descriptor of the C library, and the rights that it gives.
    pub fn borrow(fd: i32) -> Result<(Self, u32)> {
        let file = Self::new(Source::Borrowed(fd));
        let mode = rustix::fs::fcntl_getfl(file.fd()?).map_err(os_error)? & OFlags::ACCMODE;
        let rights = match mode {
            OFlags::RDWR => READ | WRITE,
            OFlags::WRONLY => WRITE,
            _ => READ,
        };
        Ok((file, rights))
    }

    pub fn duplicate(fd: BorrowedFd) -> Result<Self> {
        let file = Self::new(Source::Kept(Descriptor::duplicate(fd)?));
        if doom::has_note(fd) {
            file.surety.begin(identity(&rustix::fs::fstat(fd).map_err(os_error)?));
        }
        Ok(file)
    }

    pub fn fd(&self) -> Result<BorrowedFd<'_>> {
        match &self.source {
            Source::Kept(kept) => kept.get(),
            // SAFETY: the number is not negative, and the caller keeps it open while it uses the handle.
            Source::Borrowed(number) => Ok(unsafe { BorrowedFd::borrow_raw(*number) }),
        }
    }

    /// Runs `act`, which uses the kernel's position.
    pub fn with_position<T>(&self, act: impl FnOnce(BorrowedFd) -> Result<T>) -> Result<T> {
        let fd = self.fd()?;
        self.position.in_kernel(fd, || act(fd))
    }

    /// The descriptor, for another process or for the program.
    pub fn exposed_fd(&self) -> Result<BorrowedFd<'_>> {
        self.position.expose(|| self.fd());
        self.fd()
    }

    /// Whether it is known to be an ordinary file. Only those have a sharing mode.
    pub fn is_on_disk(&self) -> bool {
        self.sharing.is_some()
    }

    /// Whether, while it is open, no other process can open the file to cut it.
    pub fn keeps_writers_out(&self) -> bool {
        self.sharing.is_some_and(|(_, shared)| shared & WRITE == 0)
    }

    pub fn delete_if_doomed(&self) {
        if let Some(doom) = self.doomed.get() {
            doom.carry_out(self.fd(), &self.share);
        }
    }

    pub fn with_file<T>(&self, act: impl FnOnce(&File) -> Result<T>) -> Result<T> {
        // SAFETY: the descriptor is open while `self` is borrowed, and the file is never dropped.
        act(&ManuallyDrop::new(unsafe { File::from_raw_fd(self.fd()?.as_raw_fd()) }))
    }
}

/// A file for the length of a call. A borrowed one needs no `malloc`, so a program can report its lack.
#[allow(clippy::large_enum_variant)]
pub enum FileInUse {
    Shared(Arc<OpenFile>),
    Borrowed(OpenFile),
}

impl std::ops::Deref for FileInUse {
    type Target = OpenFile;

    fn deref(&self) -> &OpenFile {
        match self {
            Self::Shared(file) => file,
            Self::Borrowed(file) => file,
        }
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        if let Some(((device, inode), _)) = self.sharing
            && self.keeps_writers_out()
            && os::file_use(device, inode).mapped
        {
            // It fails only if the program has closed the descriptor.
            _ = self.fd().and_then(os::announce_mappings);
        }
        self.delete_if_doomed();
    }
}
