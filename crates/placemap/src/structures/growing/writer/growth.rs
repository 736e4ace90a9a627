//! Giving the file a new trailer, without writing over anything that another tool has appended.
//!
//! No system can extend a file on condition that it is unchanged. So the file is first lengthened
//! with zeros, which destroys nothing, and the trailer goes into it once those are seen to be ours.
//! Until then the trailer is in the note. Where there are no notes, one write does both.

use super::GrowingFile;
use crate::raw::{self, FileClaim};
use crate::structures::growing::survey::{APPENDED, Reader, Stray};
use crate::structures::growing::trailer::{self, Growth, Note, Tail, Trailer};
use crate::{Error, ErrorKind, Protection, Result, plain};

impl GrowingFile {
    /// Moves the trailer beyond `end`, and further if the disk has room. It does nothing if another
    /// tool has just changed the size.
    pub(super) fn grow(&mut self, end: usize) -> Result<()> {
        if self.stray == Stray::Many {
            let why = "data follows the contents, and may be more than a torn append; \
                       cut the file to the offset if it is not";
            return Err(Error::new(ErrorKind::Corrupt, why).with_offset(self.len as u64));
        }
        let ample = (end + (end / 2).min(256 << 20)).min(self.span.capacity);
        match self.grow_to(ample) {
            Err(error) if error.kind() == ErrorKind::DiskFull => self.grow_to(end),
            other => other,
        }
    }

    fn grow_to(&mut self, end: usize) -> Result<()> {
        let (file, from) = (self.span.file(), self.size());
        let claim = self.claim.as_ref().ok_or(ErrorKind::InvalidHandle)?;
        let size = trailer::next_place(end.max(from) + trailer::LEN);
        raw::allot_file(claim, from as u64, size as u64)?;
        let growth = Growth { from, anchor: Reader::new(file, from).anchor(from)? };
        let new = Trailer::new(raw::file_identity(file)?, size, self.len, growth);
        let is_noted = Note { len: self.len, pending: Some(new) }.write(file);
        let is_lengthened = self.span.size()? == from
            && (is_noted && raw::lengthen_file(claim, size as u64)? || write(claim, from, &new)?);
        if !is_lengthened {
            Note::at(self.len).write(file);
            return Ok(());
        }
        let tail = self.finish_growth(claim, &new).inspect_err(|error| {
            if error.kind() != ErrorKind::Corrupt && self.check_uncut().is_ok() {
                // If this fails too, this writer is of no more use, but the next can take over.
                _ = self.span.cut(size, from);
            }
        })?;
        self.stray = Stray::None;
        self.end.replace((new, tail)).map_or(Ok(()), |(old, tail)| tail.erase(&old))
    }

    /// Takes a growth that has lengthened the file to its end, and maps the `new` trailer.
    pub(super) fn finish_growth(&self, claim: &FileClaim, new: &Trailer) -> Result<Tail> {
        let (file, size) = (self.span.file(), new.size());
        let tail = Tail::map(file, size, Protection::ReadWrite)?;
        if tail.count_of(new).is_none() {
            Reader::new(file, size).check_growth(new)?;
            if !Reader::new(file, size).is_zero(new.start()..size)? || !write(claim, size, new)? {
                // It may have been cut as well.
                Reader::new(file, size).check_growth(new)?;
                return Err(APPENDED.with_offset(new.count() as u64));
            }
        }
        Reader::new(file, size).check_growth(new)?;
        Note::at(new.count()).write(file);
        tail.confirm_growth(new).map(|()| tail)
    }
}

/// Writes `trailer` if the file has `size` bytes. A kill leaves all of it or none.
fn write(claim: &FileClaim, size: usize, trailer: &Trailer) -> Result<bool> {
    raw::write_file(claim, size as u64, trailer.start() as u64, plain::bytes(&trailer.0))
}
