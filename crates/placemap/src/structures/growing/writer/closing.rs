//! Cutting the padding off.

use super::GrowingFile;
use crate::structures::growing::survey::{self, CUT, Known, Reader, Stray};
use crate::structures::growing::trailer::Note;
use crate::{Error, Result, raw::machine::generation};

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
        let (size, had_trailer) = (self.size(), self.end.take().is_some());
        match verdict {
            Ok(()) if self.stray != Stray::None => Ok(()),
            Ok(()) if had_trailer => self.cut_padding(size),
            Ok(()) if Note::read(self.span.file())?.is_none_or(|note| !note.is_open) => Ok(()),
            // A first growth has failed, and may have left its trailer.
            Ok(()) => survey::survey(self.span.file(), Known::default()).map(|ending| {
                if ending.trailer.is_none() {
                    self.leave_note(ending.len);
                }
            }),
            Err(error) => self.finish_disturbed(size, error),
        }
    }

    /// Cuts a file of `size` bytes to its contents.
    fn cut_padding(&self, size: usize) -> Result<()> {
        let (file, len) = (self.span.file(), self.len);
        let anchor = || Reader::new(file, len).anchor(len);
        // Contents that would be taken for more than data need the note, or else keep the trailer.
        if !(Note { len, is_open: true }).write(file)
            && !Reader::new(file, len).is_plain(Note::read(file)?)
        {
            return Ok(());
        }
        let before = anchor();
        self.span.cut(size, len)?;
        if before.is_ok_and(|before| anchor().is_ok_and(|after| after != before)) {
            // Another tool has cut it further just before, so this has added zeros.
            Note { len: 0, is_open: true }.write(file);
            return Err(CUT.with_offset(0));
        }
        self.leave_note(len);
        Ok(())
    }

    /// The first `len` bytes are contents, and no padding follows them.
    fn leave_note(&self, len: usize) {
        let file = self.span.file();
        if (Note { len, is_open: false }).write(file) && Reader::new(file, len).is_plain(None) {
            Note::remove(file);
        }
    }

    /// The file should have had `expected` bytes.
    #[cold]
    fn finish_disturbed(&self, expected: usize, error: Error) -> Result<()> {
        let (file, size) = (self.span.file(), self.span.size()?);
        if size <= self.len {
            self.leave_note(size);
        } else if size < expected
            && self.stray == Stray::None
            && Reader::new(file, size).is_zero(self.len..size)?
        {
            // Whatever else has happened, zeros behind the contents are never kept as such.
            self.cut_padding(size)?;
        } else {
            Note { len: self.len, is_open: true }.write(file);
        }
        Err(error)
    }
}

impl Drop for GrowingFile {
    fn drop(&mut self) {
        // The file is left as it is, so nothing is lost.
        _ = self.finish();
    }
}
