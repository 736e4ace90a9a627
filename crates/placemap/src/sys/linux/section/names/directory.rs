//! The folder of this user's [records](super::record).

use super::record::{self, Record, Sharing};
use crate::model::{Error, ErrorKind, Result};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::descriptor::number;
use crate::sys::linux::kernel::proc::ShortPath;
use crate::sys::linux::kernel::{file, machine, syscall::os_error};
use crate::sys::linux::section::object::Object;
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;
use std::ffi::CStr;

/// An open record. Dropping it gives up its locks.
#[derive(Debug)]
pub struct RecordFile {
    pub file: Descriptor,
    pub sharing: Sharing,
}

impl RecordFile {
    /// It starts as private, so that a child that is forked now does not share its locks.
    pub fn new(fd: OwnedFd) -> Result<Self> {
        let stat = file::stat(fd.as_fd())?;
        let file = Descriptor::own(fd, Role::Private, file::identity_of(&stat))?;
        Ok(Self { file, sharing: Sharing::of_mode(Mode::from_raw_mode(stat.st_mode)) })
    }
}

impl Drop for RecordFile {
    fn drop(&mut self) {
        self.file.get().into_iter().for_each(file::unlock);
    }
}

pub fn is_linked(file: BorrowedFd) -> Result<bool> {
    Ok(file::stat(file)?.st_nlink != 0)
}

pub struct Directory {
    pub fd: OwnedFd,
    pub identity: file::Identity,
    pub user: u32,
    /// No record that is held has been deleted. The sticky bit says so, and goes with the folder.
    pub is_complete: bool,
}

impl Directory {
    pub fn open() -> Result<Self> {
        let uid = rustix::process::geteuid().as_raw();
        let open = |path: &CStr| {
            let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            let open = || number::open(|| rustix::fs::open(path, flags, Mode::empty()));
            match open() {
                Err(Errno::NOENT) => match rustix::fs::mkdir(path, Mode::RWXU) {
                    Ok(()) | Err(Errno::EXIST) => open(),
                    Err(errno) => Err(errno),
                },
                other => other,
            }
        };
        let open_in = |parent| open(ShortPath::new(format_args!("{parent}/placemap-{uid}")).get());
        let opened = match machine::environment(c"PLACEMAP_NAMES_DIR") {
            Some(path) => open(path),
            None => match open_in("/dev/shm") {
                Err(Errno::NOENT | Errno::ROFS) => open_in("/tmp"),
                other => other,
            },
        };
        let why = "the directory of names is not private to this user; remove it, or set PLACEMAP_NAMES_DIR";
        let planted = Error::new(ErrorKind::AccessDenied, why);
        let fd = opened.map_err(|errno| match errno {
            Errno::ACCESS | Errno::LOOP | Errno::NOTDIR => planted,
            _ => os_error(errno),
        })?;
        let stat = file::stat(fd.as_fd())?;
        if stat.st_uid != uid || stat.st_mode & 0o077 != 0 {
            return Err(planted);
        }
        Ok(Self {
            fd,
            identity: file::identity_of(&stat),
            user: uid,
            is_complete: Mode::from_raw_mode(stat.st_mode).contains(Mode::SVTX),
        })
    }

    pub fn mark_complete(&self) {
        // Without the mark, the next caller only looks again.
        rustix::fs::fchmod(&self.fd, Mode::RWXU | Mode::SVTX).unwrap_or(());
    }

    pub fn open_record(&self, key: &CStr) -> Result<Option<RecordFile>> {
        let flags = OFlags::RDWR | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        match number::open(|| rustix::fs::openat(&self.fd, key, flags, Mode::empty())) {
            Err(Errno::NOENT) => Ok(None),
            other => RecordFile::new(other.map_err(os_error)?).map(Some),
        }
    }

    /// Makes the record appear, complete and held. Gives `None` if the name is taken, or the
    /// folder has just been deleted.
    pub fn publish(
        &self,
        key: &CStr,
        record: &Record,
        object: &Object,
        sharing: Sharing,
    ) -> Result<Option<RecordFile>> {
        let (flags, mode) =
            (OFlags::RDWR | OFlags::TMPFILE | OFlags::CLOEXEC, Sharing::Private.mode());
        let mut kept = match number::open(|| rustix::fs::openat(&self.fd, c".", flags, mode)) {
            Err(_) if !is_linked(self.fd.as_fd())? => return Ok(None),
            other => RecordFile::new(other.map_err(os_error)?)?,
        };
        kept.sharing = sharing;
        let fd = kept.file.get()?;
        if sharing.is_public() {
            rustix::fs::fchmod(fd, sharing.mode()).map_err(os_error)?;
        }
        file::write_all_at(fd, bytemuck::bytes_of(record), 0)?;
        record::enrol(fd, object)?;
        match rustix::fs::linkat(
            rustix::fs::CWD,
            ShortPath::of(fd).get(),
            &self.fd,
            key,
            AtFlags::SYMLINK_FOLLOW,
        ) {
            Err(Errno::EXIST) => Ok(None),
            Err(Errno::NOENT) if !is_linked(self.fd.as_fd())? => Ok(None),
            other => other.map(|()| Some(kept)).map_err(os_error),
        }
    }

    /// Removes the record if nobody else holds it, and tells whether it is gone.
    pub fn retire(&self, key: &CStr, file: BorrowedFd) -> Result<bool> {
        if !file::try_lock(file, true, 0, 0)? {
            return Ok(false);
        }
        self.remove(key, file).map(|()| true)
    }

    /// Removes a record that `file` has locked exclusively.
    pub fn remove(&self, key: &CStr, file: BorrowedFd) -> Result<()> {
        // After a change of user or a deletion, another record may have that name here.
        match rustix::fs::statat(&self.fd, key, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(stat) if file::identity_of(&stat) == file::identity(file)? => {
                rustix::fs::unlinkat(&self.fd, key, AtFlags::empty())
            }
            Ok(_) | Err(Errno::NOENT) => Ok(()),
            Err(errno) => Err(errno),
        }
        .map_err(os_error)
    }

    /// Removes the records that dead holders left, and shows the others to `visit`.
    pub fn sweep(&self, mut visit: impl FnMut(&Record, BorrowedFd)) -> Result<()> {
        let mut buffer = [std::mem::MaybeUninit::uninit(); 2048];
        let mut entries = rustix::fs::RawDir::new(&self.fd, &mut buffer);
        while let Some(entry) = entries.next() {
            let entry = entry.map_err(os_error)?;
            let Ok(Some(kept)) = self.open_record(entry.file_name()) else { continue };
            let fd = kept.file.get()?;
            let Ok(record) = Record::read(fd) else { continue };
            if file::find_lock(fd, 0, 0)?.is_some() {
                visit(&record, fd);
            } else {
                self.retire(entry.file_name(), fd)?;
            }
        }
        Ok(())
    }
}
