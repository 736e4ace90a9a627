//! Finding out whether any program has a file open for writing. The kernel refuses a lease beside one.

use placemap::os::Descriptor;
use rustix::fs::{Mode, OFlags};
use std::os::fd::{AsRawFd, OwnedFd};
use std::{path::Path, time::Duration};

pub struct Lease {
    file: Option<OwnedFd>,
    is_refused: bool,
}

fn control(file: &OwnedFd, command: i32, value: i32) -> std::io::Result<i32> {
    // SAFETY: each command of this module takes a number, and the descriptor is ours.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, value) } {
        -1 => Err(std::io::Error::last_os_error()),
        answer => Ok(answer),
    }
}

impl Lease {
    /// It shows nothing.
    pub const NONE: Self = Self { file: None, is_refused: false };

    /// The kernel closes a dying holder's descriptors one by one, so its mode may go before its
    /// file. A caller that `is_patient` outlasts that.
    pub fn take(entry: &Path, owner: u32, is_patient: bool) -> Self {
        const F_SETSIG: i32 = 10;
        // The kernel gives one to nobody else.
        if ![0, owner].contains(&rustix::process::geteuid().as_raw()) {
            return Self::NONE;
        }
        let how = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let Ok(file) = rustix::fs::open(entry, how, Mode::empty()) else { return Self::NONE };
        let try_once = || {
            // A lease that is broken sends a signal. By default this one does nothing.
            control(&file, F_SETSIG, libc::SIGURG)?;
            control(&file, libc::F_SETLEASE, libc::F_RDLCK)
        };
        let mut tries_left = if is_patient { 20 } else { 0 };
        loop {
            match try_once().map_err(|error| error.kind() == std::io::ErrorKind::WouldBlock) {
                Ok(_) => return Self { file: Some(file), is_refused: false },
                Err(true) if tries_left > 0 => std::thread::sleep(Duration::from_millis(2)),
                Err(true) => return Self { file: Some(file), is_refused: true },
                Err(false) => {
                    Descriptor::close_sparing_locks(file);
                    return Self::NONE;
                }
            }
            tries_left -= 1;
        }
    }

    /// Whether there was one, or one has come since.
    pub fn shows_a_writer(&self) -> bool {
        let is_broken = |file| control(file, libc::F_GETLEASE, 0).ok() == Some(libc::F_UNLCK);
        self.is_refused || self.file.as_ref().is_some_and(is_broken)
    }

    /// Tells whether this process has turned out to have an `fcntl` lock on the file.
    pub fn end(&mut self) -> bool {
        let Some(file) = self.file.take() else { return false };
        // A child that has been forked meanwhile would keep it.
        _ = control(&file, libc::F_SETLEASE, libc::F_UNLCK);
        !Descriptor::close_sparing_locks(file)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.end();
    }
}
