//! Getting an object from one of the holders that its record lists.

use super::directory::Directory;
use super::obstacle::Obstacle;
use super::record::{self, Key, Record, Sharing};
use super::{doorway, landmark, offer, orphans};
use crate::model::Result;
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::proc::{self, ShortPath};
use crate::sys::linux::kernel::{descriptor::number, file, syscall::os_error};
use crate::sys::linux::section::layout::Backing;
use crate::sys::linux::section::object::{Object, Open};
use rustix::fd::{AsFd, BorrowedFd};
use rustix::io::Errno;

/// A search for one holder that can be reached.
pub struct Search<'a> {
    pub record: &'a Record,
    /// The record's file, which has the holders' locks.
    pub locks: BorrowedFd<'a>,
    pub sharing: Sharing,
    /// What has been in the way so far.
    pub obstacle: Option<Obstacle>,
}

/// Why `/proc` does not show a holder's descriptor.
fn explain(pid: u32, is_forbidden: bool) -> Obstacle {
    let status = ShortPath::new(format_args!("/proc/{pid}/status"));
    let is_this_users = || {
        proc::labelled_number(status.get(), b"Uid:")
            == Some(rustix::process::getuid().as_raw() as usize)
    };
    // A holder with the id 1 is far more likely another namespace's first process than ours.
    if orphans::live_thread(pid).is_none() && orphans::is_exiting(pid) {
        Obstacle::EmptyHanded
    } else if is_forbidden && pid != 1 && is_this_users() {
        Obstacle::Forbidden
    } else {
        Obstacle::Unseen
    }
}

impl Search<'_> {
    fn meet(&mut self, obstacle: Obstacle) {
        self.obstacle = Some(obstacle.or(self.obstacle));
    }

    /// Opens the object anew, unless `found` is another file.
    fn adopt(&self, found: BorrowedFd) -> Result<Option<Open>> {
        let stat = file::stat(found)?;
        if file::identity_of(&stat) != self.record.identity()
            && !file::is_file(found, self.record.identity())?
        {
            return Ok(None);
        }
        let layout = self.record.layout()?;
        let is_file = layout.backing == Backing::File;
        if is_file {
            number::check_streams();
        }
        let writable = layout.is_writable() || !is_file && !self.sharing.is_received();
        let fd = proc::reopen(found, writable).map_err(os_error)?;
        // Overlayfs may have copied a file up just now.
        if is_file {
            Object::adopt(fd, layout)
        } else {
            Object::adopt_known(fd, layout, &stat, writable)
        }
        .map(Some)
    }

    fn through_proc_of(&mut self, pid: u32, fd: u32) -> Result<Option<Open>> {
        let mut found = orphans::find_descriptor(pid, fd);
        if matches!(found, Err(Errno::NOENT | Errno::ACCESS | Errno::PERM))
            && let Some(thread) = orphans::live_thread(pid)
        {
            found = orphans::find_descriptor(thread, fd);
        }
        let object = match &found {
            Ok(found) => self.adopt(found.as_fd())?,
            Err(errno @ (Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => {
                return Err(os_error(*errno));
            }
            Err(_) => None,
        };
        if object.is_none() {
            self.meet(explain(pid, matches!(found, Err(Errno::ACCESS | Errno::PERM))));
        }
        Ok(object)
    }

    /// Reopens a holder's descriptor, unless each is gone, out of reach, or another file by now.
    pub fn through_proc(&mut self) -> Result<Option<Open>> {
        // To open a file of another user's choice would lend it our rights.
        if self.sharing.is_received() && self.record.layout()?.backing == Backing::File {
            return Ok(None);
        }
        record::find_holder(self.locks, |pid, fd| self.through_proc_of(pid, fd))
    }

    fn through_doors_of(&mut self, pid: u32, folder: BorrowedFd, key: Key) -> Result<Option<Open>> {
        // Processes of several namespaces can have that id.
        for number in file::locked_bytes(folder, doorway::numbers_of(pid), 1 << 10)?.0 {
            let ask =
                |socket: Descriptor| offer::ask(socket.get()?, key, Some(self.record.identity()));
            match doorway::knock(folder, number as u32).and_then(ask) {
                Ok(gift) => return Ok(Some(gift.object)),
                Err(obstacle) => self.meet(obstacle),
            }
        }
        Ok(None)
    }

    /// Tries the holders as processes of other PID namespaces.
    pub fn across_namespaces(&mut self, directory: &Directory, key: Key) -> Result<Option<Open>> {
        record::find_holder(self.locks, |pid, fd| {
            if proc::is_in_container()
                && let Some(copy) = landmark::copy_descriptor(pid, fd)
                && let Some(object) =
                    self.adopt(Descriptor::new(copy, Role::ProgramFile)?.get()?)?
            {
                return Ok(Some(object));
            }
            self.through_doors_of(pid, directory.opened()?.fd.as_fd(), key)
        })
    }
}
