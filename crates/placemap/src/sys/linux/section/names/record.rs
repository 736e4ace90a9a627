//! The file that stands for one name, and the locks that show who holds it.
//!
//! A record is written once, before it gets its file name. Each holder keeps a shared lock on the
//! one byte whose offset is its process id and the number of its descriptor for the section. The
//! kernel drops that lock when the holder dies, so the locks are the exact list of holders. A
//! record is removed only under an exclusive lock on all of it, which proves that it has none.

use crate::model::{Error, ErrorKind, Name, Result};
use crate::sys::linux::kernel::file::{Identity, find_lock, try_lock};
use crate::sys::linux::kernel::{proc::ShortPath, syscall::os_error};
use crate::sys::linux::section::{layout::Layout, object::Object};
use bytemuck::{Pod, Zeroable};
use rustix::{fd::BorrowedFd, fs::Mode};

const MAGIC: [u8; 8] = *b"placemap";
const VERSION: u64 = 1;

/// The hash of a name, which is any text.
#[derive(Clone, Copy, PartialEq)]
pub struct Key(pub u128);

impl Key {
    pub fn of(name: &[u16]) -> Self {
        Self(siphasher::sip128::SipHasher24::new().hash(bytemuck::cast_slice(name)).as_u128())
    }

    /// That of the record.
    pub fn file_name(self) -> ShortPath {
        ShortPath::new(format_args!("{self}"))
    }
}

impl std::fmt::Display for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

/// Who may have the object. The record's mode tells it, which a release without public names ignores.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sharing {
    Private,
    /// All users may, and this one has made it.
    Made,
    /// All users may, and a process of root or of this user has vouched that one of the two made it.
    Vouched,
    /// All users may, and any of them may have made it.
    Foreign,
}

impl Sharing {
    pub fn of_mode(mode: Mode) -> Self {
        [Self::Made, Self::Vouched, Self::Foreign]
            .into_iter()
            .find(|it| it.mode() == mode)
            .unwrap_or(Self::Private)
    }

    pub fn mode(self) -> Mode {
        Mode::from_raw_mode(match self {
            Self::Private => 0o600,
            Self::Made => 0o1600,
            Self::Vouched => 0o1700,
            Self::Foreign => 0o700,
        })
    }

    /// Whether it has come through another process's door.
    pub fn is_received(self) -> bool {
        matches!(self, Self::Vouched | Self::Foreign)
    }

    pub fn is_public(self) -> bool {
        self != Self::Private
    }
}

/// The contents, in the machine's byte order. The magic and the version never move.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Record {
    magic: [u8; 8],
    version: u64,
    identity: [u64; 2],
    layout: [u64; 4],
    name_len: u64,
    name: [u16; 1032],
}

const _: () = assert!(size_of::<Record>() == 9 * 8 + 2 * 1032);
// SAFETY: it holds only integers.
unsafe impl Zeroable for Record {}
// SAFETY: it holds only integers, and its size above shows that it has no padding.
unsafe impl Pod for Record {}

impl Record {
    pub fn new(name: &Name, object: &Object) -> Self {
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

    pub fn identity(&self) -> Identity {
        self.identity.into()
    }
}

/// Lists this process as a holder. Gives `false` if the record is being removed.
pub fn enrol(file: BorrowedFd, object: &Object) -> Result<bool> {
    let pid = i64::from(rustix::process::getpid().as_raw_pid());
    try_lock(file, false, pid << 32 | i64::from(object.file.number()), 1)
}

/// Offers each holder's process id and descriptor number to `visit`, until it gives an answer.
pub fn find_holder<T>(
    file: BorrowedFd,
    mut visit: impl FnMut(u32, u32) -> Result<Option<T>>,
) -> Result<Option<T>> {
    // The kernel reports any one lock in a range. That one usually serves.
    let Some(any) = find_lock(file, 1, 0)?.filter(|&start| start > 0) else { return Ok(None) };
    let mut offer = |start: i64| visit((start >> 32) as u32, start as u32);
    if let Some(answer) = offer(any)? {
        return Ok(Some(answer));
    }
    let mut from = 1;
    while let Some(mut lowest) = find_lock(file, from, 0)?.filter(|&start| start >= from) {
        while lowest > from
            && let Some(lower) = find_lock(file, from, lowest - from)?
        {
            lowest = lower.max(from);
        }
        if lowest != any
            && let Some(answer) = offer(lowest)?
        {
            return Ok(Some(answer));
        }
        from = lowest + 1;
    }
    Ok(None)
}
