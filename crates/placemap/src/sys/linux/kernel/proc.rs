//! Readers of `/proc` and `/sys` that use small stack buffers only.

use super::descriptor::number;
use super::machine::{Probed, generation, page_size};
use super::signals::uninterrupted;
use super::syscall::os_error;
use crate::model::{Error, ErrorKind, Result};
use rustix::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use rustix::fs::{CWD, Mode, OFlags};
use rustix::io::Errno;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{ffi::CStr, fmt, io::Write};

pub fn open(path: &CStr) -> Result<OwnedFd> {
    let opened = number::open_here(|| {
        rustix::fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())
    });
    opened.map_err(|errno| match errno {
        Errno::NOENT => Error::new(ErrorKind::Unsupported, "this call needs /proc; mount it"),
        _ => os_error(errno),
    })
}

/// A short path, formatted on the stack.
#[derive(Clone, Copy)]
pub struct ShortPath([u8; 96]);

impl ShortPath {
    pub fn new(text: fmt::Arguments) -> Self {
        let mut bytes = [0; 96];
        let fits = (&mut bytes[..95]).write_fmt(text).is_ok();
        debug_assert!(fits, "every caller's text has a few numbers at most");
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
pub fn reopen(fd: impl AsFd, writable: bool) -> Result<OwnedFd, Errno> {
    open_link(CWD, &ShortPath::of(fd.as_fd()), writable, OFlags::empty())
}

/// Like [`reopen`], but it fails rather than wait for the holder of a lease.
pub fn reopen_at_once(fd: impl AsFd, writable: bool) -> Result<OwnedFd, Errno> {
    open_link(CWD, &ShortPath::of(fd.as_fd()), writable, OFlags::NONBLOCK)
}

/// Like [`reopen_at_once`], through a descriptor of `/proc`, which outlasts a `chroot`.
pub fn reopen_below(root: BorrowedFd, fd: BorrowedFd, writable: bool) -> Result<OwnedFd, Errno> {
    let link = ShortPath::new(format_args!("thread-self/fd/{}", fd.as_raw_fd()));
    open_link(root, &link, writable, OFlags::NONBLOCK)
}

fn open_link(
    base: BorrowedFd,
    link: &ShortPath,
    writable: bool,
    flags: OFlags,
) -> Result<OwnedFd, Errno> {
    let flags = flags | OFlags::CLOEXEC | if writable { OFlags::RDWR } else { OFlags::RDONLY };
    number::open(|| rustix::fs::openat(base, link.get(), flags, Mode::empty()))
}

/// Opens the folder that the file is in now. The link of a deleted file still names its last one.
pub fn open_folder_of(fd: BorrowedFd) -> Result<OwnedFd, Errno> {
    let mut name = [0; 4097];
    let len = rustix::fs::readlinkat_raw(CWD, ShortPath::of(fd).get(), &mut name[..4096])?;
    let slash = name[..len].iter().rposition(|&byte| byte == b'/').ok_or(Errno::NOENT)?;
    name[slash + 1] = 0;
    let path = CStr::from_bytes_until_nul(&name).or(Err(Errno::NOENT))?;
    open_folder(CWD, path)
}

/// Opens a folder to list or to lock it.
pub fn open_folder(base: BorrowedFd, path: &CStr) -> Result<OwnedFd, Errno> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    number::open(|| rustix::fs::openat(base, path, flags, Mode::empty()))
}

/// Offers the first 512 bytes of each line to `visit`, until it gives an answer.
pub fn find_in_lines<T>(
    file: BorrowedFd,
    mut visit: impl FnMut(&[u8]) -> Option<T>,
) -> Result<Option<T>> {
    let (mut buffer, mut line) = ([0; 512], [0; 512]);
    let (mut offset, mut len) = (0, 0);
    loop {
        let read = uninterrupted(|| rustix::io::pread(file, &mut buffer, offset));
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

/// Undoes the escapes in a path of `mountinfo`: a backslash and three octal digits.
pub fn unescape<'a>(mut field: &[u8], buffer: &'a mut [u8; 512]) -> &'a [u8] {
    let mut len = 0;
    while let Some((&first, rest)) = field.split_first() {
        let escaped = rest.get(..3).filter(|_| first == b'\\').and_then(|digits| parse(digits, 8));
        (buffer[len], field) = escaped.map_or((first, rest), |byte| (byte as u8, &rest[3..]));
        len += 1;
    }
    &buffer[..len]
}

pub fn parse(digits: &[u8], radix: u32) -> Option<usize> {
    usize::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()
}

/// The first decimal number after `label`, on the first line of the file that begins with it.
pub fn labelled_number(path: &CStr, label: &[u8]) -> Option<usize> {
    let found = find_in_lines(open(path).ok()?.as_fd(), |line| number_after(line, label));
    found.ok()?
}

pub fn number_after(line: &[u8], label: &[u8]) -> Option<usize> {
    parse(line.strip_prefix(label)?.trim_ascii_start().split(u8::is_ascii_whitespace).next()?, 10)
}

/// The number that a file begins with.
pub fn number(path: &CStr) -> Option<usize> {
    labelled_number(path, b"")
}

/// The bytes of RAM that can be had without swapping.
pub fn available_ram() -> Option<usize> {
    labelled_number(c"/proc/meminfo", b"MemAvailable:").map(|kib| kib << 10)
}

/// The bytes of address space in use.
pub fn mapped_bytes() -> Option<usize> {
    number(c"/proc/thread-self/statm").map(|pages| pages * page_size())
}

/// The bytes that `RLIMIT_DATA` counts.
pub fn data_bytes() -> Option<usize> {
    labelled_number(c"/proc/thread-self/status", b"VmData:").map(|kib| kib << 10)
}

/// Whether this process is in another PID namespace than the machine's first.
pub fn is_in_container() -> bool {
    /// The kernel gives the first one this inode.
    const FIRST: u64 = 0xEFFF_FFFC;
    /// One more than the generation that has asked, and then the answer. A child can be in another.
    static KNOWN: AtomicUsize = AtomicUsize::new(0);
    let asker = generation() + 1;
    if KNOWN.load(Relaxed) / 2 != asker {
        let answer =
            rustix::fs::stat(c"/proc/thread-self/ns/pid").is_ok_and(|stat| stat.st_ino != FIRST);
        KNOWN.store(asker * 2 + usize::from(answer), Relaxed);
    }
    KNOWN.load(Relaxed) % 2 == 1
}

pub fn mapping_limit() -> usize {
    static LIMIT: Probed = Probed::new();
    LIMIT.get(|| number(c"/proc/sys/vm/max_map_count").unwrap_or(65530))
}

/// Whether the kernel refuses memory that it cannot back. The setting is read again if `anew`.
pub fn is_overcommit_strict(anew: bool) -> bool {
    static MODE: Probed = Probed::new();
    let read = || number(c"/proc/sys/vm/overcommit_memory").unwrap_or(0);
    (if anew { MODE.refresh(read) } else { MODE.get(read) }) == 2
}
