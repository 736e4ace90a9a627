//! The file that stands for one name, and the locks that show who holds it.
//!
//! A record is written once, before it gets its file name. Each holder keeps a shared lock on the
//! one byte whose offset is its process id and the number of its descriptor for the section. The
//! kernel drops that lock when the holder dies, so the locks are the exact list of holders. A
//! record is removed only under an exclusive lock on all of it, which proves that it has none.

use super::object::{Identity, Layout, Object};
use crate::model::{Error, ErrorKind, Name, Result};
use crate::sys::chosen::kernel::{self, abi, os_error};
use crate::sys::chosen::proc::ShortPath;
use bytemuck::{Pod, Zeroable};
use rustix::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;
use std::ffi::CStr;

const MAGIC: [u8; 8] = *b"placemap";
const VERSION: u64 = 1;

/// The contents, in the machine's byte order. The magic and the version never move.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Record {
    magic: [u8; 8],
    version: u64,
    identity: [u64; 2],
    layout: [u64; 4],
    name_len: u64,
    name: [u16; 1032],
}

impl Record {
    pub(super) fn new(name: &Name, object: &Object) -> Self {
        let (identity, layout) = (object.identity.into(), object.layout.to_words());
        let name_len = name.units().len() as u64;
        let mut record =
            Self { magic: MAGIC, version: VERSION, identity, layout, name_len, name: [0; 1032] };
        record.name[..name.units().len()].copy_from_slice(name.units());
        record
    }

    pub fn read(file: BorrowedFd) -> Result<Self> {
        let mut record = Self::zeroed();
        let len =
            rustix::io::pread(file, bytemuck::bytes_of_mut(&mut record), 0).map_err(os_error)?;
        if record.magic == MAGIC && record.version != VERSION {
            return Err(Error::from(ErrorKind::UnknownVersion).with_value(record.version as usize));
        }
        if record.magic != MAGIC || len != size_of::<Self>() || record.name_len > 1032 {
            return Err(Error::new(ErrorKind::Corrupt, "the record of the name is damaged"));
        }
        Ok(record)
    }

    pub fn name(&self) -> &[u16] {
        &self.name[..self.name_len as usize]
    }

    pub fn layout(&self) -> Result<Layout> {
        Layout::from_words(self.layout)
    }

    pub(super) fn identity(&self) -> Identity {
        self.identity.into()
    }
}

/// Locks `len` bytes, or with 0 all from `start` on, until the open file description is closed.
/// Gives `false` if another description is in the way.
pub(crate) fn try_lock(file: BorrowedFd, exclusive: bool, start: i64, len: i64) -> Result<bool> {
    let kind = if exclusive { abi::F_WRLCK } else { abi::F_RDLCK };
    match lock_call(file, abi::F_OFD_SETLK, kind, start, len) {
        Ok(_) => Ok(true),
        Err(Errno::AGAIN | Errno::ACCESS) => Ok(false),
        Err(errno) => Err(os_error(errno)),
    }
}

/// The start of some lock that another description has in the range.
pub(crate) fn find_lock(file: BorrowedFd, start: i64, len: i64) -> Result<Option<i64>> {
    let lock = lock_call(file, abi::F_OFD_GETLK, abi::F_WRLCK, start, len).map_err(os_error)?;
    Ok((lock.l_type != abi::F_UNLCK as i16).then_some(lock.l_start))
}

fn lock_call(
    file: BorrowedFd,
    command: u32,
    kind: u32,
    start: i64,
    len: i64,
) -> Result<abi::flock, Errno> {
    let mut lock =
        abi::flock { l_type: kind as i16, l_whence: 0, l_start: start, l_len: len, l_pid: 0 };
    let argument = (&raw mut lock).expose_provenance();
    // SAFETY: both commands take a `flock`, and this one outlives the call.
    unsafe {
        kernel::syscall(
            abi::__NR_fcntl,
            [file.as_raw_fd() as usize, command as usize, argument, 0, 0, 0],
        )
    }?;
    Ok(lock)
}

/// Lists this process as a holder. Gives `false` if the record is being removed.
pub(super) fn enrol(file: BorrowedFd, object: &Object) -> Result<bool> {
    let pid = i64::from(rustix::process::getpid().as_raw_pid());
    try_lock(file, false, pid << 32 | i64::from(object.fd.as_raw_fd()), 1)
}

/// Offers each holder's process id and descriptor number to `visit`, until it gives an answer.
pub(crate) fn find_holder<T>(
    file: BorrowedFd,
    mut visit: impl FnMut(u32, u32) -> Result<Option<T>>,
) -> Result<Option<T>> {
    let mut from = 1;
    // The kernel reports any one lock in a range, so the range narrows down to the lowest.
    while let Some(mut lowest) = find_lock(file, from, 0)?.filter(|&start| start >= from) {
        while lowest > from
            && let Some(lower) = find_lock(file, from, lowest - from)?
        {
            lowest = lower.max(from);
        }
        if let Some(answer) = visit((lowest >> 32) as u32, lowest as u32)? {
            return Ok(Some(answer));
        }
        from = lowest + 1;
    }
    Ok(None)
}

pub(super) fn is_linked(file: BorrowedFd) -> Result<bool> {
    Ok(rustix::fs::fstat(file).map_err(os_error)?.st_nlink != 0)
}

/// The directory of this user's records.
pub(crate) struct Directory(OwnedFd);

impl Directory {
    pub fn open() -> Result<Self> {
        let uid = rustix::process::geteuid().as_raw();
        let open = |path: &CStr| {
            let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            match rustix::fs::mkdir(path, Mode::RWXU) {
                Ok(()) | Err(Errno::EXIST) => rustix::fs::open(path, flags, Mode::empty()),
                Err(errno) => Err(errno),
            }
        };
        let open_in = |parent| open(ShortPath::new(format_args!("{parent}/placemap-{uid}")).get());
        let opened = match crate::sys::chosen::machine::environment(c"PLACEMAP_NAMES_DIR") {
            Some(path) => open(path),
            None => match open_in("/dev/shm") {
                Err(Errno::NOENT | Errno::ROFS) => open_in("/tmp"),
                other => other,
            },
        };
        let why = "the directory of names is not private to this user; remove it, or set PLACEMAP_NAMES_DIR";
        let planted = Error::new(ErrorKind::AccessDenied, why);
        let directory = opened.map_err(|errno| match errno {
            Errno::ACCESS | Errno::LOOP | Errno::NOTDIR => planted,
            _ => os_error(errno),
        })?;
        let stat = rustix::fs::fstat(&directory).map_err(os_error)?;
        if stat.st_uid != uid || stat.st_mode & 0o077 != 0 {
            return Err(planted);
        }
        Ok(Self(directory))
    }

    /// The file name of a name's record: a hash, since a name is any text.
    pub(super) fn key(name: &[u16]) -> ShortPath {
        let hash = siphasher::sip128::SipHasher24::new().hash(bytemuck::cast_slice(name));
        ShortPath::new(format_args!("{:032x}", hash.as_u128()))
    }

    pub fn open_record(&self, key: &CStr) -> Result<Option<OwnedFd>> {
        let flags = OFlags::RDWR | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        match rustix::fs::openat(&self.0, key, flags, Mode::empty()) {
            Err(Errno::NOENT) => Ok(None),
            other => other.map(Some).map_err(os_error),
        }
    }

    /// Makes the record appear, complete and held. Gives `None` if the name is taken.
    pub(super) fn publish(
        &self,
        key: &CStr,
        record: &Record,
        object: &Object,
    ) -> Result<Option<OwnedFd>> {
        let (flags, mode) =
            (OFlags::RDWR | OFlags::TMPFILE | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR);
        let file = rustix::fs::openat(&self.0, c".", flags, mode).map_err(os_error)?;
        let bytes = bytemuck::bytes_of(record);
        if rustix::io::write(&file, bytes).map_err(os_error)? != bytes.len() {
            return Err(ErrorKind::DiskFull.into());
        }
        enrol(file.as_fd(), object)?;
        let link = ShortPath::of(file.as_fd());
        match rustix::fs::linkat(rustix::fs::CWD, link.get(), &self.0, key, AtFlags::SYMLINK_FOLLOW)
        {
            Err(Errno::EXIST) => Ok(None),
            other => other.map(|()| Some(file)).map_err(os_error),
        }
    }

    /// Removes the record if nobody holds it, and tells whether it is gone.
    pub fn retire(&self, key: &CStr, file: OwnedFd) -> Result<bool> {
        if !try_lock(file.as_fd(), true, 0, 0)? {
            return Ok(false);
        }
        if is_linked(file.as_fd())? {
            rustix::fs::unlinkat(&self.0, key, AtFlags::empty()).map_err(os_error)?;
        }
        Ok(true)
    }

    /// Removes the records that dead holders left, and shows the others to `visit`.
    pub fn sweep(&self, mut visit: impl FnMut(&Record, BorrowedFd)) -> Result<()> {
        let mut buffer = [std::mem::MaybeUninit::uninit(); 2048];
        let mut entries = rustix::fs::RawDir::new(&self.0, &mut buffer);
        while let Some(entry) = entries.next() {
            let entry = entry.map_err(os_error)?;
            let Ok(Some(file)) = self.open_record(entry.file_name()) else { continue };
            let Ok(record) = Record::read(file.as_fd()) else { continue };
            if find_lock(file.as_fd(), 0, 0)?.is_some() {
                visit(&record, file.as_fd());
            } else {
                self.retire(entry.file_name(), file)?;
            }
        }
        Ok(())
    }
}
