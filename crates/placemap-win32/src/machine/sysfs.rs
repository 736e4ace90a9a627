//! Reading the kernel's small files about processors. Nothing here allocates.

use rustix::fs::{Mode, OFlags};
use std::ffi::CStr;
use std::fmt::Arguments;
use std::io::Write;

/// The longest list of 1,024 processors that the kernel can print has fewer bytes.
const LONGEST: usize = 3072;

/// Parses the file at `path` below `/sys/devices/system`. It gives `None` where there is none.
pub fn read<T>(path: Arguments, parse: impl FnOnce(&str) -> Option<T>) -> Option<T> {
    let (mut name, mut text) = ([0; 128], [0; LONGEST]);
    write!(&mut name[..], "/sys/devices/system/{path}").ok()?;
    let name = CStr::from_bytes_until_nul(&name).ok()?;
    let file = rustix::fs::open(name, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok()?;
    let len = rustix::io::read(&file, &mut text).ok()?;
    parse(str::from_utf8(&text[..len]).ok()?.trim())
}
