//! Finding out whether any program uses a file. The kernel refuses a lease beside a writer.

use super::{F_SETSIG, Identity, byte_lock, identity, open_if_allowed};
use placemap::{Result, os::Descriptor};
use rustix::fs::{AtFlags, CWD, OFlags, StatxFlags, makedev, statx};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::{ffi::OsString, fs::DirEntry, io, path::Path, time::Duration};

/// The default is that of a caller who has not asked, or cannot open the file.
#[derive(Default)]
pub struct Lease {
    file: Option<Descriptor>,
    /// The descriptor's own, without which it passes for lost. The lease's signal is in its place.
    tag: i32,
    answer: Answer,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Answer {
    Granted,
    Refused,
    /// The kernel gives one only to the file's owner, and to root.
    #[default]
    Unavailable,
}

fn control(file: &Descriptor, command: i32, value: i32) -> io::Result<i32> {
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

impl Lease {
    /// The kernel closes a dying holder's descriptors one by one, so its mode may go before its
    /// file. A caller that `is_patient` outlasts that. It fails only for want of a descriptor.
    pub fn take(entry: &Path, is_patient: bool) -> Result<Self> {
        let how = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let Some(file) = open_if_allowed(entry, how)? else { return Ok(Self::default()) };
        // Another thread may lock the file meanwhile.
        file.close_after_locks();
        let tag = super::tag(file.as_raw_fd());
        let mut tries_left = if is_patient { 20 } else { 0 };
        let answer = loop {
            // A lease that is broken sends a signal. By default this one does nothing.
            let taken = control(&file, F_SETSIG, libc::SIGURG)
                .and_then(|_| control(&file, libc::F_SETLEASE, libc::F_RDLCK));
            match taken {
                Ok(_) => break Answer::Granted,
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                    break Answer::Unavailable;
                }
                Err(_) if tries_left == 0 => break Answer::Refused,
                Err(_) => std::thread::sleep(Duration::from_millis(2)),
            }
            tries_left -= 1;
        };
        Ok(Self { file: Some(file), tag, answer })
    }

    /// Whether a program has locked the file, had it open for writing, or has come to write since.
    pub fn shows_a_user(&self) -> bool {
        let Some(file) = &self.file else { return false };
        let is_broken = || control(file, libc::F_GETLEASE, 0).ok() == Some(libc::F_UNLCK);
        // SAFETY: the number is not negative, and this call has opened it.
        let fd = unsafe { BorrowedFd::borrow_raw(file.as_raw_fd()) };
        byte_lock::any(fd, &(0..byte_lock::END)).is_some()
            || self.answer == Answer::Refused
            || self.answer == Answer::Granted && is_broken()
    }

    /// Gives the descriptor, for a handle to keep. Its drop leaves the program's locks, but for one
    /// that another thread takes just then.
    pub fn end(mut self) -> Option<Descriptor> {
        self.give_up()
    }

    fn give_up(&mut self) -> Option<Descriptor> {
        let file = self.file.take()?;
        // Otherwise it lasts while a child that has been forked meanwhile has the file.
        _ = control(&file, libc::F_SETLEASE, libc::F_UNLCK);
        _ = control(&file, F_SETSIG, self.tag);
        Some(file)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.give_up();
    }
}
