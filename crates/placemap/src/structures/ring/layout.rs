//! The shared format: one page of header, then the buffer.

use crate::{Error, ErrorKind, Placeholder, Result, Section, View, page_size};
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::{Duration, Instant};

const MAGIC: u32 = u32::from_le_bytes(*b"ring");
const VERSION: u32 = 1;

/// Each part has a pair of cache lines to itself, since processors fetch them in pairs.
#[repr(C, align(128))]
pub(super) struct Apart<T>(pub T);

/// In the machine's byte order. Arrays hold the producer's entry, then the consumer's.
#[repr(C)]
pub(super) struct Header {
    /// The magic, with the version in the upper half. It is written last, and never moves.
    format: AtomicU64,
    capacity: AtomicU64,
    /// The random key of the two endpoints.
    pub key: AtomicU64,
    /// [`VACANT`], [`JOINED`] or [`CLOSED`].
    pub states: [AtomicU32; 2],
    /// 1 while that side sleeps, or is about to.
    pub sleeping: [AtomicU32; 2],
    /// The bytes ever published, and ever consumed.
    pub totals: [Apart<AtomicU64>; 2],
}

pub(super) const VACANT: u32 = 0;
pub(super) const JOINED: u32 = 1;
pub(super) const CLOSED: u32 = 2;

pub(super) fn section_len(capacity: usize) -> Result<u64> {
    if capacity == 0 {
        return Err(Error::invalid("a ring needs a capacity"));
    }
    Ok((capacity as u64).saturating_add(page_size() as u64))
}

/// The header, the buffer, and the buffer again, all read-write for as long as this lives.
#[derive(Debug)]
pub(super) struct Mirror {
    views: [View; 2],
}

impl Mirror {
    pub fn map(section: &Section) -> Result<Self> {
        let (len, page) = (section.len() as usize, page_size());
        if len <= page {
            return Err(Error::new(ErrorKind::Corrupt, "the section is too short to be a ring"));
        }
        let (low, high) = Placeholder::reserve(len.saturating_add(len - page))?.split_at(len)?;
        let views =
            [section.view().replace(low)?, section.view().range(page as u64..).replace(high)?];
        // This proves that every page is committed and writable, and that no file can vanish.
        views.iter().try_for_each(|view| view.atomics(..).map(drop))?;
        Ok(Self { views })
    }

    #[inline]
    pub fn header(&self) -> &Header {
        // SAFETY: the first page is writable and aligned, and any bytes are valid atomics.
        unsafe { &*self.views[0].as_ptr().cast() }
    }

    /// The start of `2 * capacity` bytes, whose second half is the first again.
    pub fn buffer(&self) -> *mut u8 {
        self.views[0].as_ptr().wrapping_add(page_size())
    }

    pub fn capacity(&self) -> usize {
        self.views[1].len()
    }

    /// Writes the header of a new ring, and gives its capacity.
    pub fn initialise(&self) -> usize {
        let header = self.header();
        header.capacity.store(self.capacity() as u64, Ordering::Relaxed);
        header.key.store(
            RandomState::new().hash_one((std::process::id(), Instant::now())),
            Ordering::Relaxed,
        );
        header.format.store(u64::from(VERSION) << 32 | u64::from(MAGIC), Ordering::Release);
        self.capacity()
    }

    /// Checks the header, and gives the capacity.
    pub fn check(&self) -> Result<usize> {
        let header = self.header();
        // The name appears a moment before its creator has written the header.
        let deadline = Instant::now() + Duration::from_secs(1);
        while header.format.load(Ordering::Relaxed) == 0 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
        let format = header.format.load(Ordering::Acquire);
        if format as u32 == MAGIC && (format >> 32) as u32 != VERSION {
            return Err(Error::from(ErrorKind::UnknownVersion).with_value((format >> 32) as usize));
        }
        if format as u32 != MAGIC {
            return Err(Error::new(ErrorKind::Corrupt, "the section does not hold a ring"));
        }
        // The header takes one page, so the capacity also tells what the creator took for a page.
        if header.capacity.load(Ordering::Relaxed) != self.capacity() as u64 {
            let why = "the ring is damaged, or was made for another page size";
            return Err(Error::new(ErrorKind::Corrupt, why));
        }
        Ok(self.capacity())
    }
}
