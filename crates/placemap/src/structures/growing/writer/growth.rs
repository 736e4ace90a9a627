//! Giving the file a proven trailer, with room below it.
//!
//! One write sets the size and the trailer, so the file ends in a trailer at every moment: for a
//! follower, a copy and a kill alike. No system can make that write depend on the old size. So the
//! new trailer is confirmed only once it is seen that no other tool came between.

use super::GrowingFile;
use crate::structures::growing::survey::{CHECKED, Reader, Stray};
use crate::structures::growing::trailer::{self, Growth, Note, Tail, Trailer};
use crate::{Error, ErrorKind, Protection, Result, plain, raw};

/// A tool that appends in the instant of a growth is written over only if it appends more than this.
const LEAST_GROWTH: usize = 256 << 10;

impl GrowingFile {
    /// Makes room up to `end`, and further if the disk has that. It does nothing if another tool has
    /// just changed the size.
    pub(super) fn make_room(&mut self, end: usize) -> Result<()> {
        if self.stray == Stray::Many {
            let why = "data follows the contents, and may be more than a torn append; \
                       cut the file to the offset if it is not";
            return Err(Error::new(ErrorKind::Corrupt, why).with_offset(self.len as u64));
        }
        let size = self.size();
        let fits = end + trailer::LEN <= size && trailer::next_place(size) == size;
        let checked = self.len..size.saturating_sub(trailer::LEN).min(self.len + CHECKED);
        if fits && Reader::new(self.span.file(), size).is_zero(checked)? {
            // It replaces one that proves nothing, and counts as a growth from the contents' end.
            return self.put_trailer(size, self.len).map(drop);
        }
        let ample = (end + (end / 2).min(256 << 20)).min(self.span.capacity);
        match self.grow(ample.max(size + LEAST_GROWTH)) {
            Err(error) if error.kind() == ErrorKind::DiskFull => self.grow(end.max(size)),
            other => other,
        }
    }

    fn grow(&mut self, end: usize) -> Result<()> {
        let (from, size) = (self.size(), trailer::next_place(end + trailer::LEN));
        raw::allot_file(self.claim()?, size as u64)?;
        let old = self.put_trailer(size, from)?;
        old.map_or(Ok(()), |(old, tail)| tail.erase(&old))
    }

    /// Makes the file end at `size` in a new trailer, and gives the one that it had. The bytes up
    /// to `anchored` must stay as they are meanwhile, and zeros must follow them.
    fn put_trailer(&mut self, size: usize, anchored: usize) -> Result<Option<(Trailer, Tail)>> {
        let (file, from) = (self.span.file(), self.size());
        let growth = Growth { from: anchored, anchor: Reader::new(file, from).anchor(anchored)? };
        let new = Trailer::new(raw::file_identity(file)?, size, self.len, growth);
        let is_noted = Note(self.len).write(file);
        if !raw::write_file(self.claim()?, from as u64, new.start() as u64, plain::bytes(&new.0))? {
            return Ok(None);
        }
        let checked = Reader::new(file, size).check_growth(&new);
        let tail = checked.and_then(|()| Tail::map(file, size, Protection::ReadWrite));
        let tail = tail.inspect_err(|error| {
            if error.kind() != ErrorKind::Corrupt && self.check_uncut().is_ok() {
                // If this fails too, this writer is of no more use, but the next can take over.
                _ = self.span.cut(size, from);
            }
            if !is_noted {
                _ = self.cut_what_is_left(&new, from);
            }
        })?;
        tail.confirm_growth(&new)?;
        self.stray = Stray::None;
        Ok(self.end.replace((new, tail)))
    }

    /// Takes back a growth from `from` bytes, if another tool has cut into it. With no note, nobody
    /// else could tell its zeros from contents.
    fn cut_what_is_left(&self, new: &Trailer, from: usize) -> Result<()> {
        let size = self.span.size()?;
        let is_ours = || {
            let mut reader = Reader::new(self.span.file(), size);
            Ok::<_, Error>(reader.is_anchored(new)? && reader.is_rest_of(from, new, self.len)?)
        };
        if from < size && size < new.size() && is_ours()? {
            self.span.cut(size, from)
        } else {
            Ok(())
        }
    }

    fn claim(&self) -> Result<&raw::FileClaim> {
        self.claim.as_ref().ok_or(ErrorKind::InvalidHandle.into())
    }
}
