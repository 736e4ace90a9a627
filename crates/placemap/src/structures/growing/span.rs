//! A file's pages, at addresses that never move.

use super::survey::{self, APPENDED, CUT, Known};
use super::trailer;
use crate::owners::range::Extent;
use crate::{Error, ErrorKind, GRANULARITY, Placeholder, Protection, Result, View, raw};
use std::fs::File;
use std::sync::atomic::{Ordering::Acquire, fence};

/// The caller's file. Dropping it keeps the locks that the process has on that.
#[derive(Debug)]
struct Given(Option<File>);

impl Given {
    fn get(&self) -> &File {
        self.0.as_ref().expect("it is there until the drop")
    }
}

impl Drop for Given {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(raw::close_file);
    }
}

#[derive(Debug)]
pub(super) struct Span {
    given: Given,
    /// The same file, if the given one may only append.
    reopened: Option<File>,
    pub address: usize,
    pub capacity: usize,
    /// The bytes that `views` show.
    pub mapped: usize,
    /// The offset of a byte near the end of the contents that was not zero. While it is not, nothing
    /// below it has been cut off.
    sentinel: usize,
    protection: Protection,
    views: Vec<View>,
    /// What follows the views, lowest last.
    vacant: Vec<Placeholder>,
}

impl Span {
    pub fn new(file: File, capacity: usize, protection: Protection) -> Result<Self> {
        let given = Given(Some(file));
        if !given.get().metadata().map_err(raw::from_io)?.is_file() {
            return Err(Error::new(ErrorKind::InvalidFile, "it is not an ordinary file"));
        }
        let reopened =
            if protection.is_writable() { raw::reopen_to_write(given.get())? } else { None };
        let whole = Placeholder::reserve(
            capacity.saturating_add(3 * GRANULARITY) / GRANULARITY * GRANULARITY,
        )?;
        Ok(Self {
            given,
            reopened,
            address: whole.as_ptr().expose_provenance(),
            capacity,
            mapped: 0,
            sentinel: 0,
            protection,
            views: Vec::new(),
            vacant: vec![whole],
        })
    }

    pub fn file(&self) -> &File {
        self.reopened.as_ref().unwrap_or(self.given.get())
    }

    pub fn extent(&self, len: usize) -> Extent {
        Extent { address: self.address, len }
    }

    pub fn size(&self) -> Result<usize> {
        survey::size_of(self.file())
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

    /// Maps the file up to `end`, which it has reached, or as far as the capacity needs.
    pub fn map_to(&mut self, end: usize) -> Result<()> {
        let (before, end) = (self.mapped, end.min(self.capacity.next_multiple_of(GRANULARITY)));
        // The pages that were mapped before need no more of the system now than they did then.
        self.add_views(end).inspect_err(|_| _ = self.add_views(before))
    }

    fn add_views(&mut self, end: usize) -> Result<()> {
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
            let options = View::options(self.file())
                .protection(self.protection)
                .range(self.mapped as u64..(self.mapped + len) as u64);
            let view = options.replace(place);
            self.views.push(view.map_err(|rejected| keep(&mut self.vacant, rejected))?);
            self.mapped += len;
        }
        Ok(())
    }

    fn is_nonzero(&self, offset: usize) -> bool {
        let mut byte = [0];
        // SAFETY: the byte is in our range, of which safe code can have no `&mut`.
        unsafe { raw::read(self.address + offset, &mut byte) }.is_ok() && byte != [0]
    }

    /// The first `len` bytes are mapped. If it finds none, reads that end in zeros take longer.
    pub fn find_sentinel(&mut self, len: usize) {
        let mut buffer = [0; 4096];
        let start = len.saturating_sub(buffer.len());
        let last = &mut buffer[..len - start];
        // SAFETY: the bytes are in our range, of which safe code can have no `&mut`. Those that
        // cannot be read stay zeros.
        _ = unsafe { raw::read(self.address + start, last) };
        // A later trailer could lie at the end of a block.
        let is_safe = |offset: usize| offset % GRANULARITY < GRANULARITY - trailer::LEN;
        let found = (start..len).rfind(|&offset| is_safe(offset) && last[offset - start] != 0);
        self.sentinel = found.unwrap_or(if self.sentinel < len { self.sentinel } else { 0 });
    }

    /// Whether that shows at once that the bytes below `end` were there until now.
    pub fn has_sentinel_beyond(&self, end: usize) -> bool {
        fence(Acquire);
        end <= self.sentinel && self.is_nonzero(self.sentinel)
    }

    /// Fails if the contents no longer reach as far as is `known`.
    pub fn confirm(&self, known: Known) -> Result<()> {
        let len = match survey::survey(self.file(), known) {
            Ok(ending) => ending.len,
            Err(error) => {
                error.offset().filter(|_| error.kind() == ErrorKind::Corrupt).ok_or(error)? as usize
            }
        };
        if len >= known.len { Ok(()) } else { Err(CUT.with_offset(len as u64)) }
    }

    /// Writes the first `len` bytes to the file.
    pub fn flush(&self, len: usize) -> Result<()> {
        self.views.iter().try_for_each(|view| {
            view.flush(..(self.address + len).saturating_sub(view.as_ptr().addr()).min(view.len()))
        })
    }

    /// Fails unless the file has `size` bytes. The first `len` are contents.
    pub fn check_size(&self, size: usize, len: usize) -> Result<()> {
        match self.size()? {
            now if now < size => Err(CUT.with_offset(now.min(len) as u64)),
            now if now > size => Err(APPENDED.with_offset(len as u64)),
            _ => Ok(()),
        }
    }

    /// Cuts the file to `len` bytes, if it has `size`. No system does both in one step.
    pub fn cut(&self, size: usize, len: usize) -> Result<()> {
        self.check_size(size, len)?;
        self.file().set_len(len as u64).map_err(raw::from_io)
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
