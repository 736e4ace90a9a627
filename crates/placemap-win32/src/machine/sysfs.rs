//! Reading the kernel's small files about processors. Nothing here allocates.

use crate::abi::error::os_error;
use placemap::Result;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use std::ffi::CStr;
use std::fmt::Arguments;
use std::io::Write;

/// The longest list of 1,024 processors that the kernel can print has fewer bytes.
const LONGEST: usize = 3072;

/// Parses the file at `path` below `/sys/devices/system`. It gives `None` where there is none, and
/// fails only if a shortage keeps it from looking.
pub fn read<T>(path: Arguments, parse: impl FnOnce(&str) -> Option<T>) -> Result<Option<T>> {
    let mut text = [0; LONGEST];
    match read_into(path, &mut text) {
        Ok(len) => Ok(str::from_utf8(&text[..len]).ok().and_then(|text| parse(text.trim()))),
        Err(errno @ (Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => Err(os_error(errno)),
        Err(_) => Ok(None),
    }
}

fn read_into(path: Arguments, text: &mut [u8]) -> rustix::io::Result<usize> {
    let mut name = [0; 128];
    write!(&mut name[..], "/sys/devices/system/{path}").or(Err(Errno::NAMETOOLONG))?;
    let name = CStr::from_bytes_until_nul(&name).or(Err(Errno::NAMETOOLONG))?;
    let file = rustix::fs::open(name, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())?;
    rustix::io::read(&file, text)
}
