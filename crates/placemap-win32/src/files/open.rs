//! Opening and deleting ordinary files. Sharing modes hold within this process.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{self, fail, os_error, reply_or, require, succeeds};
use crate::abi::{export::exports, text::Unit};
use crate::objects::object::{Handle, Object};
use crate::objects::open_file::{
    DELETE, EXECUTE, Identity, OpenFile, READ, Source, WRITE, identity, rights,
};
use crate::objects::security::{self, Security};
use crate::objects::{handle, table};
use placemap::os::{self, Descriptor};
use placemap::{Error, Result};
use rustix::fs::{FileType, Mode, OFlags};
use rustix::io::Errno;
use std::os::{fd::OwnedFd, unix::ffi::OsStringExt};
use std::path::{Path, PathBuf};
use std::{ffi::OsString, sync::Arc};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::Storage::FileSystem::*;

exports!(_get_osfhandle; text CreateFile, DeleteFile);

const SHARED: u32 = READ | WRITE | DELETE;

extern "C" fn CreateFile<U: Unit>(
    name: Pointer<U>,
    access: u32,
    share: u32,
    security: Security,
    disposition: u32,
    flags: u32,
    _template: Handle,
) -> Handle {
    reply_or(usize::MAX, || create(name, (access, share), security, (disposition, flags)))
}

extern "C" fn DeleteFile<U: Unit>(name: Pointer<U>) -> Bool {
    succeeds(|| delete(name))
}

/// It reports through `errno`.
extern "C" fn _get_osfhandle(fd: i32) -> Handle {
    handle::of_descriptor(fd).unwrap_or_else(|| {
        // SAFETY: `errno` is this thread's own.
        unsafe { *libc::__errno_location() = libc::EBADF };
        usize::MAX
    })
}

pub fn path_of<U: Unit>(name: Pointer<U>) -> Result<PathBuf> {
    require(!name.is_null(), ERROR_PATH_NOT_FOUND)?;
    // Bytes pass as they are, since a Linux path need not be Unicode.
    let bytes = match size_of::<U>() {
        1 => name.cast::<u8>(0).units()?,
        _ => String::from_utf16(&name.utf16()?).or_else(|_| fail(ERROR_INVALID_NAME))?.into(),
    };
    require(!bytes.is_empty(), ERROR_PATH_NOT_FOUND)?;
    let rest = bytes.strip_prefix(br"\\?\").unwrap_or(&bytes);
    let slashed = rest.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte });
    Ok(OsString::from_vec(slashed.collect()).into())
}

pub fn path_error(errno: Errno, path: &Path) -> Error {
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
    let by_section = os::file_use(file.0, file.1).writable && share & WRITE == 0;
    let by_handle = || {
        table::all().any(
            |entry| matches!(&entry.object, Object::File(other, theirs) if clashes(other, *theirs)),
        )
    };
    require(!by_section && !by_handle(), ERROR_SHARING_VIOLATION)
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

fn create<U: Unit>(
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
    let inheritable = security::check(security)?;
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

    let (_held, mut existed) = (handle::lock(), false);
    let kept = Descriptor::open(|| {
        let fd;
        (fd, existed) = open_or_create(&path, how, mode, disposition)?;
        Ok(fd)
    });
    let kept = kept.map_err(|error| {
        Errno::from_io_error(&error)
            .map_or_else(|| error::io_error(error), |errno| path_error(errno, &path))
    })?;
    let stat = rustix::fs::fstat(kept.get()?).map_err(os_error)?;
    let used = os::file_use(stat.st_dev, stat.st_ino);
    // An image lets its file be appended to, and be renamed, but not be changed or deleted.
    require(!used.image || !(writes_anywhere || truncates), ERROR_SHARING_VIOLATION)?;
    require(!used.image || !doomed, ERROR_ACCESS_DENIED)?;
    require(FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile, ERROR_ACCESS_DENIED)?;
    let truncates = truncates && existed;
    check_sharing(identity(&stat), rights | if truncates { WRITE } else { 0 }, share)?;
    if truncates {
        require(!used.mapped, ERROR_USER_MAPPED_FILE)?;
        rustix::fs::ftruncate(kept.get()?, 0).map_err(os_error)?;
    }
    let mut file = OpenFile::new(Source::Kept(kept));
    file.sharing = Some((identity(&stat), share));
    file.doomed = doomed.then(|| (std::path::absolute(&path).unwrap_or(path), std::process::id()));
    let reused = existed && matches!(disposition, CREATE_ALWAYS | OPEN_ALWAYS);
    error::set_last(if reused { ERROR_ALREADY_EXISTS } else { 0 });
    handle::insert(Object::File(Arc::new(file), rights), inheritable)
}

fn delete<U: Unit>(name: Pointer<U>) -> Result<()> {
    let path = path_of(name)?;
    let _held = handle::lock();
    let stat = rustix::fs::lstat(&path).map_err(|errno| path_error(errno, &path))?;
    check_sharing(identity(&stat), DELETE, SHARED)?;
    require(
        stat.st_mode & 0o222 != 0 && !os::file_use(stat.st_dev, stat.st_ino).image,
        ERROR_ACCESS_DENIED,
    )?;
    rustix::fs::unlink(&path).map_err(|errno| path_error(errno, &path))
}
