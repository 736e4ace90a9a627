//! Finding out whether any program has a file open for writing. The kernel refuses a lease beside one.

use super::{Identity, identity};
use rustix::fs::{Mode, OFlags};
use std::os::fd::{AsRawFd, OwnedFd};
use std::{path::Path, time::Duration};

pub enum Lease {
    Held(OwnedFd),
    Refused,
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

/// Whether this process has an `fcntl` lock on the file. It opens none, since the close would end that.
pub fn is_locked_here(file: Identity) -> bool {
    let has_lock = |entry: std::fs::DirEntry| {
        let info = Path::new("/proc/thread-self/fdinfo").join(entry.file_name());
        rustix::fs::stat(entry.path()).is_ok_and(|stat| identity(&stat) == file)
            && std::fs::read_to_string(info).is_ok_and(|text| text.contains(" POSIX "))
    };
    std::fs::read_dir("/proc/thread-self/fd").into_iter().flatten().flatten().any(has_lock)
}

impl Lease {
    /// The kernel closes a dying holder's descriptors one by one, so its mode may go before its
    /// file. A caller that `is_patient` outlasts that.
    ///
    /// The drop ends any `fcntl` lock that this process has on the file.
    pub fn take(entry: &Path, is_patient: bool) -> Self {
        const F_SETSIG: i32 = 10;
        let how = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let Ok(file) = rustix::fs::open(entry, how, Mode::empty()) else {
            return Self::Unavailable;
        };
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
            Self::Refused => true,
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
