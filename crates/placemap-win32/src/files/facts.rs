//! What kind of file or drive a handle or a path stands for, and its attributes.

use super::metadata;
use super::open::{path_error, path_of, remove_leftover};
use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{io_error, reply, reply_or, require, succeeds};
use crate::abi::{export::companions, text::Unit};
use crate::objects::object::Handle;
use placemap::Result;
use rustix::{fs::FileType, io::Errno};
use std::{fs::Metadata, os::unix::fs::MetadataExt};
use windows_sys::Win32::Foundation::{ERROR_INVALID_PARAMETER, FILETIME};
use windows_sys::Win32::Storage::FileSystem::*;

companions!(GetFileInformationByHandle, GetFileType, AreFileApisANSI;
    text GetFileAttributes, GetFileAttributesEx, GetDriveType);

fn describe(file: &Metadata) -> WIN32_FILE_ATTRIBUTE_DATA {
    let [created, read, written] = metadata::times(file)
        .map(|time| FILETIME { dwLowDateTime: time as u32, dwHighDateTime: (time >> 32) as u32 });
    let (kind, size) = if file.is_dir() {
        (FILE_ATTRIBUTE_DIRECTORY, 0)
    } else {
        (FILE_ATTRIBUTE_ARCHIVE, file.len())
    };
    let access = if file.permissions().readonly() { FILE_ATTRIBUTE_READONLY } else { 0 };
    WIN32_FILE_ATTRIBUTE_DATA {
        dwFileAttributes: kind | access,
        ftCreationTime: created,
        ftLastAccessTime: read,
        ftLastWriteTime: written,
        nFileSizeHigh: (size >> 32) as u32,
        nFileSizeLow: size as u32,
    }
}

/// A symbolic link is a reparse point. The rest is its target's, since on Linux a program meets links
/// where on Windows it never would.
fn describe_path<U: Unit>(name: Pointer<U>) -> Result<WIN32_FILE_ATTRIBUTE_DATA> {
    let path = path_of(name)?;
    // If that fails, the file is still there.
    _ = remove_leftover(&path);
    let own = path.symlink_metadata().map_err(|error| match Errno::from_io_error(&error) {
        Some(errno) => path_error(errno, &path),
        None => io_error(error),
    })?;
    if !own.is_symlink() {
        return Ok(describe(&own));
    }
    let mut found = describe(&path.metadata().unwrap_or(own));
    found.dwFileAttributes |= FILE_ATTRIBUTE_REPARSE_POINT;
    Ok(found)
}

extern "C" fn GetFileAttributes<U: Unit>(name: Pointer<U>) -> u32 {
    reply_or(INVALID_FILE_ATTRIBUTES, || Ok(describe_path(name)?.dwFileAttributes))
}

extern "C" fn GetFileAttributesEx<U: Unit>(
    name: Pointer<U>,
    level: GET_FILEEX_INFO_LEVELS,
    out: Pointer<WIN32_FILE_ATTRIBUTE_DATA>,
) -> Bool {
    succeeds(|| {
        require(level == GetFileExInfoStandard, ERROR_INVALID_PARAMETER)?;
        out.set(describe_path(name)?)
    })
}

extern "C" fn GetFileInformationByHandle(
    file: Handle,
    out: Pointer<BY_HANDLE_FILE_INFORMATION>,
) -> Bool {
    succeeds(|| {
        let file = metadata::of(file)?;
        let found = describe(&file);
        out.set(BY_HANDLE_FILE_INFORMATION {
            dwFileAttributes: found.dwFileAttributes,
            ftCreationTime: found.ftCreationTime,
            ftLastAccessTime: found.ftLastAccessTime,
            ftLastWriteTime: found.ftLastWriteTime,
            dwVolumeSerialNumber: file.dev() as u32,
            nFileSizeHigh: found.nFileSizeHigh,
            nFileSizeLow: found.nFileSizeLow,
            nNumberOfLinks: file.nlink() as u32,
            nFileIndexHigh: (file.ino() >> 32) as u32,
            nFileIndexLow: file.ino() as u32,
        })
    })
}

extern "C" fn GetFileType(file: Handle) -> u32 {
    reply(|| {
        Ok(match FileType::from_raw_mode(metadata::stat(file)?.st_mode) {
            FileType::CharacterDevice => FILE_TYPE_CHAR,
            FileType::Fifo | FileType::Socket => FILE_TYPE_PIPE,
            _ => FILE_TYPE_DISK,
        })
    })
}

/// The drive of a folder is the file system that holds it. Null is the current folder.
extern "C" fn GetDriveType<U: Unit>(root: Pointer<U>) -> u32 {
    const NO_ROOT_DIR: u32 = 1;
    const FIXED: u32 = 3;
    const REMOTE: u32 = 4;
    const CDROM: u32 = 5;
    const RAMDISK: u32 = 6;
    // The values of `f_type`: NFS, the three of SMB, 9P, Ceph and the two of AFS.
    const NETWORK: [u32; 8] = [
        0x6969,
        0x517B,
        0xFF53_4D42,
        0xFE53_4D42,
        0x0102_1997,
        0x00C3_6400,
        0x5346_414F,
        0x6B41_4653,
    ];
    // ISO 9660 and UDF.
    const OPTICAL: [u32; 2] = [0x9660, 0x1501_3346];
    // tmpfs, ramfs and hugetlbfs.
    const MEMORY: [u32; 3] = [0x0102_1994, 0x8584_58F6, 0x9584_58F6];

    let system = if root.is_null() {
        rustix::fs::statfs(c".").ok()
    } else {
        // With the dot, a file is refused.
        path_of(root).ok().and_then(|path| rustix::fs::statfs(path.join(".")).ok())
    };
    let Some(system) = system else { return NO_ROOT_DIR };
    match system.f_type as u32 {
        kind if NETWORK.contains(&kind) => REMOTE,
        kind if OPTICAL.contains(&kind) => CDROM,
        kind if MEMORY.contains(&kind) => RAMDISK,
        _ => FIXED,
    }
}

/// Both code pages are UTF-8, and nothing chooses the other.
extern "C" fn AreFileApisANSI() -> Bool {
    1
}
