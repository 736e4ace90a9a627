//! Files that are deleted on close, even if their holder is killed.
//!
//! Such a file has a note in an extended attribute. Whoever finds the note, and no handle whose
//! sharing mode dooms the file, removes it. All of this happens in the turn at the file's name.
//!
//! The note is the version, the inodes of the folder and the file, the file's time of birth in
//! nanoseconds, and its name, with colons between. So it holds for no copy and no other name.
//! [`surety`] keeps it from holding for what another program has written.

use super::lease::{self, Lease};
use super::sharing::{Share, folder_of};
use super::surety;
use super::{Identity, identity, link_to};
use crate::abi::descriptor;
use crate::abi::error::{fail, io_error, require};
use placemap::{ErrorKind, Result, os::Descriptor};
use rustix::fs::{Access, AtFlags, CWD, Mode, OFlags, Stat, StatxFlags, XattrFlags};
use std::ffi::{CStr, CString};
use std::os::fd::BorrowedFd;
use std::os::unix::{ffi::OsStrExt, ffi::OsStringExt, fs::MetadataExt};
use std::path::Path;
use windows_sys::Win32::Foundation::ERROR_ACCESS_DENIED;

const NOTE: &CStr = c"user.placemap.doomed";
const VERSION: &str = "1:";
/// More than the numbers and a name take.
const LONGEST_NOTE: usize = 512;
/// Ext4, XFS, Btrfs, tmpfs, overlayfs, F2FS, ZFS and bcachefs. On any other, a live holder may be on
/// another machine, and unseen.
const LOCAL_FILE_SYSTEMS: [u32; 8] = [
    0xEF53,
    0x5846_5342,
    0x9123_683E,
    0x0102_1994,
    0x794C_7630,
    0xF2F5_2010,
    0x2FC1_2FC1,
    0xCA45_1A4E,
];

/// The note that the file at `now` has if it is doomed under that entry.
fn note_for(entry: &Path, now: &Path) -> Option<Vec<u8>> {
    // With musl, the standard library knows no time of birth.
    let facts = rustix::fs::statx(CWD, now, AtFlags::empty(), StatxFlags::BTIME).ok();
    let time =
        facts.filter(|it| it.stx_mask & StatxFlags::BTIME.bits() != 0).map(|it| it.stx_btime);
    let birth = time.map_or(0, |it| i128::from(it.tv_sec) * 1_000_000_000 + i128::from(it.tv_nsec));
    let (folder, file) = (folder_of(entry).metadata().ok()?, now.metadata().ok()?);
    let numbers = format!("{VERSION}{}:{}:{birth}:", folder.ino(), file.ino());
    Some([numbers.as_bytes(), entry.file_name()?.as_bytes()].concat())
}

/// Without the note, the file still goes at its close.
fn write_note(fd: BorrowedFd, entry: &Path, share: &Share) -> Option<()> {
    let kind = rustix::fs::fstatfs(share.folder()?).ok()?.f_type as u32;
    LOCAL_FILE_SYSTEMS.contains(&kind).then_some(())?;
    let note = note_for(entry, link_to(fd).as_ref())?;
    if !has_note(fd) && rustix::fs::flistxattr(fd, &mut [0_u8; 0]) != Ok(0) {
        // A kill amid the end of an earlier doom may have left records.
        acquit(fd);
    }
    // Ext4 keeps the first attribute in the inode, where it is quickest to change.
    surety::settle(fd);
    rustix::fs::fsetxattr(fd, NOTE, &note, XattrFlags::empty()).ok()?;
    surety::settle(fd);
    Some(())
}

pub fn has_note(fd: BorrowedFd) -> bool {
    rustix::fs::fgetxattr(fd, NOTE, &mut [0; LONGEST_NOTE]).is_ok()
}

pub fn has_note_at(path: &Path) -> bool {
    rustix::fs::getxattr(path, NOTE, &mut [0; LONGEST_NOTE]).is_ok()
}

fn attributes() -> impl Iterator<Item = &'static CStr> {
    [NOTE, surety::MAPPED].into_iter().chain(surety::RECORDS)
}

/// Removes the note and the records that the file has.
fn acquit(fd: BorrowedFd) {
    for name in attributes() {
        _ = rustix::fs::fremovexattr(fd, name);
    }
}

/// Makes an empty file that has its note before its name, so that no kill leaves it for good.
/// It gives `None` if the name is taken, or the file system cannot.
pub fn create(entry: &Path, share: &Share) -> Option<()> {
    let (folder, how) = (share.folder()?, OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC);
    entry.symlink_metadata().err()?;
    let file = descriptor::open_at(folder, Path::new("."), how, 0o666.into()).ok()?;
    let fd = file.get().ok()?;
    write_note(fd, entry, share)?;
    rustix::fs::linkat(CWD, link_to(fd), CWD, entry, AtFlags::SYMLINK_FOLLOW).ok()
}

/// Nobody dooms a file that they may not delete, since another user might then do it.
pub fn require_right(entry: &Path, file: &Stat) -> Result<()> {
    let (folder, user) = (folder_of(entry), rustix::process::geteuid());
    let access = rustix::fs::accessat(CWD, folder, Access::WRITE_OK, AtFlags::EACCESS);
    let is_sticky_for_us = rustix::fs::stat(folder).is_ok_and(|folder| {
        Mode::from_raw_mode(folder.st_mode).contains(Mode::SVTX)
            && ![0, folder.st_uid, file.st_uid].contains(&user.as_raw())
    });
    require(access != Err(rustix::io::Errno::ACCESS) && !is_sticky_for_us, ERROR_ACCESS_DENIED)
}

/// The duty to delete a file. Doing it needs no `malloc`.
pub struct Doom {
    /// The whole path, and the name in the folder, which may be moved.
    path: CString,
    name: CString,
    file: Identity,
    process: u32,
}

impl Doom {
    /// `entry` is from [`entry_of`](super::sharing::entry_of).
    pub fn pronounce(fd: Result<BorrowedFd>, file: Identity, entry: &Path, share: &Share) -> Self {
        if let Ok(fd) = fd {
            write_note(fd, entry, share);
        }
        let whole = std::path::absolute(entry).unwrap_or_else(|_| entry.into());
        // They came from terminated strings, so they hold no zero.
        let path = CString::new(whole.into_os_string().into_vec()).unwrap_or_default();
        let name =
            CString::new(entry.file_name().unwrap_or_default().as_bytes()).unwrap_or_default();
        Self { path, name, file, process: std::process::id() }
    }

    /// A forked child does nothing.
    pub fn carry_out(&self, fd: Result<BorrowedFd>, share: &Share) {
        if self.process != std::process::id() {
            return;
        }
        let (folder, name) = share.folder().map_or((CWD, &self.path), |it| (it, &self.name));
        // A close cannot fail, so it goes on without the turn.
        let has_turn = share.folder().is_some() && share.take_turn().is_ok();
        let found = rustix::fs::statat(folder, name, AtFlags::empty());
        if found.is_ok_and(|now| identity(&now) == self.file) {
            // Windows does not report a failure here either.
            _ = rustix::fs::unlinkat(folder, name, AtFlags::empty());
        }
        // The file may have another name, and get its old one back.
        if let Ok(fd) = fd
            && rustix::fs::fstat(fd).is_ok_and(|file| file.st_nlink != 0)
        {
            acquit(fd);
        }
        if has_turn {
            share.end_turn();
        }
    }
}

/// What [`remove_if_abandoned`] has found.
pub enum Finding {
    /// A live holder has doomed the file.
    Held,
    /// It stays for another program's sake. The descriptor is from [`Lease::end`].
    InUse(Option<Descriptor>),
    NotHeld,
}

/// Removes a doomed file that has no holder left.
pub fn remove_if_abandoned(entry: &Path, share: &Share, will_write: bool) -> Result<Finding> {
    let mut note = [0; LONGEST_NOTE];
    let Ok(len) = rustix::fs::lgetxattr(entry, NOTE, &mut note) else {
        return Ok(Finding::NotHeld);
    };
    if !note.starts_with(VERSION.as_bytes()) {
        return Err(ErrorKind::UnknownVersion.into());
    }
    let (Ok(file), Some(own)) = (entry.symlink_metadata(), note_for(entry, entry)) else {
        return Ok(Finding::NotHeld);
    };
    if own != note[..len] {
        return Ok(Finding::NotHeld);
    }
    let id = (file.dev(), file.ino());
    match share.finds_one_that_dooms(id) {
        Some(true) => return Ok(Finding::Held),
        None => return Ok(Finding::NotHeld),
        Some(false) => {}
    }
    // One who may not remove the note finds out anew next time.
    let forget_doom = || attributes().for_each(|name| _ = rustix::fs::lremovexattr(entry, name));
    if lease::is_locked_here(id).map_err(io_error)? {
        forget_doom();
        return Ok(Finding::NotHeld);
    }
    // A program that has the file open may not have written yet, so the lease comes first and last.
    let lease = if share.may_have_a_writer(id) {
        Lease::default()
    } else {
        Lease::take(entry, will_write)?
    };
    let is_unchanged = surety::covers(entry);
    if !is_unchanged || lease.shows_a_user() {
        // A writer that changes nothing may be a section that has outlasted the holder.
        if !is_unchanged || will_write {
            forget_doom();
        }
        return Ok(Finding::InUse(lease.end()));
    }
    let how = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    let linked = (file.nlink() > 1).then(|| descriptor::open(entry, how).ok()).flatten();
    // Windows gives this for a file whose deletion is pending.
    rustix::fs::unlink(entry).or_else(|_| fail(ERROR_ACCESS_DENIED))?;
    // If this fails, the note holds again only if the file gets its old name back.
    _ = linked.map(|linked| linked.get().map(acquit));
    Ok(Finding::NotHeld)
}
