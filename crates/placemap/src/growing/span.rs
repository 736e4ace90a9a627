//! A file's pages at addresses that never move, and the trailer that says how many bytes count.

use crate::range::Extent;
use crate::{Error, ErrorKind, GRANULARITY, Placeholder, Protection, Result, View, raw};
use std::fs::File;

/// While a writer has a file, that is whole blocks of 64 KiB and ends in four words: a magic, a
/// version, the file's length, and the count of bytes that have been appended.
pub(super) const TRAILER: usize = 32;
const MAGIC: u64 = u64::from_le_bytes(*b"\xF7pmgrow\n");
const VERSION: u64 = 1;

pub(super) fn trailer(size: usize, len: usize) -> [u64; 4] {
    [MAGIC, VERSION, size as u64, len as u64]
}

#[derive(Debug)]
pub(super) struct Span {
    pub file: File,
    pub address: usize,
    pub capacity: usize,
    /// The bytes that `views` show.
    pub mapped: usize,
    protection: Protection,
    views: Vec<View>,
    /// What follows the views, lowest last.
    vacant: Vec<Placeholder>,
}

impl Span {
    pub fn new(file: File, capacity: usize, protection: Protection) -> Result<Self> {
        if !file.metadata().map_err(raw::from_io)?.is_file() {
            return Err(Error::new(ErrorKind::InvalidFile, "it is not an ordinary file"));
        }
        let whole = Placeholder::reserve(
            capacity.saturating_add(3 * GRANULARITY) / GRANULARITY * GRANULARITY,
        )?;
        Ok(Self {
            file,
            address: whole.as_ptr().expose_provenance(),
            capacity,
            mapped: 0,
            protection,
            views: Vec::new(),
            vacant: vec![whole],
        })
    }

    pub fn extent(&self, len: usize) -> Extent {
        Extent { address: self.address, len }
    }

    pub fn size(&self) -> Result<usize> {
        Ok(self.file.metadata().map_err(raw::from_io)?.len() as usize)
    }

    pub fn admit(&self, len: usize) -> Result<()> {
        if len > self.capacity {
            return Err(Error::new(
                ErrorKind::OutOfAddressSpace,
                "the file would be longer than its capacity",
            )
            .beyond(len as u64, self.capacity as u64));
        }
        Ok(())
    }

    /// Maps the file up to `end`, which it has reached.
    pub fn map_to(&mut self, end: usize) -> Result<()> {
        // A view that ends within a block is made again, so that views start at whole blocks.
        if end > self.mapped
            && !self.mapped.is_multiple_of(GRANULARITY)
            && let Some(last) = self.views.pop()
        {
            let len = last.len();
            self.vacant
                .push(last.into_placeholder().map_err(|rejected| keep(&mut self.views, rejected))?);
            self.mapped -= len;
        }
        while self.mapped < end {
            let mut place = self.vacant.pop().ok_or(ErrorKind::OutOfAddressSpace)?;
            let len = (end - self.mapped).min(place.len());
            let pages = len.next_multiple_of(crate::page_size());
            if pages < place.len() {
                let (low, high) =
                    place.split_at(pages).map_err(|rejected| keep(&mut self.vacant, rejected))?;
                self.vacant.push(high);
                place = low;
            }
            let options = View::options(&self.file)
                .protection(self.protection)
                .range(self.mapped as u64..(self.mapped + len) as u64);
            self.views
                .push(options.replace(place).map_err(|rejected| keep(&mut self.vacant, rejected))?);
            self.mapped += len;
        }
        Ok(())
    }

    /// The count in the trailer of a file of `size` bytes, if it has one.
    pub fn count(&self, size: usize) -> Result<Option<usize>> {
        if size == 0 || !size.is_multiple_of(GRANULARITY) {
            return Ok(None);
        }
        let tail = View::options(&self.file).range((size - TRAILER) as u64..size as u64).map()?;
        let word = |index: usize| tail.load::<u64>(8 * index);
        match [word(0)?, word(1)?, word(2)?, word(3)?] {
            [magic, _, own, _] if magic != MAGIC || own != size as u64 => Ok(None),
            [_, VERSION, _, len] => Ok(Some(len as usize).filter(|&len| len <= size - TRAILER)),
            [_, version, ..] => {
                Err(Error::from(ErrorKind::UnknownVersion).with_value(version as usize))
            }
        }
    }

    pub fn flush(&self, range: std::ops::Range<usize>) -> Result<()> {
        self.views.iter().try_for_each(|view| {
            let within = |offset: usize| {
                (self.address + offset).saturating_sub(view.as_ptr().addr()).min(view.len())
            };
            view.flush(within(range.start)..within(range.end))
        })
    }

    /// Windows does not shorten a file that is mapped.
    pub fn unmap(&mut self) {
        (self.views, self.vacant, self.mapped) = (Vec::new(), Vec::new(), 0);
    }
}

fn keep<T>(list: &mut Vec<T>, rejected: crate::Rejected<T>) -> Error {
    let error = rejected.error();
    list.push(rejected.into_inner());
    error
}
