//! Finding out whether any program has a file open for writing. The kernel refuses a lease beside one.

use rustix::fs::{Mode, OFlags};
use std::os::fd::{AsRawFd, OwnedFd};
use std::{path::Path, time::Duration};

pub enum Lease {
    Held(OwnedFd),
    Refused,
    /// This process has an `fcntl` lock on the file. A descriptor stays open, since a close would end that.
    LockedHere,
    /// The kernel gives one only to the file's owner, and to root.
    Unavailable,
}

fn control(file: &OwnedFd, command: i32, value: i32) -> std::io::Result<i32> {
    // SAFETY: each command of this module takes a number, and the descriptor is ours.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, value) } {
        -1 => Err(std::io::Error::last_os_error()),
        answer => Ok(answer),
    }
}

fn is_locked_here(file: &OwnedFd) -> bool {
    // SAFETY: zeros are a valid lock on the whole file, and the command fills that in.
    unsafe {
        let mut lock = libc::flock { l_type: libc::F_WRLCK as i16, ..std::mem::zeroed() };
        libc::fcntl(file.as_raw_fd(), libc::F_OFD_GETLK, &raw mut lock) == 0
            && lock.l_pid == std::process::id() as i32
    }
}

impl Lease {
    /// The kernel closes a dying holder's descriptors one by one, so its mode may go before its
    /// file. A caller that `is_patient` outlasts that.
    pub fn take(entry: &Path, is_patient: bool) -> Self {
        const F_SETSIG: i32 = 10;
        let how = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let Ok(file) = rustix::fs::open(entry, how, Mode::empty()) else {
            return Self::Unavailable;
        };
        if is_locked_here(&file) {
            std::mem::forget(file);
            return Self::LockedHere;
        }
        for _ in 0..20 {
            // A lease that is broken sends a signal. By default this one does nothing.
            let taken = control(&file, F_SETSIG, libc::SIGURG)
                .and_then(|_| control(&file, libc::F_SETLEASE, libc::F_RDLCK));
            match taken {
                Ok(_) => return Self::Held(file),
                Err(error) if error.kind() != std::io::ErrorKind::WouldBlock => {
                    return Self::Unavailable;
                }
                Err(_) if !is_patient => break,
                Err(_) => std::thread::sleep(Duration::from_millis(2)),
            }
        }
        Self::Refused
    }

    /// Whether there was one, or one has come since.
    pub fn shows_a_writer(&self) -> bool {
        match self {
            Self::Held(file) => control(file, libc::F_GETLEASE, 0).ok() == Some(libc::F_UNLCK),
            Self::Refused | Self::LockedHere => true,
            Self::Unavailable => false,
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Self::Held(file) = self {
            // A child that has been forked meanwhile would keep it. Otherwise the close ends it.
            _ = control(file, libc::F_SETLEASE, libc::F_UNLCK);
        }
    }
}
