//! Finding out whether any program has a file open for writing. The kernel refuses a lease beside one.

use super::{Identity, byte_lock, identity};
use rustix::fs::{AtFlags, CWD, Mode, OFlags, StatxFlags, makedev, statx};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::{ffi::OsString, fs::DirEntry, io, path::Path, time::Duration};

pub enum Lease {
    Held(OwnedFd),
    Refused,
    /// The kernel gives one only to the file's owner, and to root.
    Unavailable,
}

fn control(file: &OwnedFd, command: i32, value: i32) -> io::Result<i32> {
    // SAFETY: each command of this module takes a number, and the descriptor is ours.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, value) } {
        -1 => Err(io::Error::last_os_error()),
        answer => Ok(answer),
    }
}

/// The descriptors that this process has of the file.
fn descriptors_of(file: Identity) -> io::Result<Vec<OsString>> {
    let is_it = |entry: &DirEntry| {
        // Another descriptor's server may not answer.
        let found = statx(CWD, entry.path(), AtFlags::STATX_DONT_SYNC, StatxFlags::INO)
            .map(|it| (makedev(it.stx_dev_major, it.stx_dev_minor), it.stx_ino))
            .or_else(|_| rustix::fs::stat(entry.path()).map(|stat| identity(&stat)));
        found == Ok(file)
    };
    let all = std::fs::read_dir("/proc/thread-self/fd")?.flatten();
    Ok(all.filter(is_it).map(|entry| entry.file_name()).collect())
}

/// Whether this process has an `F_SETLK` lock on the file. It does not open that, since the close
/// would end the lock. It fails only if no descriptor is free.
pub fn is_locked_here(file: Identity) -> io::Result<bool> {
    let look = || {
        for number in descriptors_of(file)? {
            match std::fs::read_to_string(Path::new("/proc/thread-self/fdinfo").join(number)) {
                Ok(text) if text.contains(" POSIX ") => return Ok(true),
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(false)
    };
    look().or_else(|error| match error.raw_os_error() {
        Some(libc::EMFILE | libc::ENFILE) => Err(error),
        _ => Ok(false),
    })
}

/// Whether another thread has locked the file since the caller has looked.
fn may_be_locked_here(file: &OwnedFd) -> bool {
    let has_locks = byte_lock::any(file.as_fd(), &(0..byte_lock::END)).is_some();
    let is_ours = |stat| is_locked_here(identity(&stat)).unwrap_or(true);
    has_locks && rustix::fs::fstat(file).is_ok_and(is_ours)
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
        let mut tries_left = if is_patient { 20 } else { 0 };
        let failure = loop {
            // A lease that is broken sends a signal. By default this one does nothing.
            let taken = control(&file, F_SETSIG, libc::SIGURG)
                .and_then(|_| control(&file, libc::F_SETLEASE, libc::F_RDLCK));
            match taken {
                Ok(_) => break None,
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                    break Some(Self::Unavailable);
                }
                Err(_) if tries_left == 0 => break Some(Self::Refused),
                Err(_) => std::thread::sleep(Duration::from_millis(2)),
            }
            tries_left -= 1;
        };
        if may_be_locked_here(&file) {
            // To close it would end that lock.
            _ = control(&file, libc::F_SETLEASE, libc::F_UNLCK);
            std::mem::forget(file);
            return Self::Refused;
        }
        failure.unwrap_or(Self::Held(file))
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
