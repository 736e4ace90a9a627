//! File locks and facts, the standard handles, and the flags and descriptors of handles.

use crate::abi::argument::{Bool, Pointer, join_halves};
use crate::abi::error::{fail, reply, require, succeeds};
use crate::abi::{export::companions, status, text, text::Unit};
use crate::files::io::{Overlapped, complete};
use crate::files::{metadata, range_lock};
use crate::objects::{handle, inherit, object::Handle, table};
use placemap::Result;
use rustix::fs::FileType;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::Security::{SE_DACL_PRESENT, SECURITY_DESCRIPTOR};
use windows_sys::Win32::Storage::FileSystem::{
    FILE_ATTRIBUTE_ARCHIVE, FILE_ATTRIBUTE_DIRECTORY, FILE_ATTRIBUTE_READONLY, FILE_TYPE_CHAR,
    FILE_TYPE_DISK, FILE_TYPE_PIPE, LOCKFILE_EXCLUSIVE_LOCK, LOCKFILE_FAIL_IMMEDIATELY,
};

companions!(LockFile, LockFileEx, UnlockFile, UnlockFileEx, GetOverlappedResult, GetFileInformationByHandle, GetFileType, GetStdHandle, SetStdHandle, GetConsoleScreenBufferInfo, GetHandleInformation, SetHandleInformation, InitializeSecurityDescriptor, SetSecurityDescriptorDacl; text WriteConsole);

fn range(start: u64, low: u32, high: u32) -> Range<u64> {
    start..start.saturating_add(join_halves(high, low))
}

extern "C" fn LockFile(file: Handle, low: u32, high: u32, len_low: u32, len_high: u32) -> Bool {
    succeeds(|| {
        range_lock::lock(
            &*handle::file(file, 0)?,
            range(join_halves(high, low), len_low, len_high),
            true,
            false,
        )
    })
}

extern "C" fn UnlockFile(file: Handle, low: u32, high: u32, len_low: u32, len_high: u32) -> Bool {
    succeeds(|| {
        range_lock::unlock(
            &*handle::file(file, 0)?,
            range(join_halves(high, low), len_low, len_high),
        )
    })
}

extern "C" fn LockFileEx(
    file: Handle,
    flags: u32,
    reserved: u32,
    low: u32,
    high: u32,
    position: Pointer<Overlapped>,
) -> Bool {
    succeeds(|| {
        require(reserved == 0, ERROR_INVALID_PARAMETER)?;
        let (file, position) = (handle::file(file, 0)?, position.output(1)?);
        range_lock::lock(
            &file,
            range(position.get(0).offset, low, high),
            flags & LOCKFILE_EXCLUSIVE_LOCK != 0,
            flags & LOCKFILE_FAIL_IMMEDIATELY == 0,
        )?;
        complete(&position, Ok(()), 0)
    })
}

extern "C" fn UnlockFileEx(
    file: Handle,
    reserved: u32,
    low: u32,
    high: u32,
    position: Pointer<Overlapped>,
) -> Bool {
    succeeds(|| {
        require(reserved == 0, ERROR_INVALID_PARAMETER).and_then(|()| {
            range_lock::unlock(&*handle::file(file, 0)?, range(position.get()?.offset, low, high))
        })
    })
}

/// Every transfer has completed when its call returns, so there is nothing to wait for.
extern "C" fn GetOverlappedResult(
    _file: Handle,
    position: Pointer<Overlapped>,
    done: Pointer<u32>,
    _wait: Bool,
) -> Bool {
    succeeds(|| {
        let position = position.get()?;
        require(position.status as NTSTATUS != STATUS_PENDING, ERROR_IO_INCOMPLETE)?;
        done.set(position.count as u32)?;
        require(position.status as NTSTATUS >= 0, status::to_code(position.status as NTSTATUS))
    })
}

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

/// What `SetStdHandle` has put in the place of descriptors 0 to 2.
static STANDARD: [AtomicUsize; 3] = [const { AtomicUsize::new(UNSET) }; 3];
const UNSET: Handle = 1;

fn standard(which: i32) -> Result<usize> {
    require((-12..=-10).contains(&which), ERROR_INVALID_HANDLE).map(|()| (-10 - which) as usize)
}

extern "C" fn GetStdHandle(which: i32) -> Handle {
    crate::abi::error::reply_or(handle::CURRENT, || {
        standard(which).map(|fd| match STANDARD[fd].load(SeqCst) {
            UNSET => handle::of_descriptor(fd as i32).unwrap_or(0),
            set => set,
        })
    })
}

extern "C" fn SetStdHandle(which: i32, handle: Handle) -> Bool {
    succeeds(|| standard(which).map(|fd| STANDARD[fd].store(handle, SeqCst)))
}

/// The columns and rows of a terminal. Any other file is no console.
fn console(file: Handle) -> Result<(i16, i16)> {
    let size = rustix::termios::tcgetwinsize(handle::file(file, 0)?.fd()?);
    size.map_or_else(
        |_| fail(ERROR_INVALID_HANDLE),
        |size| Ok((size.ws_col as i16, size.ws_row as i16)),
    )
}

extern "C" fn GetConsoleScreenBufferInfo(file: Handle, out: Pointer<[i16; 11]>) -> Bool {
    succeeds(|| {
        console(file).and_then(|(columns, rows)| {
            out.set([columns, rows, 0, 0, 7, 0, 0, columns - 1, rows - 1, columns, rows])
        })
    })
}

extern "C" fn WriteConsole<U: Unit>(
    file: Handle,
    units: Pointer<U>,
    count: u32,
    done: Pointer<u32>,
    _reserved: usize,
) -> Bool {
    succeeds(|| {
        console(file)?;
        let (done, text) = (
            done.optional_output()?,
            text::lossy(&Vec::from_iter(units.input(count as usize)?.iter())),
        );
        handle::file(file, 0)?.with_file(|mut file| {
            std::io::Write::write_all(&mut file, text.as_bytes())
                .map_err(crate::abi::error::io_error)
        })?;
        done.put(count);
        Ok(())
    })
}

extern "C" fn GetHandleInformation(object: Handle, out: Pointer<u32>) -> Bool {
    succeeds(|| {
        handle::get(object)?;
        out.set(
            table::get(handle::in_table(object)?)
                .is_some_and(|entry| entry.bequest.lock().is_ok_and(|bequest| bequest.is_some()))
                .into(),
        )
    })
}

extern "C" fn SetHandleInformation(object: Handle, mask: u32, flags: u32) -> Bool {
    succeeds(|| {
        handle::get(object).and(require(
            mask & flags & HANDLE_FLAG_PROTECT_FROM_CLOSE == 0,
            ERROR_NOT_SUPPORTED,
        ))?;
        let is_changed = mask & HANDLE_FLAG_INHERIT != 0 && handle::descriptor_of(object).is_none();
        if is_changed {
            inherit::set(handle::in_table(object)?, flags & HANDLE_FLAG_INHERIT != 0)
        } else {
            Ok(())
        }
    })
}

extern "C" fn InitializeSecurityDescriptor(
    out: Pointer<SECURITY_DESCRIPTOR>,
    revision: u32,
) -> Bool {
    succeeds(|| {
        require(revision == 1, ERROR_UNKNOWN_REVISION)
            .and_then(|()| out.set(SECURITY_DESCRIPTOR { Revision: 1, ..Default::default() }))
    })
}

extern "C" fn SetSecurityDescriptorDacl(
    descriptor: Pointer<SECURITY_DESCRIPTOR>,
    present: Bool,
    list: usize,
    _defaulted: Bool,
) -> Bool {
    succeeds(|| {
        let (control, list) = if present != 0 { (SE_DACL_PRESENT, list) } else { (0, 0) };
        let before = descriptor.get()?;
        descriptor.set(SECURITY_DESCRIPTOR {
            Control: before.Control & !SE_DACL_PRESENT | control,
            Dacl: crate::abi::argument::pointer(list),
            ..before
        })
    })
}
