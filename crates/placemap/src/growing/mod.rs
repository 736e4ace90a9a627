//! A file that grows while it is mapped.
#![allow(unsafe_code, reason = "a safe owner over the raw calls")]

mod span;

use crate::raw::{self, machine::generation};
use crate::{Advice, GRANULARITY, Protection, Result, plain};
use span::{Span, TRAILER, trailer};
use std::fs::File;
use std::sync::atomic::{Ordering, fence};

macro_rules! reading_methods {
    () => {
        /// The count of bytes.
        #[inline]
        pub fn len(&self) -> usize {
            self.len
        }

        /// Whether it has none.
        pub fn is_empty(&self) -> bool {
            self.len == 0
        }

        /// The address of the first byte. It never changes.
        pub fn as_ptr(&self) -> *mut u8 {
            self.span.extent(0).as_ptr()
        }

        /// Fills `buffer` with the bytes from `offset` on, like [`View::read_at`](crate::View::read_at).
        #[inline]
        pub fn read_at(&self, offset: usize, buffer: &mut [u8]) -> Result<()> {
            self.span
                .extent(self.len)
                // SAFETY: the source is in our views, of which safe code can have no `&mut`.
                .copy(offset, buffer.len(), |address| unsafe { raw::read(address, buffer) })
        }

        /// Borrows all the bytes.
        ///
        /// # Safety
        /// During the borrow, nothing in any process changes them or cuts them off.
        pub unsafe fn as_slice(&self) -> &[u8] {
            // SAFETY: the bytes are mapped, and the caller vouches for the rest.
            unsafe { std::slice::from_raw_parts(self.as_ptr(), self.len) }
        }
    };
}

/// The one writer of a file that grows while it is mapped. An append makes no system call, mostly.
///
/// While it is open, the file is longer than its contents and ends in a trailer with their length.
/// Closing cuts that off. After a kill the trailer stays, and the next writer or [`Follower`] finds
/// every append that had returned, whole, and no part of any other. After a power cut, only what
/// was [flushed](Self::flush) is sure to be there; later bytes may read as zeros.
///
/// ```
/// let mut log = placemap::GrowingFile::new(tempfile::tempfile()?, 1 << 40)?;
/// assert_eq!(log.append(b"first")?, 0);
/// assert_eq!(log.append(b"second")?, 5);
/// log.close()?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct GrowingFile {
    span: Span,
    len: usize,
    /// Appends up to here need no call. It is 0 until the file has a trailer.
    ready: usize,
    /// Where the trailer's count is mapped.
    count: usize,
    /// That of the process that is to close it.
    generation: Option<usize>,
}

impl GrowingFile {
    /// Takes a file of any length that is open for reading and writing. It can grow to `capacity`
    /// bytes, which cost only addresses. A second writer gets [`Busy`](crate::ErrorKind::Busy).
    pub fn new(file: File, capacity: usize) -> Result<Self> {
        let mut span = Span::new(file, capacity, Protection::ReadWrite)?;
        raw::claim_file(&span.file)?;
        let mut open = || {
            let size = span.size()?;
            let len = span.count(size)?.unwrap_or(size);
            span.admit(len).and_then(|()| span.map_to(len)).map(|()| len)
        };
        let len = open().inspect_err(|_| raw::release_file(&span.file))?;
        Ok(Self { span, len, ready: 0, count: 0, generation: Some(generation()) })
    }

    reading_methods!();

    /// Adds `bytes` at the end, all or none, and gives their offset. A full disk is
    /// [`DiskFull`](crate::ErrorKind::DiskFull).
    #[inline]
    pub fn append(&mut self, bytes: &[u8]) -> Result<usize> {
        let (start, end) = (self.len, self.len + bytes.len());
        if end >= self.ready {
            self.prepare(end)?;
        }
        // SAFETY: both places are in our views and not borrowed, and the count is an aligned word.
        unsafe {
            raw::write(self.span.address + start, bytes)?;
            fence(Ordering::Release);
            raw::write(self.count, &(end as u64).to_le_bytes())?;
        }
        self.len = end;
        Ok(start)
    }

    #[cold]
    fn prepare(&mut self, end: usize) -> Result<()> {
        const AHEAD: usize = 256 << 10;
        self.span.admit(end)?;
        let mut size = self.span.size()?;
        let most = (self.span.capacity + TRAILER).next_multiple_of(GRANULARITY);
        if self.count == 0 && self.span.count(size)?.is_none() || end + TRAILER > size {
            let grow = |size: usize| {
                raw::extend_file(
                    &self.span.file,
                    size as u64,
                    plain::bytes(&trailer(size, self.len)),
                )
                .map(|()| size)
            };
            let least = (end + TRAILER).next_multiple_of(GRANULARITY);
            size = grow((least + (end / 2).min(256 << 20)).next_multiple_of(GRANULARITY).min(most))
                .or_else(|_| grow(least))?;
        }
        // Until the new trailer is mapped, no append may count itself in the old one.
        self.ready = 0;
        self.span.map_to(size)?;
        self.count = self.span.address + size - 8;
        self.ready = (end + AHEAD.min(end)).min(size - TRAILER).min(self.span.capacity);
        raw::advise(
            self.span.address + self.len,
            (self.ready - self.len).max(1),
            Advice::PopulateForWriting,
        )
    }

    /// Changes bytes that have been appended. A kill may leave a part of this done.
    pub fn write_at(&mut self, offset: usize, bytes: &[u8]) -> Result<()> {
        // SAFETY: the destination is in our views, and `&mut self` excludes any borrow.
        self.span
            .extent(self.len)
            .copy(offset, bytes.len(), |address| unsafe { raw::write(address, bytes) })
    }

    /// Waits until the contents and their length are on the disk.
    pub fn flush(&self) -> Result<()> {
        self.span.flush(0..self.len)?;
        self.span.flush(self.span.mapped.saturating_sub(TRAILER)..self.span.mapped)?;
        self.span.file.sync_data().map_err(raw::from_io)
    }

    /// Cuts the file to its contents, as dropping does, and reports a failure. Windows refuses
    /// while another process maps the file; the trailer then stays until a later writer closes.
    pub fn close(mut self) -> Result<()> {
        self.finish()
    }

    fn finish(&mut self) -> Result<()> {
        if self.generation.take() != Some(generation()) {
            return Ok(());
        }
        self.span.unmap();
        let cut = self.cut();
        raw::release_file(&self.span.file);
        cut
    }

    fn cut(&self) -> Result<()> {
        // Contents that end like a trailer would be taken for one, so they keep the real one.
        if self.span.size()? <= self.len || self.span.count(self.len) != Ok(None) {
            return Ok(());
        }
        self.span.file.set_len(self.len as u64).map_err(raw::from_io)
    }
}

impl Drop for GrowingFile {
    fn drop(&mut self) {
        // The trailer stays, so nothing is lost.
        self.finish().unwrap_or(());
    }
}

impl std::io::Write for GrowingFile {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        Ok(self.append(bytes).map(|_| bytes.len())?)
    }

    /// Other processes see each append at once, so there is nothing to do.
    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// A reader of a [`GrowingFile`] in any process, or of any file that is only appended to. It needs
/// only read access.
#[derive(Debug)]
pub struct Follower {
    span: Span,
    len: usize,
}

impl Follower {
    /// Maps the contents so far. It can follow them to `capacity` bytes.
    pub fn new(file: File, capacity: usize) -> Result<Self> {
        let mut follower = Self { span: Span::new(file, capacity, Protection::ReadOnly)?, len: 0 };
        follower.refresh().map(|_| follower)
    }

    reading_methods!();

    /// Takes in the appends that have returned since, and gives the new length.
    pub fn refresh(&mut self) -> Result<usize> {
        let mut failures = 0;
        loop {
            // A trailer holds only while the file keeps its size.
            let size = self.span.size()?;
            let count = self.span.count(size);
            if self.span.size()? != size {
                continue;
            }
            let taken = count.map(|count| count.unwrap_or(size)).and_then(|len| {
                self.span.admit(len)?;
                // Mapping ahead keeps the views few. Less does if the writer has closed meanwhile.
                if len > self.span.mapped {
                    self.span
                        .map_to(size.min(self.span.capacity))
                        .or_else(|_| self.span.map_to(len))?;
                }
                Ok(len)
            });
            match taken {
                Ok(len) => self.len = len,
                // One writer may have closed, and the next have grown it to the same size.
                Err(_) if failures < 3 => {
                    failures += 1;
                    continue;
                }
                Err(_) => self.len = self.len.min(self.span.mapped),
            }
            return taken;
        }
    }
}
