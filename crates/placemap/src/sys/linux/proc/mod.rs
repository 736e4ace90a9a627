//! Readers of `/proc` and `/sys` that use small stack buffers only.

mod maps;
mod pagemap;

pub(super) use maps::{Maps, Vma};
pub(super) use pagemap::{Pagemap, Select};

use super::{kernel::os_error, machine::Probed};
use crate::model::{Error, ErrorKind, Result};
use rustix::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use std::{ffi::CStr, fmt, io::Write};

pub(super) fn open(path: &CStr) -> Result<OwnedFd> {
    let opened = rustix::fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty());
    opened.map_err(|errno| match errno {
        Errno::NOENT => Error::new(ErrorKind::Unsupported, "this call needs /proc; mount it"),
        _ => os_error(errno),
    })
}

/// A short path, formatted on the stack.
pub(super) struct ShortPath([u8; 96]);

impl ShortPath {
    pub fn new(text: fmt::Arguments) -> Self {
        let mut bytes = [0; 96];
        _ = (&mut bytes[..95]).write_fmt(text);
        Self(bytes)
    }

    /// The link to one of this thread's descriptors.
    pub fn of(fd: BorrowedFd) -> Self {
        Self::new(format_args!("/proc/thread-self/fd/{}", fd.as_raw_fd()))
    }

    pub fn get(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.0).unwrap_or_default()
    }
}

/// Opens the file behind `fd` anew, with its own access mode, offset and locks.
pub(super) fn reopen(fd: impl AsFd, writable: bool) -> Result<OwnedFd, Errno> {
    let mode = if writable { OFlags::RDWR } else { OFlags::RDONLY };
    rustix::fs::open(ShortPath::of(fd.as_fd()).get(), mode | OFlags::CLOEXEC, Mode::empty())
}

/// Offers the first 128 bytes of each line to `visit`, until it gives an answer.
pub(super) fn find_in_lines<T>(
    file: BorrowedFd,
    mut visit: impl FnMut(&[u8]) -> Option<T>,
) -> Result<Option<T>> {
    let (mut buffer, mut line) = ([0; 512], [0; 128]);
    let (mut offset, mut len) = (0, 0);
    loop {
        let read = rustix::io::retry_on_intr(|| rustix::io::pread(file, &mut buffer, offset));
        let count = read.map_err(os_error)?;
        if count == 0 {
            return Ok(None);
        }
        offset += count as u64;
        for &byte in &buffer[..count] {
            if byte == b'\n' {
                if let Some(answer) = visit(&line[..std::mem::take(&mut len)]) {
                    return Ok(Some(answer));
                }
            } else if len < line.len() {
                line[len] = byte;
                len += 1;
            }
        }
    }
}

pub(super) fn parse(digits: &[u8], radix: u32) -> Option<usize> {
    usize::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()
}

/// The first decimal number after `label`, on the first line of the file that begins with it.
pub(super) fn labelled_number(path: &CStr, label: &[u8]) -> Option<usize> {
    let found = find_in_lines(open(path).ok()?.as_fd(), |line| number_after(line, label));
    found.ok()?
}

pub(super) fn number_after(line: &[u8], label: &[u8]) -> Option<usize> {
    parse(line.strip_prefix(label)?.trim_ascii_start().split(u8::is_ascii_whitespace).next()?, 10)
}

/// The number that a file begins with.
pub(super) fn number(path: &CStr) -> Option<usize> {
    labelled_number(path, b"")
}

/// The bytes of RAM that can be had without swapping.
pub(super) fn available_ram() -> Option<usize> {
    labelled_number(c"/proc/meminfo", b"MemAvailable:").map(|kib| kib << 10)
}

fn read_mapping_limit() -> usize {
    number(c"/proc/sys/vm/max_map_count").unwrap_or(65530)
}

static MAPPING_LIMIT: Probed = Probed::new();

pub(super) fn mapping_limit() -> usize {
    MAPPING_LIMIT.get(read_mapping_limit)
}

/// Whether the process has too many mappings to split one in three.
pub(super) fn is_at_mapping_limit() -> bool {
    let Ok(maps) = open(c"/proc/self/maps") else { return false };
    let mut count = 0;
    _ = find_in_lines(maps.as_fd(), |_| {
        count += 1;
        None::<()>
    });
    count + 4 >= MAPPING_LIMIT.refresh(read_mapping_limit)
}
