//! The one writer.

mod closing;
mod growth;

use super::span::Span;
use super::survey::{self, APPENDED, CUT, Known, Stray};
use super::trailer::{self, Note, Tail, Trailer, UNCUT, Word};
use crate::raw::{self, FileClaim, machine::generation};
use crate::{Advice, Error, ErrorKind, Protection, Result};
use std::fs::File;
use std::sync::atomic::{Ordering, fence};

/// The caller has had locks that kept the writer from taking any, and has given them up.
const OVERTAKEN: Error = Error::new(ErrorKind::Busy, "another writer has appended to the file");

/// The one writer of a file that grows while it is mapped. An append makes no system call, mostly.
///
/// While it is open, the file is longer than its contents and ends in a trailer with their length.
/// Closing cuts that off. After a kill the trailer stays, and the next writer or
/// [`Follower`](crate::Follower) finds every append that had returned, whole, and no part of any
/// other. After a power cut, only what was [flushed](Self::flush) is sure to be there.
///
/// If another tool appends or truncates while the trailer is there, calls that can no longer be
/// right fail with [`Corrupt`](crate::ErrorKind::Corrupt), and leave the file as it is. The bytes below the
/// error's [offset](Error::offset) hold no padding. The guide shows how to recover the rest.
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
    /// It is `None` once the file is closed, or if a forked child could not take it over.
    claim: Option<FileClaim>,
    /// That of the process that has the claim.
    generation: usize,
    span: Span,
    len: usize,
    /// An append that ends below this needs no call. It is 0 unless the trailer is proven.
    ready: usize,
    /// The trailer that the file ended in when this last looked. Without one, it had `len` bytes.
    end: Option<(Trailer, Tail)>,
    /// What was found in the padding. It is `None` once there has been an append.
    stray: Stray,
}

impl GrowingFile {
    /// Takes a file of any length that is open for reading, and for writing or appending. It can
    /// grow to `capacity` bytes, which cost only addresses. Duplicates of `file` keep their flags,
    /// position and locks. The writer has a lock of its own, so take yours first.
    ///
    /// A second writer gets [`Busy`](crate::ErrorKind::Busy). So does a forked child that uses its copy
    /// while the parent's is open.
    pub fn new(file: File, capacity: usize) -> Result<Self> {
        let span = Span::new(file, capacity, Protection::ReadWrite)?;
        let (generation, stray) = (generation(), Stray::None);
        let mut log = Self { claim: None, generation, span, len: 0, ready: 0, end: None, stray };
        log.take_over().map(|()| log)
    }

    #[cold]
    fn take_over(&mut self) -> Result<()> {
        self.claim = Some(raw::claim_file(self.span.file())?);
        self.take_stock().inspect_err(|_| self.claim = None)?;
        self.generation = generation();
        Ok(())
    }

    fn take_stock(&mut self) -> Result<()> {
        let ending = survey::survey(self.span.file(), Known::default()).inspect_err(|error| {
            if let Some(len) = error.offset().filter(|&len| *error == APPENDED.with_offset(len)) {
                // The file then opens if it is cut there.
                Note(len as usize).write(self.span.file());
            }
        })?;
        self.span.admit(ending.len).and_then(|()| self.span.map_to(ending.len))?;
        let mut end = None;
        if let Some(last) = ending.trailer {
            let tail = Tail::map(self.span.file(), ending.size, Protection::ReadWrite)?;
            if last.growth().is_some() && self.is_proven(&last)? {
                tail.confirm_growth(&last)?;
            }
            end = Some((last, tail));
        }
        self.span.find_sentinel(ending.len);
        (self.len, self.ready, self.end, self.stray) = (ending.len, 0, end, ending.stray);
        Ok(())
    }

    fn is_proven(&self, trailer: &Trailer) -> Result<bool> {
        Ok(trailer.is_proven(raw::file_identity(self.span.file())?))
    }

    /// The size that the file has, unless another tool has changed it.
    fn size(&self) -> usize {
        self.end.as_ref().map_or(self.len, |(trailer, _)| trailer.size())
    }

    /// Fails if another tool may have cut any of the contents off.
    fn check_uncut(&self) -> Result<()> {
        match self.end.as_ref().and_then(|(trailer, tail)| tail.count_of(trailer)) {
            Some(count) if count == self.len => Ok(()),
            Some(_) => Err(OVERTAKEN),
            None => match self.span.size()? {
                size if self.end.is_none() && size >= self.len => Ok(()),
                size => Err(CUT.with_offset(size.min(self.len) as u64)),
            },
        }
    }

    /// Fails if the file would not open again with all that has been appended.
    fn check_undisturbed(&self) -> Result<()> {
        self.check_uncut()?;
        if self.end.is_some() { self.span.check_size(self.size(), self.len) } else { Ok(()) }
    }

    /// Names another tool as the cause of `error`, if it is.
    #[cold]
    fn explain(&self, error: Error) -> Error {
        self.check_undisturbed().err().unwrap_or(error)
    }

    reading_methods!();

    /// Fails if the bytes that have been read may not be the contents.
    fn confirm_read(&self, end: usize, may_be_lost: bool) -> Result<()> {
        let is_in_doubt = || may_be_lost && !self.span.has_sentinel_beyond(end);
        let is_own = self.generation == generation();
        if is_own && (self.end.is_some() || is_in_doubt()) {
            self.check_uncut()
        } else if !is_own && is_in_doubt() {
            // A forked child's trailer is out of date once its parent has gone on.
            self.span.confirm(Known { len: end, is_plain: false })
        } else {
            Ok(())
        }
    }

    /// Adds `bytes` at the end, all or none, and gives their offset. A full disk is
    /// [`DiskFull`](crate::ErrorKind::DiskFull).
    #[inline]
    pub fn append(&mut self, bytes: &[u8]) -> Result<usize> {
        if self.len + bytes.len() >= self.ready || self.generation != generation() {
            self.prepare(bytes.len())?;
        }
        let start = self.len;
        if let Some((trailer, tail)) = self.end.as_ref().filter(|_| !bytes.is_empty()) {
            // SAFETY: the bytes fit below the trailer in our views, and `&mut self` excludes any borrow.
            unsafe { store(self.span.address + start, bytes, start, trailer, tail) }
                .map_err(|error| self.explain(error))?;
            self.len += bytes.len();
        }
        Ok(start)
    }

    /// Makes room for `more` bytes, below a proven trailer.
    #[cold]
    fn prepare(&mut self, more: usize) -> Result<()> {
        const AHEAD: usize = 256 << 10;
        if self.generation != generation() {
            self.take_over()?;
        }
        self.ready = 0;
        loop {
            self.check_undisturbed()?;
            if self.end.is_none() && self.span.size()? != self.len {
                // With no padding in the way, what another tool has appended is contents.
                self.take_stock()?;
            }
            self.span.admit(self.len + more)?;
            if more == 0 {
                return Ok(());
            }
            match &self.end {
                Some((it, _)) if self.len + more <= it.start() && self.is_proven(it)? => break,
                _ => self.make_room(self.len + more).map_err(|error| self.explain(error))?,
            }
        }
        let end = self.len + more;
        self.span.map_to(self.size()).map_err(|error| self.explain(error))?;
        self.ready = (end + AHEAD.min(end)).min(self.size() - trailer::LEN).min(self.span.capacity);
        let (first, len) = (self.span.address + self.len, self.ready - self.len);
        // SAFETY: the pages are in our views, and `&mut self` excludes any borrow. This only saves
        // faults: if a page cannot be had, the store says so.
        _ = unsafe { raw::advise(first, len, Advice::PopulateForWriting) };
        Ok(())
    }

    /// Changes bytes that have been appended. A kill may leave a part of this done.
    pub fn write_at(&mut self, offset: usize, bytes: &[u8]) -> Result<()> {
        if self.generation != generation() {
            self.take_over()?;
        }
        self.check_uncut()?;
        let extent = self.span.extent(self.len);
        // SAFETY: the destination is in our views, and `&mut self` excludes any borrow.
        let done =
            extent.copy(offset, bytes.len(), |address| unsafe { raw::write(address, bytes) });
        self.check_uncut().and(done)
    }

    /// Waits until the contents and their length are on the disk. So does [`std::io::Write::flush`].
    pub fn flush(&self) -> Result<()> {
        self.span.flush(self.len)?;
        self.end.as_ref().map_or(Ok(()), |(_, tail)| tail.flush())?;
        self.span.file().sync_data().map_err(raw::from_io)?;
        if self.generation == generation() { self.check_undisturbed() } else { Ok(()) }
    }
}

/// Appends `bytes` at `address`, where the contents end if they have `count` bytes.
///
/// # Safety
/// The bytes fit below `trailer`, in a view of its file that nothing borrows.
#[inline]
unsafe fn store(
    address: usize,
    bytes: &[u8],
    count: usize,
    trailer: &Trailer,
    tail: &Tail,
) -> Result<()> {
    let (mut nonce, mut stored, counted) = ([0; 8], [0; 8], count as u64 | UNCUT);
    // SAFETY: the tail is never lent, and its words are aligned. The caller vouches for the rest.
    unsafe {
        // If the file has been cut, these addresses may hold another tool's bytes by now.
        raw::read(tail.address_of(Word::Nonce), &mut nonce)?;
        raw::read(tail.address_of(Word::Count), &mut stored)?;
        if [nonce, stored].map(u64::from_le_bytes) != [trailer.get(Word::Nonce), counted] {
            return Err(CUT);
        }
        raw::write(address, bytes)?;
        fence(Ordering::Release);
        raw::write(tail.address_of(Word::Count), &(counted + bytes.len() as u64).to_le_bytes())
    }
}

impl std::io::Write for GrowingFile {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        Ok(self.append(bytes).map(|_| bytes.len())?)
    }

    /// Waits for the disk, like [`GrowingFile::flush`]. Other processes see each append without it.
    fn flush(&mut self) -> std::io::Result<()> {
        Ok(Self::flush(self)?)
    }
}
