//! Opening and deleting ordinary files. Sharing modes hold within this process.

use crate::argument::Pointer;
use crate::error::{self, fail, require};
use crate::handle::{self, FIRST_DESCRIPTOR, Handle, Object};
use crate::section::{Security, check_security};
use crate::text::Unit;
use placemap::os::internal::{self, os_error};
use placemap::{Error, Result};
use rustix::fs::{FileType, Mode, OFlags, Stat};
use rustix::io::Errno;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::{
    ffi::OsString, fs::File, mem::ManuallyDrop, ops::Deref, os::unix::ffi::OsStringExt, sync::Arc,
};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::Storage::FileSystem::{self as win, *};

/// The rights of a handle. The first three have the values of their `FILE_SHARE_*` flags.
pub const READ: u32 = FILE_SHARE_READ;
pub const WRITE: u32 = FILE_SHARE_WRITE;
const DELETE: u32 = FILE_SHARE_DELETE;
pub const EXECUTE: u32 = 8;
const SHARED: u32 = READ | WRITE | DELETE;

type Identity = (u64, u64);

pub fn identity(stat: &Stat) -> Identity {
    (stat.st_dev, stat.st_ino)
}

pub struct OpenFile {
    file: ManuallyDrop<File>,
    /// The descriptor belongs to the C library.
    borrowed: bool,
    /// The file, and the rights that other handles to it may have.
    sharing: Option<(Identity, u32)>,
    /// The path to delete on close, and the process that does it.
    doomed: Option<(PathBuf, u32)>,
}

impl OpenFile {
    pub fn plain(fd: OwnedFd) -> Self {
        Self { file: ManuallyDrop::new(fd.into()), borrowed: false, sharing: None, doomed: None }
    }

    /// The same open file, in a form that outlives the C library's descriptor.
    pub fn owned(file: Arc<Self>) -> Result<Arc<Self>> {
        if !file.borrowed {
            return Ok(file);
        }
        Ok(Arc::new(Self::plain(
            rustix::io::fcntl_dupfd_cloexec(file.as_fd(), 0).map_err(os_error)?,
        )))
    }
}

impl Deref for OpenFile {
    type Target = File;

    fn deref(&self) -> &File {
        &self.file
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        if let (Some((path, owner)), Some((own, _))) = (&self.doomed, self.sharing)
            && *owner == std::process::id()
            && rustix::fs::stat(path).is_ok_and(|now| identity(&now) == own)
        {
            _ = rustix::fs::unlink(path);
        }
        if !self.borrowed {
            // SAFETY: this is the field's last use.
            unsafe { ManuallyDrop::drop(&mut self.file) };
        }
    }
}

pub fn rights(access: u32) -> u32 {
    let all = [
        (GENERIC_READ | FILE_READ_DATA, READ),
        (GENERIC_WRITE | FILE_WRITE_DATA | FILE_APPEND_DATA, WRITE),
        (GENERIC_EXECUTE | FILE_EXECUTE, EXECUTE),
        (win::DELETE, DELETE),
    ];
    let asked = all.into_iter().filter(|(bits, _)| access & (bits | GENERIC_ALL) != 0);
    asked.fold(0, |rights, (_, right)| rights | right)
}

/// The file, if the handle has all of `needed`.
pub fn get(handle: Handle, needed: u32) -> Result<Arc<OpenFile>> {
    let Object::File(file, rights) = handle::get(handle)? else {
        return fail(ERROR_INVALID_HANDLE);
    };
    require(rights & needed == needed, ERROR_ACCESS_DENIED).map(|()| file)
}

pub fn of_descriptor(fd: i32) -> Result<Object> {
    // SAFETY: the number is not negative, and the kernel checks that it is open.
    let mode = rustix::fs::fcntl_getfl(unsafe { BorrowedFd::borrow_raw(fd) }).map_err(os_error)?;
    let rights = match mode & OFlags::ACCMODE {
        OFlags::RDWR => READ | WRITE,
        OFlags::WRONLY => WRITE,
        _ => READ,
    };
    // SAFETY: the descriptor is open, and is marked as never to be closed.
    let mut file = OpenFile::plain(unsafe { OwnedFd::from_raw_fd(fd) });
    file.borrowed = true;
    Ok(Object::File(Arc::new(file), rights))
}

/// `_get_osfhandle`, which reports through `errno`.
pub fn handle_of_descriptor(fd: i32) -> Handle {
    let handle = FIRST_DESCRIPTOR.wrapping_add((fd as usize).wrapping_mul(4));
    if fd >= 0 && handle < internal::FIRST_GIFT && of_descriptor(fd).is_ok() {
        return handle;
    }
    // SAFETY: `errno` is this thread's own.
    unsafe { *libc::__errno_location() = libc::EBADF };
    usize::MAX
}

fn path_of<U: Unit>(name: Pointer<U>) -> Result<PathBuf> {
    require(!name.is_null(), ERROR_PATH_NOT_FOUND)?;
    // Bytes pass as they are, since a Linux path need not be Unicode.
    let bytes = match size_of::<U>() {
        // SAFETY: the units are bytes.
        1 => unsafe { name.cast::<u8>() }.units()?,
        _ => String::from_utf16(&name.utf16()?).or_else(|_| fail(ERROR_INVALID_NAME))?.into(),
    };
    require(!bytes.is_empty(), ERROR_PATH_NOT_FOUND)?;
    let rest = bytes.strip_prefix(br"\\?\").unwrap_or(&bytes);
    let slashed = rest.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte });
    Ok(OsString::from_vec(slashed.collect()).into())
}

fn path_error(errno: Errno, path: &Path) -> Error {
    let has_folder = || path.parent().is_none_or(|up| up.as_os_str().is_empty() || up.is_dir());
    Error::from_win32_code(match errno {
        Errno::NOENT if has_folder() => ERROR_FILE_NOT_FOUND,
        Errno::NOENT | Errno::NOTDIR | Errno::LOOP => ERROR_PATH_NOT_FOUND,
        Errno::EXIST => ERROR_FILE_EXISTS,
        Errno::ISDIR | Errno::NXIO => ERROR_ACCESS_DENIED,
        Errno::NAMETOOLONG => ERROR_FILENAME_EXCED_RANGE,
        Errno::TXTBSY => ERROR_SHARING_VIOLATION,
        _ => return os_error(errno),
    })
}

/// Checks that a new handle and those that exist allow each other.
fn check_sharing(file: Identity, rights: u32, share: u32) -> Result<()> {
    let uses = |rights: u32| rights & SHARED | if rights & EXECUTE != 0 { READ } else { 0 };
    let clashes = |other: &OpenFile, theirs: u32| {
        other.sharing.is_some_and(|(id, allowed)| {
            id == file
                && rights != 0
                && theirs != 0
                && (uses(rights) & !allowed | uses(theirs) & !share) != 0
        })
    };
    let mapped = internal::file_use(file);
    let by_section =
        mapped.writable && rights != 0 && share & WRITE == 0 || mapped.image && rights & WRITE != 0;
    require(!by_section && !handle::any_file(clashes), ERROR_SHARING_VIOLATION)
}

/// Also tells whether the file existed.
fn open_or_create(
    path: &Path,
    flags: OFlags,
    mode: Mode,
    disposition: u32,
) -> Result<(OwnedFd, bool), Errno> {
    let open = |more| rustix::fs::open(path, flags | more, mode);
    if disposition != CREATE_NEW {
        match open(OFlags::empty()) {
            Err(Errno::NOENT) if matches!(disposition, CREATE_ALWAYS | OPEN_ALWAYS) => {}
            other => return other.map(|fd| (fd, true)),
        }
    }
    match open(OFlags::CREATE | OFlags::EXCL) {
        Err(Errno::EXIST) if disposition != CREATE_NEW => open(OFlags::CREATE).map(|fd| (fd, true)),
        other => other.map(|fd| (fd, false)),
    }
}

pub fn create<U: Unit>(
    name: Pointer<U>,
    (access, share): (u32, u32),
    security: Security,
    (disposition, flags): (u32, u32),
) -> Result<Handle> {
    let doomed = flags & FILE_FLAG_DELETE_ON_CLOSE != 0;
    let rights = rights(access) | if doomed { DELETE } else { 0 };
    let truncates = matches!(disposition, CREATE_ALWAYS | TRUNCATE_EXISTING);
    require(
        (CREATE_NEW..=TRUNCATE_EXISTING).contains(&disposition) && share <= SHARED,
        ERROR_INVALID_PARAMETER,
    )?;
    require(disposition != TRUNCATE_EXISTING || rights & WRITE != 0, ERROR_INVALID_PARAMETER)?;
    check_security(security)?;
    let path = path_of(name)?;
    // Without this flag, opening a pipe would wait for its other end.
    let mut how = OFlags::CLOEXEC | OFlags::NOCTTY | OFlags::NONBLOCK;
    how |= match (rights & (READ | EXECUTE) != 0, rights & WRITE != 0 || truncates) {
        (true, true) => OFlags::RDWR,
        (false, true) => OFlags::WRONLY,
        (_, false) => OFlags::RDONLY,
    };
    how.set(OFlags::DSYNC, flags & FILE_FLAG_WRITE_THROUGH != 0);
    let writes_anywhere = access & (GENERIC_ALL | GENERIC_WRITE | FILE_WRITE_DATA) != 0;
    how.set(OFlags::APPEND, access & FILE_APPEND_DATA != 0 && !writes_anywhere);
    let mode =
        Mode::from_raw_mode(if flags & FILE_ATTRIBUTE_READONLY != 0 { 0o444 } else { 0o666 });

    let _held = handle::lock(&handle::OPENING);
    let (fd, existed) =
        open_or_create(&path, how, mode, disposition).map_err(|errno| path_error(errno, &path))?;
    let stat = rustix::fs::fstat(&fd).map_err(os_error)?;
    require(FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile, ERROR_ACCESS_DENIED)?;
    let truncates = truncates && existed;
    check_sharing(identity(&stat), rights | if truncates { WRITE } else { 0 }, share)?;
    if truncates {
        require(!internal::file_use(identity(&stat)).mapped, ERROR_USER_MAPPED_FILE)?;
        rustix::fs::ftruncate(&fd, 0).map_err(os_error)?;
    }
    let mut file = OpenFile::plain(fd);
    file.sharing = Some((identity(&stat), share));
    file.doomed = doomed.then(|| (std::path::absolute(&path).unwrap_or(path), std::process::id()));
    let reused = existed && matches!(disposition, CREATE_ALWAYS | OPEN_ALWAYS);
    error::set_last(if reused { ERROR_ALREADY_EXISTS } else { 0 });
    Ok(handle::insert(Object::File(Arc::new(file), rights)))
}

pub fn delete<U: Unit>(name: Pointer<U>) -> Result<()> {
    let path = path_of(name)?;
    let _held = handle::lock(&handle::OPENING);
    let stat = rustix::fs::lstat(&path).map_err(|errno| path_error(errno, &path))?;
    check_sharing(identity(&stat), DELETE, SHARED)?;
    require(
        stat.st_mode & 0o222 != 0 && !internal::file_use(identity(&stat)).image,
        ERROR_ACCESS_DENIED,
    )?;
    rustix::fs::unlink(&path).map_err(|errno| path_error(errno, &path))
}
