//! The files of [doors](super::door): making, finding and removing them.
//!
//! A door is the file `placemap-door-NUMBER` in a folder. While its process lives, that has a lock on
//! the folder's byte of that number. A door without one is left over, and the next one removes it.
//!
//! A public door is in the folder that all users share, and has a random number. A private one is in
//! a user's own folder. Its number begins with its process id, since that is what a record shows.

use super::obstacle::{self, Obstacle};
use crate::model::{Error, ErrorKind, Result};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::descriptor::number;
use crate::sys::linux::kernel::proc::{self, ShortPath};
use crate::sys::linux::kernel::{file, socket, syscall::os_error};
use rustix::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;
use rustix::net::{self, SocketAddrUnix};
use std::ops::Range;

const PREFIX: &str = "placemap-door-";
/// The random bits of a public door's number, and of a private one's.
pub const PUBLIC_BITS: u32 = 24;
const PRIVATE_BITS: u32 = 10;

pub fn file_name(number: u32) -> ShortPath {
    ShortPath::new(format_args!("{PREFIX}{number:x}"))
}

/// The numbers that a private door of that process can have.
pub fn numbers_of(pid: u32) -> Range<i64> {
    i64::from(pid) << PRIVATE_BITS..(i64::from(pid) + 1) << PRIVATE_BITS
}

/// Opens a folder anew, with locks of its own.
pub fn reopen_folder(folder: BorrowedFd) -> Result<OwnedFd> {
    proc::open_folder(folder, c".").map_err(os_error)
}

/// Removes the doors of dead processes, as far as this user may.
fn sweep(folder: BorrowedFd) {
    let mut buffer = [std::mem::MaybeUninit::uninit(); 2048];
    let mut entries = rustix::fs::RawDir::new(folder, &mut buffer);
    // A `fork` waits for this, so another user's files must not make it long.
    for _ in 0..1024 {
        let Some(Ok(entry)) = entries.next() else { return };
        let digits = entry.file_name().to_bytes().strip_prefix(PREFIX.as_bytes());
        if let Some(number) = digits.and_then(|digits| proc::parse(digits, 16))
            && file::find_lock(folder, number as i64, 1) == Ok(None)
        {
            // Another user's stays for that user.
            _ = rustix::fs::unlinkat(folder, entry.file_name(), AtFlags::empty());
        }
    }
}

/// A socket can be bound only by a path, so it takes one through the folder `proc`.
pub fn listen(
    listener: BorrowedFd,
    proc: &str,
    folder: BorrowedFd,
    number: u32,
    is_public: bool,
) -> Result<(), Errno> {
    let path = format_args!("{proc}/thread-self/fd/{}/{PREFIX}{number:x}", folder.as_raw_fd());
    net::bind(listener, &SocketAddrUnix::new(ShortPath::new(path).get())?)?;
    let mode = Mode::from_raw_mode(if is_public { 0o666 } else { 0o600 });
    rustix::fs::chmodat(folder, file_name(number).get(), mode, AtFlags::empty())?;
    socket::refuse_descriptors(listener);
    net::listen(listener, 1024)
}

/// Makes `listener` a door in `folder`, which is a new description, and gives its number.
pub fn set_up(
    listener: BorrowedFd,
    proc: &str,
    folder: BorrowedFd,
    is_public: bool,
) -> Result<u32> {
    sweep(folder);
    let numbers = if is_public { 0..1 << PUBLIC_BITS } else { numbers_of(std::process::id()) };
    for _ in 0..64 {
        let number =
            numbers.start + (obstacle::random() % (numbers.end - numbers.start) as u64) as i64;
        file::try_lock(folder, false, number, 1)?;
        match listen(listener, proc, folder, number as u32, is_public) {
            Err(Errno::ADDRINUSE) => file::unlock(folder),
            Err(errno) => {
                file::unlock(folder);
                return Err(os_error(errno));
            }
            Ok(()) => return Ok(number as u32),
        }
    }
    Err(Error::new(ErrorKind::Busy, "the folder of names has no room for another socket"))
}

/// Connects to the door of that number. It follows no link that stands in its place.
pub fn knock(folder: BorrowedFd, number: u32) -> Result<Descriptor, Obstacle> {
    let (name, flags) = (file_name(number), OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC);
    let found = match number::open(|| rustix::fs::openat(folder, name.get(), flags, Mode::empty()))
    {
        Err(Errno::NOENT) => return Err(Obstacle::EmptyHanded),
        other => other.map_err(os_error)?,
    };
    let socket = Descriptor::new(socket::new()?, Role::Private)?;
    let address = SocketAddrUnix::new(ShortPath::of(found.as_fd()).get()).map_err(os_error)?;
    match net::connect(socket.get()?, &address) {
        Ok(()) => Ok(socket),
        Err(Errno::AGAIN) => Err(Obstacle::Silent),
        Err(_) => Err(Obstacle::EmptyHanded),
    }
}
