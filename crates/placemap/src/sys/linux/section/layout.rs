//! The facts that are fixed when a section is made, and their shared form.
//!
//! A section with no file, or an image, is a sealed memfd. Its name carries its [`Layout`], so a
//! bare descriptor is enough to use it. A reserved section or an image is followed, from the next
//! multiple of 64 KiB, by one byte for each page: 0 while the page is reserved, and else 1 or the
//! image page's protection. Bytes are only ever set, so writers need no lock.

use crate::model::{
    Access, Caching, Error, ErrorKind, GRANULARITY, PageProtection, Protection, Result,
    SectionFacts,
};
use crate::sys::linux::kernel::proc::{ShortPath, parse};
use crate::sys::linux::kernel::{machine, syscall::os_error};
use rustix::fd::BorrowedFd;

/// The version of the memfd's name and contents.
const VERSION: usize = 1;

pub const DAMAGED: Error =
    Error::new(ErrorKind::Corrupt, "the section does not match its description");

/// The numbers are part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    Memory = 0,
    Reserved = 1,
    Large = 2,
    File = 3,
    Image = 4,
    ImageNoExecute = 5,
    /// An event, mutex or semaphore, which shares the sections' names.
    Waitable = 6,
}

/// The facts that are fixed when a section is made.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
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

    /// Whether any view may write to it.
    pub fn is_writable(&self) -> bool {
        self.protection.access_given().covers(Access::WRITE)
    }

    pub fn to_words(self) -> [u64; 4] {
        let flags = (self.backing as u64) << 16 | self.protection as u64 | self.caching as u64;
        [flags, self.len, self.node.map_or(0, |node| u64::from(node) + 1), self.image_base as u64]
    }

    pub fn from_words([flags, len, node, image_base]: [u64; 4]) -> Result<Self> {
        use Backing::*;
        let all = [Memory, Reserved, Large, File, Image, ImageNoExecute, Waitable];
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
            VERSION => Self::from_words([next()?, next()?, next()?, next()?]).and_then(|layout| {
                if layout.backing == Backing::File { Err(DAMAGED) } else { Ok(Some(layout)) }
            }),
            other => Err(Error::from(ErrorKind::UnknownVersion).with_value(other)),
        }
    }

    /// Where the byte for the page at `offset` is.
    pub fn state_offset(&self, offset: u64) -> u64 {
        self.len.next_multiple_of(GRANULARITY as u64) + offset / machine::page_size() as u64
    }

    pub fn memory_file_len(&self) -> u64 {
        match self.backing {
            Backing::Memory | Backing::Large | Backing::File | Backing::Waitable => self.len,
            _ => self.state_offset(self.len),
        }
    }
}
