//! What kind of file a handle stands for, and its attributes.

use super::metadata;
use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{reply, succeeds};
use crate::abi::export::companions;
use crate::objects::object::Handle;
use rustix::fs::FileType;
use windows_sys::Win32::Storage::FileSystem::{
    FILE_ATTRIBUTE_ARCHIVE, FILE_ATTRIBUTE_DIRECTORY, FILE_ATTRIBUTE_READONLY, FILE_TYPE_CHAR,
    FILE_TYPE_DISK, FILE_TYPE_PIPE,
};

companions!(GetFileInformationByHandle, GetFileType);

/// The output is a `BY_HANDLE_FILE_INFORMATION`.
extern "C" fn GetFileInformationByHandle(file: Handle, out: Pointer<[u32; 13]>) -> Bool {
    succeeds(|| {
        let (stat, [created, read, written]) = (metadata::stat(file)?, metadata::times(file)?);
        let kind = if FileType::from_raw_mode(stat.st_mode).is_dir() {
            FILE_ATTRIBUTE_DIRECTORY
        } else {
            FILE_ATTRIBUTE_ARCHIVE
        };
        let attributes = kind | if stat.st_mode & 0o222 == 0 { FILE_ATTRIBUTE_READONLY } else { 0 };
        let size = stat.st_size as u64;
        let words = [
            attributes.into(),
            created,
            created >> 32,
            read,
            read >> 32,
            written,
            written >> 32,
            stat.st_dev,
            size >> 32,
            size,
            stat.st_nlink as _,
            stat.st_ino >> 32,
            stat.st_ino,
        ];
        out.set(words.map(|word| word as u32))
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
