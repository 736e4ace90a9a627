//! Cutting the padding off.

use super::{GrowingFile, OVERTAKEN};
use crate::structures::growing::survey::{self, CUT, Known, Reader, Stray};
use crate::structures::growing::trailer::{self, Note, Tail, Trailer};
use crate::{Error, ErrorKind, GRANULARITY, Protection, Result, raw::machine::generation};

impl GrowingFile {
    /// Cuts the file to its contents, as dropping does, and reports a failure. Windows refuses
    /// while another process maps the file; the trailer then stays until a later writer closes.
    /// A forked child that has not written leaves the file to its parent.
    pub fn close(mut self) -> Result<()> {
        self.finish()
    }

    fn finish(&mut self) -> Result<()> {
        let Some(_claim) = self.claim.take().filter(|_| self.generation == generation()) else {
            return Ok(());
        };
        self.span.unmap();
        let verdict = self.check_undisturbed();
        let (size, last) = (self.size(), self.end.take().map(|(trailer, _)| trailer));
        match verdict {
            Ok(()) if self.stray != Stray::None => Ok(()),
            Ok(()) if last.is_some() => self.cut_padding(size).or_else(|error| {
                if self.span.size()? != self.len {
                    self.note_disturbance(size, last)?;
                }
                Err(error)
            }),
            Ok(()) if Note::read(self.span.file())?.is_none() => Ok(()),
            // A first growth has failed, and may have left its padding.
            Ok(()) => survey::survey(self.span.file(), Known::default()).map(|ending| {
                if ending.trailer.is_none() {
                    Note::remove(self.span.file());
                }
            }),
            Err(error) if error == OVERTAKEN => Err(error),
            Err(error) => self.note_disturbance(size, last).and(Err(error)),
        }
    }

    /// Cuts a file of `size` bytes to its contents.
    fn cut_padding(&self, size: usize) -> Result<()> {
        let (file, len) = (self.span.file(), self.len);
        let is_noted = Note(len).write(file);
        // Contents that would be taken for more than data keep the trailer.
        if !Reader::new(file, len).is_plain(None)? {
            Note::remove(file);
            return self.leave_for_every_version(size);
        }
        if !is_noted
            && let Some(lasting) = Note::read(file)?
            && !Reader::new(file, len).is_plain(Some(lasting))?
        {
            let why = "the right to write the file has gone since it grew, so its trailer stays; \
                       close it before giving that up";
            return Err(Error::new(ErrorKind::AccessDenied, why));
        }
        let anchor = || Reader::new(file, len).anchor(len);
        let before = anchor()?;
        self.span.cut(size, len)?;
        if anchor().is_ok_and(|after| after != before) {
            // Another tool has cut it further just before, so this has added zeros.
            Note(0).write(file);
            return Err(CUT.with_offset(0));
        }
        Note::remove(file);
        Ok(())
    }

    /// A closed file must open where only version 1 is known, which needs padding that is all zeros.
    fn leave_for_every_version(&self, size: usize) -> Result<()> {
        let file = self.span.file();
        let padding = self.len..size.saturating_sub(trailer::LEN);
        if size.is_multiple_of(GRANULARITY) && Reader::new(file, size).is_zero(padding)? {
            Tail::map(file, size, Protection::ReadWrite)?.make_first_version()?;
        }
        Ok(())
    }

    /// Tells the next writer what this one knows. The file should have had `expected` bytes, and
    /// ended in `last`.
    #[cold]
    fn note_disturbance(&self, expected: usize, last: Option<Trailer>) -> Result<()> {
        let (file, size) = (self.span.file(), self.span.size()?);
        if size <= self.len {
            Note::remove(file);
        } else if size < expected
            && !Note(self.len).write(file)
            && self.stray == Stray::None
            && let Some(last) = last
            && Reader::new(file, size).is_rest_of(self.len, &last, self.len)?
            && (size > last.start() + trailer::LEN / 2
                || !Reader::new(file, size)
                    .is_zero(self.len.saturating_sub(trailer::LEN)..self.len)?)
        {
            // With no note, nobody else could tell these zeros from contents. If the contents
            // ended in zeros too and the nonce had gone, all of them could be a tool's that has extended the file.
            self.span.cut(size, self.len)?;
        } else if size > expected {
            Note(self.len).write(file);
        }
        Ok(())
    }
}

impl Drop for GrowingFile {
    fn drop(&mut self) {
        // The file is left as it is, so nothing is lost.
        _ = self.finish();
    }
}
