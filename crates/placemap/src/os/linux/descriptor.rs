//! The library's care for descriptors, for code that builds on it.

use crate::sys::native::{self, Role, number};
use crate::{Error, Result};
use rustix::io::Errno;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

/// A descriptor that stays out of the program's way, as a handle does on Windows.
///
/// It is never a standard stream's number, and beyond the first few it takes none that the program
/// could use. If the program closes the number and reuses it, this neither uses nor closes that.
///
/// ```
/// use placemap::os::Descriptor;
/// use std::os::fd::AsRawFd;
///
/// let kept = Descriptor::open(|| Ok(std::fs::File::open("/proc/self/exe")?.into()))?;
/// assert!(kept.get()?.as_raw_fd() > 2);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct Descriptor(native::Descriptor);

/// Off a standard stream's number, so that an open that has succeeded is not repeated.
fn lifted(opened: io::Result<OwnedFd>) -> Result<OwnedFd, Errno> {
    number::lift(opened.map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::IO))?)
}

impl Descriptor {
    /// Keeps what `open` opens. If that fails at the soft `RLIMIT_NOFILE`, it is called again,
    /// perhaps several times, with the limit raised; signals may be blocked. It should be quick then,
    /// since other threads see that limit, and a child that starts meanwhile inherits it.
    pub fn open(mut open: impl FnMut() -> io::Result<OwnedFd>) -> io::Result<Self> {
        number::check_streams();
        Self::keep(number::open_here(|| lifted(open())))
    }

    /// Like [`open`](Self::open), but at the limit `open` runs in a short-lived task with limits and
    /// an id of its own, so that the process's limit stays as it is. Where the system allows no such
    /// task, the two calls are the same.
    ///
    /// # Safety
    /// `open` does no more than a signal handler may, and returns: it does not panic, abort or exit.
    /// It starts no thread or process, and needs at most 32 KiB of stack.
    #[allow(unsafe_code, reason = "the caller vouches for the closure")]
    pub unsafe fn open_aside(mut open: impl FnMut() -> io::Result<OwnedFd>) -> io::Result<Self> {
        number::check_streams();
        Self::keep(number::open(|| lifted(open())))
    }

    fn keep(opened: Result<OwnedFd, Errno>) -> io::Result<Self> {
        let fd = opened.map_err(|errno| io::Error::from_raw_os_error(errno.raw_os_error()))?;
        let identity = native::identity(fd.as_fd())?;
        Ok(Self(native::Descriptor::own_beside_program(fd, Role::Plain, identity)?))
    }

    /// Keeps a duplicate of `fd`, which shares its position.
    pub fn duplicate(fd: BorrowedFd) -> Result<Self> {
        native::Descriptor::duplicate(fd, native::identity(fd)?, Role::Plain).map(Self)
    }

    /// Makes each child of a later `fork` close it at once, so that the description's locks go with
    /// this process. In the child, [`get`](Self::get) then fails.
    pub fn close_on_fork(&self) {
        self.0.set_role(Role::Private);
    }

    /// Makes its drop leave this process's `fcntl` locks on the file, which a close would end. While
    /// there are some it stays open, until a later drop of this kind or of a file's section.
    ///
    /// It undoes [`close_on_fork`](Self::close_on_fork), and that undoes this.
    pub fn close_after_locks(&self) {
        self.0.set_role(Role::ProgramFile);
    }

    /// The descriptor. It fails with [`InvalidHandle`](crate::ErrorKind::InvalidHandle) once the
    /// program has closed it.
    pub fn get(&self) -> Result<BorrowedFd<'_>, Error> {
        self.0.get()
    }
}

/// Unlike [`get`](Descriptor::get), this makes no system call, and so does not notice that the
/// program has closed or reused the number. One that is known to be lost is given as `i32::MAX`.
impl AsRawFd for Descriptor {
    #[inline]
    fn as_raw_fd(&self) -> RawFd {
        self.0.unchecked_number().unwrap_or(RawFd::MAX)
    }
}
