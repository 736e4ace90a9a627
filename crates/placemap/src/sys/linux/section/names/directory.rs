//! The folder of this user's [records](super::record).

use super::record::{self, Key, Record, Sharing};
use crate::model::{Error, ErrorKind, Result};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::descriptor::number;
use crate::sys::linux::kernel::file::{self, Identity};
use crate::sys::linux::kernel::proc::ShortPath;
use crate::sys::linux::kernel::{machine, syscall::os_error};
use crate::sys::linux::section::object::Object;
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::fs::{AtFlags, CWD, Mode, OFlags};
use rustix::io::Errno;
use std::{cell::OnceCell, ffi::CStr};

const VARIABLE: &CStr = c"PLACEMAP_NAMES_DIR";

/// An open record. Dropping it gives up its locks.
#[derive(Debug)]
pub struct RecordFile {
    pub file: Descriptor,
    pub sharing: Sharing,
    identity: Identity,
    /// The one user who can write it.
    owner: Option<u32>,
    /// It has no lock that anybody waits for, so dropping it only closes it.
    pub is_harmless: bool,
}

impl RecordFile {
    /// It starts as private, so that a child that is forked now does not share its locks.
    pub fn new(fd: OwnedFd) -> Result<Self> {
        let stat = file::stat(fd.as_fd())?;
        let (identity, sharing) =
            (file::identity_of(&stat), Sharing::of_mode(Mode::from_raw_mode(stat.st_mode)));
        let file = Descriptor::own(fd, Role::Private, identity)?;
        Ok(Self {
            file,
            sharing,
            identity,
            owner: (stat.st_mode & 0o077 == 0).then_some(stat.st_uid),
            is_harmless: false,
        })
    }
}

impl Drop for RecordFile {
    fn drop(&mut self) {
        if !self.is_harmless
            && let Ok(fd) = self.file.get()
        {
            file::unlock(fd);
        }
    }
}

pub fn is_linked(file: BorrowedFd) -> Result<bool> {
    Ok(file::stat(file)?.st_nlink != 0)
}

/// It is opened only when that is needed. A record at the usual path is found without it.
pub struct Directory {
    pub user: u32,
    opened: OnceCell<Opened>,
}

pub struct Opened {
    pub fd: OwnedFd,
    pub identity: Identity,
    /// No record that is held has been deleted. The sticky bit says so, and goes with the folder.
    pub is_complete: bool,
}

impl Opened {
    fn new(uid: u32) -> Result<Self> {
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
        let opened = match machine::environment(VARIABLE) {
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
            is_complete: Mode::from_raw_mode(stat.st_mode).contains(Mode::SVTX),
        })
    }

    pub fn mark_complete(&self) {
        // Without the mark, the next caller only looks again.
        rustix::fs::fchmod(&self.fd, Mode::RWXU | Mode::SVTX).unwrap_or(());
    }
}

/// It waits for nobody's lease.
fn open_record_at(folder: BorrowedFd, path: &CStr) -> Result<Option<RecordFile>> {
    let flags = OFlags::RDWR | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    match number::open(|| rustix::fs::openat(folder, path, flags, Mode::empty())) {
        Err(Errno::NOENT) => Ok(None),
        other => RecordFile::new(other.map_err(os_error)?).map(Some),
    }
}

/// Tells whether it has removed the record.
fn remove_at(folder: BorrowedFd, path: &CStr, kept: &RecordFile) -> Result<bool> {
    // After a change of user or a deletion, another record may have that name.
    match rustix::fs::statat(folder, path, AtFlags::SYMLINK_NOFOLLOW) {
        Ok(stat) if file::identity_of(&stat) == kept.identity => {
            rustix::fs::unlinkat(folder, path, AtFlags::empty()).map(|()| true)
        }
        Ok(_) | Err(Errno::NOENT) => Ok(false),
        Err(errno) => Err(errno),
    }
    .map_err(os_error)
}

impl Directory {
    pub fn new() -> Self {
        Self { user: rustix::process::geteuid().as_raw(), opened: OnceCell::new() }
    }

    pub fn opened(&self) -> Result<&Opened> {
        match self.opened.get() {
            Some(opened) => Ok(opened),
            None => Opened::new(self.user).map(|opened| self.opened.get_or_init(|| opened)),
        }
    }

    fn fd(&self) -> Result<BorrowedFd<'_>> {
        Ok(self.opened()?.fd.as_fd())
    }

    /// Nothing is known of the folder on this path, so only a record that is this user's counts.
    fn usual_path(&self, key: Key) -> Option<ShortPath> {
        let is_worth_trying =
            self.opened.get().is_none() && machine::environment(VARIABLE).is_none();
        is_worth_trying
            .then(|| ShortPath::new(format_args!("/dev/shm/placemap-{}/{key}", self.user)))
    }

    pub fn open_record(&self, key: Key) -> Result<Option<RecordFile>> {
        if let Some(path) = self.usual_path(key)
            && let Ok(Some(kept)) = open_record_at(CWD, path.get())
            && kept.owner == Some(self.user)
        {
            return Ok(Some(kept));
        }
        let (folder, name) = (self.fd()?, key.file_name());
        // Most often there is none, and this says so sooner.
        match rustix::fs::statat(folder, name.get(), AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => Ok(None),
            _ => open_record_at(folder, name.get()),
        }
    }

    /// Makes the record appear, complete and held. Gives `None` if the name is taken, or the
    /// folder has just been deleted.
    pub fn publish(
        &self,
        key: Key,
        record: &Record,
        object: &Object,
        sharing: Sharing,
    ) -> Result<Option<RecordFile>> {
        let (folder, flags) = (self.fd()?, OFlags::RDWR | OFlags::TMPFILE | OFlags::CLOEXEC);
        let mut kept =
            match number::open(|| rustix::fs::openat(folder, c".", flags, Sharing::Private.mode()))
            {
                Err(_) if !is_linked(folder)? => return Ok(None),
                other => RecordFile::new(other.map_err(os_error)?)?,
            };
        kept.sharing = sharing;
        let (fd, name) = (kept.file.unchecked(), key.file_name());
        if sharing.is_public() {
            rustix::fs::fchmod(fd, sharing.mode()).map_err(os_error)?;
        }
        file::write_all_at(fd, bytemuck::bytes_of(record), 0)?;
        record::enrol(fd, object)?;
        let linked = match rustix::fs::linkat(fd, c"", folder, name.get(), AtFlags::EMPTY_PATH) {
            // Before Linux 6.10, that takes a privilege.
            Err(Errno::NOENT) => rustix::fs::linkat(
                CWD,
                ShortPath::of(fd).get(),
                folder,
                name.get(),
                AtFlags::SYMLINK_FOLLOW,
            ),
            other => other,
        };
        match linked {
            Err(Errno::EXIST) => Ok(None),
            Err(Errno::NOENT) if !is_linked(folder)? => Ok(None),
            other => other.map(|()| Some(kept)).map_err(os_error),
        }
    }

    /// Removes the record if nobody else holds it, and tells whether it is gone.
    pub fn retire(&self, key: Key, kept: &RecordFile) -> Result<bool> {
        if !file::try_lock(kept.file.get()?, true, 0, 0)? {
            return Ok(false);
        }
        self.remove(key, kept).map(|_| true)
    }

    /// Removes a record that `kept` has locked exclusively. Gives `false` if it is not here.
    pub fn remove(&self, key: Key, kept: &RecordFile) -> Result<bool> {
        if self.usual_path(key).is_some_and(|path| remove_at(CWD, path.get(), kept) == Ok(true)) {
            return Ok(true);
        }
        remove_at(self.fd()?, key.file_name().get(), kept)
    }

    /// Removes the records that dead holders left, and shows the others to `visit`.
    pub fn sweep(&self, mut visit: impl FnMut(&Record, BorrowedFd)) -> Result<()> {
        let mut buffer = [std::mem::MaybeUninit::uninit(); 2048];
        let mut entries = rustix::fs::RawDir::new(self.fd()?, &mut buffer);
        while let Some(entry) = entries.next() {
            let entry = entry.map_err(os_error)?;
            let Ok(Some(kept)) = open_record_at(self.fd()?, entry.file_name()) else { continue };
            let fd = kept.file.get()?;
            let Ok(record) = Record::read(fd) else { continue };
            if file::find_lock(fd, 0, 0)?.is_some() {
                visit(&record, fd);
            } else {
                self.retire(Key::of(record.name()), &kept)?;
            }
        }
        Ok(())
    }
}
