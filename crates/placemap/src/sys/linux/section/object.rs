//! What all handles and views of a section share in one process.
//!
//! A section with no file, or an image, is a sealed memfd. Its name carries its [`Layout`], so a
//! bare descriptor is enough to use it. A reserved section or an image is followed, from the next
//! multiple of 64 KiB, by one byte for each page: 0 while the page is reserved, and else 1 or the
//! image page's protection. Bytes are only ever set, so writers need no lock.

use crate::model::{
    Access, Caching, Error, ErrorKind, GRANULARITY, PageProtection, Protection, Result,
    SectionFacts,
};
use crate::sys::chosen::book::{Ledger, Registry, Shared};
use crate::sys::chosen::kernel::{abi, os_error};
use crate::sys::chosen::proc::{ShortPath, parse};
use crate::sys::chosen::{charge::Charge, machine};
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::fs::{FileType, OFlags, SealFlags, SeekFrom, Stat};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(crate) static OBJECTS: Registry<Object> = Registry::new();

/// The version of the memfd's name and contents.
const VERSION: usize = 1;
const DAMAGED: Error = Error::new(ErrorKind::Corrupt, "the section does not match its description");

/// The numbers are part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Backing {
    Memory = 0,
    Reserved = 1,
    Large = 2,
    File = 3,
    Image = 4,
    ImageNoExecute = 5,
}

/// The facts that are fixed when a section is made.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub backing: Backing,
    pub len: u64,
    pub protection: Protection,
    pub caching: Caching,
    pub node: Option<u32>,
    /// Where an image would like to be, or 0.
    pub image_base: usize,
}

impl Layout {
    pub fn new(backing: Backing, len: u64, protection: Protection) -> Self {
        Self { backing, len, protection, caching: Caching::Cached, node: None, image_base: 0 }
    }

    #[inline]
    pub fn facts(&self, len: u64, access: Access) -> SectionFacts {
        SectionFacts {
            len,
            access,
            allowed: self.protection.access_given(),
            is_file: self.backing == Backing::File,
            is_image: matches!(self.backing, Backing::Image | Backing::ImageNoExecute),
            is_large: self.backing == Backing::Large,
        }
    }

    pub fn to_words(self) -> [u64; 4] {
        let flags = (self.backing as u64) << 16 | self.protection as u64 | self.caching as u64;
        [flags, self.len, self.node.map_or(0, |node| u64::from(node) + 1), self.image_base as u64]
    }

    pub fn from_words([flags, len, node, image_base]: [u64; 4]) -> Result<Self> {
        use Backing::*;
        let all = [Memory, Reserved, Large, File, Image, ImageNoExecute];
        let backing = *all.get((flags >> 16) as usize).ok_or(DAMAGED)?;
        let protection = PageProtection::from_bits(flags as u16 as u32).map_err(|_| DAMAGED)?;
        let image_base = image_base as usize;
        if len > 1 << 62 || !image_base.is_multiple_of(GRANULARITY) || image_base > 1 << 62 {
            return Err(DAMAGED);
        }
        let node = node.checked_sub(1).map(|node| node as u32);
        Ok(Self {
            backing,
            len,
            protection: protection.base(),
            caching: protection.caching(),
            node,
            image_base,
        })
    }

    pub fn memory_file_name(self) -> ShortPath {
        let [a, b, c, d] = self.to_words();
        ShortPath::new(format_args!("placemap:{VERSION}:{a:x}:{b:x}:{c:x}:{d:x}"))
    }

    /// Reads a memfd's name. `None` means that placemap did not make the file.
    pub fn of_memory_file(fd: BorrowedFd) -> Result<Option<Self>> {
        let mut buffer = [0; 128];
        let len =
            rustix::fs::readlinkat_raw(rustix::fs::CWD, ShortPath::of(fd).get(), &mut buffer[..]);
        let link = &buffer[..len.map_err(os_error)?];
        let Some(text) = link.strip_prefix(b"/memfd:placemap:") else { return Ok(None) };
        let mut fields = text.split(|byte| b": ".contains(byte)).map(|field| parse(field, 16));
        let mut next = || fields.next().flatten().map(|word| word as u64).ok_or(DAMAGED);
        match next()? as usize {
            VERSION => Self::from_words([next()?, next()?, next()?, next()?]).map(Some),
            other => Err(Error::from(ErrorKind::UnknownVersion).with_value(other)),
        }
    }

    /// Where the byte for the page at `offset` is.
    pub fn state_offset(&self, offset: u64) -> u64 {
        self.len.next_multiple_of(GRANULARITY as u64) + offset / machine::page_size() as u64
    }

    pub fn memory_file_len(&self) -> u64 {
        match self.backing {
            Backing::Memory | Backing::Large | Backing::File => self.len,
            _ => self.state_offset(self.len),
        }
    }
}

/// A file's device and inode.
pub(crate) type Identity = (u64, u64);

pub(crate) fn identity_of(stat: &Stat) -> Identity {
    (stat.st_dev, stat.st_ino)
}

pub(super) fn is_writable(fd: BorrowedFd) -> Result<bool> {
    Ok(rustix::fs::fcntl_getfl(fd).map_err(os_error)? & OFlags::ACCMODE == OFlags::RDWR)
}

#[derive(Debug)]
pub(crate) struct Object {
    pub fd: OwnedFd,
    pub layout: Layout,
    pub identity: Identity,
    /// The file that an image was read from.
    pub source: Option<Identity>,
    pub is_writable: bool,
    pub is_hugetlb: bool,
    pub charge: Charge,
    /// How far commits in reserved views have taken a file section.
    grown: AtomicU64,
}

impl Object {
    /// Checks that `fd` is what `layout` says, since either may come from another process.
    pub fn new(fd: OwnedFd, layout: Layout) -> Result<Self> {
        let stat = rustix::fs::fstat(&fd).map_err(os_error)?;
        if FileType::from_raw_mode(stat.st_mode) != FileType::RegularFile {
            return Err(ErrorKind::InvalidFile.into());
        }
        if layout.backing != Backing::File {
            let sealed = match rustix::fs::fcntl_get_seals(&fd) {
                Err(rustix::io::Errno::INVAL) => false,
                seals => seals.map_err(os_error)?.contains(SealFlags::SHRINK),
            };
            let whole_pages = layout.len.is_multiple_of(machine::page_size() as u64);
            if !sealed || !whole_pages || (stat.st_size as u64) < layout.memory_file_len() {
                return Err(DAMAGED);
            }
        }
        let is_hugetlb = layout.backing == Backing::Large
            && rustix::fs::fstatfs(&fd).map_err(os_error)?.f_type as u32 == abi::HUGETLBFS_MAGIC;
        Ok(Self {
            is_writable: is_writable(fd.as_fd())?,
            fd,
            layout,
            identity: identity_of(&stat),
            source: None,
            is_hugetlb,
            charge: Charge::new(),
            grown: AtomicU64::new(0),
        })
    }

    pub fn adopt(fd: OwnedFd, layout: Layout) -> Result<Shared<Self>> {
        OBJECTS.share(Self::new(fd, layout)?)
    }

    pub fn len(&self) -> u64 {
        self.layout.len.max(self.grown.load(Relaxed))
    }

    pub fn is_file(&self) -> bool {
        self.layout.backing == Backing::File
    }

    /// The state byte of the page at `offset`, and how many of the next `len` bytes share it.
    pub fn stretch(&self, offset: u64, len: usize) -> Result<(u8, usize)> {
        let page = machine::page_size();
        if self.is_file() {
            let size = rustix::fs::fstat(&self.fd).map_err(os_error)?.st_size as u64;
            return Ok(match size.next_multiple_of(page as u64).saturating_sub(offset) as usize {
                0 => (0, len),
                inside => (1, inside.min(len)),
            });
        }
        let (first, pages) = (self.layout.state_offset(offset), len / page);
        let (mut state, mut alike) = (None, 0);
        while alike < pages {
            let mut bytes = [0; 512];
            let bytes = &mut bytes[..(pages - alike).min(512)];
            rustix::io::pread(&self.fd, &mut *bytes, first + alike as u64).map_err(os_error)?;
            let wanted = *state.get_or_insert(bytes[0]);
            let count = bytes.iter().take_while(|&&byte| byte == wanted).count();
            alike += count;
            if count < bytes.len() {
                break;
            }
            if wanted == 0 && alike < pages {
                alike = match rustix::fs::seek(&self.fd, SeekFrom::Data(first + alike as u64)) {
                    Ok(data) => ((data - first) as usize).min(pages),
                    Err(rustix::io::Errno::NXIO) => pages,
                    Err(_) => alike,
                };
            }
        }
        Ok((state.unwrap_or(0), alike * page))
    }

    /// Gives each page of `len` bytes at `offset` the state byte `state`.
    pub fn set_state(&self, offset: u64, len: usize, state: u8) -> Result<()> {
        let mut at = self.layout.state_offset(offset);
        let end = self.layout.state_offset(offset + len as u64);
        while at < end {
            let bytes = &[state; 1024][..(end - at).min(1024) as usize];
            at += rustix::io::pwrite(&self.fd, bytes, at).map_err(os_error)? as u64;
        }
        Ok(())
    }

    /// Commits `len` bytes at `offset`, of which `fresh` are reserved so far.
    pub fn commit(&self, ledger: &Ledger, offset: u64, len: usize, fresh: usize) -> Result<()> {
        // A file can end inside a committed page, or have been trimmed since.
        if fresh == 0 && !self.is_file() {
            return Ok(());
        }
        if !self.is_writable {
            return Err(Error::new(
                ErrorKind::AccessDenied,
                "a read-only descriptor cannot commit",
            ));
        }
        if self.is_file() {
            let end = offset + len as u64;
            super::grow_file(self.fd.as_fd(), end)?;
            self.grown.fetch_max(end, Relaxed);
            return Ok(());
        }
        self.charge.grow(ledger, fresh)?;
        self.set_state(offset, len, 1).inspect_err(|_| self.charge.shrink(fresh))
    }
}
