//! Finding out how many of a file's bytes are contents. It changes nothing.
//!
//! - A [proven](Trailer::is_proven) trailer is believed.
//! - Any other may be that of a copy, of version 1, or a user's data. It is believed if what it calls
//!   padding looks like that, and no byte other than zero is ever cut on its word.
//! - A trailer that is believed but is not last, or padding that has lost its trailer, is an error.

use super::trailer::{self, Note, Tail, Trailer};
use crate::{Advice, Error, ErrorKind, GRANULARITY, Protection, Result, View, plain, raw};
use std::{fs::File, ops::Range};

pub(super) const APPENDED: Error = Error::new(
    ErrorKind::Corrupt,
    "another tool has appended to the file while it had padding; the contents end at the offset",
);
pub(super) const CUT: Error = Error::new(
    ErrorKind::Corrupt,
    "another tool has cut the file short while it was open; bytes from the offset on are lost or in doubt",
);

/// What looks wrong may be a writer that has closed, and the next that has come. That cannot happen
/// during each of so many looks in a row.
const LOOKS: usize = 4;

/// How many bytes of new padding are seen to be zeros. A tool's append would begin there.
pub(super) const CHECKED: usize = 4096;

/// The most bytes that are taken for an append that a kill has torn.
const LONGEST_TORN: usize = 4096;

/// The bytes other than zero in what a trailer calls padding.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stray {
    /// There are none, or the trailer is proven.
    None,
    /// At most [`LONGEST_TORN`].
    Few,
    /// More, which is too much to write over unasked.
    Many,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Ending {
    pub size: usize,
    pub len: usize,
    pub trailer: Option<Trailer>,
    pub stray: Stray,
}

pub(super) fn size_of(file: &File) -> Result<usize> {
    Ok(file.metadata().map_err(raw::from_io)?.len() as usize)
}

/// What the caller has found before.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Known {
    pub len: usize,
    /// The file had no trailer then.
    pub is_plain: bool,
}

pub(super) fn survey(file: &File, known: Known) -> Result<Ending> {
    let mut failures = 0;
    loop {
        let (size, last) = last_trailer(file)?;
        let known = if known.len <= size { known } else { Known::default() };
        match Reader::new(file, size).ending(last, Note::read(file)?, known) {
            Err(error) if error.kind() != ErrorKind::Corrupt && size_of(file)? != size => {}
            Err(_) if failures < LOOKS => failures += 1,
            outcome => return outcome,
        }
    }
}

/// A size that the file has had, and what looked like a trailer at its end then.
fn last_trailer(file: &File) -> Result<(usize, Option<Trailer>)> {
    let (mut size, mut looks) = (size_of(file)?, 0);
    while size > 0 && size.is_multiple_of(GRANULARITY) {
        let found = Tail::map(file, size, Protection::ReadOnly).and_then(|tail| tail.read());
        let before = std::mem::replace(&mut size, size_of(file)?);
        looks = if size == before { looks + 1 } else { 0 };
        if size == before && (looks == LOOKS || matches!(found, Ok(Some(_)))) {
            return Ok((size, found?));
        }
    }
    Ok((size, None))
}

/// Reads the first `size` bytes of a file. It maps them, since a read could move the position of the
/// caller's handle, or be refused for its flags.
pub(super) struct Reader<'a> {
    file: &'a File,
    size: usize,
    /// With its offset in the file.
    window: Option<(usize, View)>,
}

impl<'a> Reader<'a> {
    pub fn new(file: &'a File, size: usize) -> Self {
        Self { file, size, window: None }
    }

    fn read(&mut self, offset: usize, buffer: &mut [u8]) -> Result<()> {
        const WINDOW: usize = 16 << 20;
        let start = offset - offset % WINDOW;
        match &self.window {
            _ if buffer.is_empty() => Ok(()),
            Some((at, view)) if *at == start => view.read_at(offset - start, buffer),
            _ => {
                self.window = None;
                // No read is longer than a block.
                let end = (start + WINDOW + GRANULARITY).min(self.size);
                let view = View::options(self.file).range(start as u64..end as u64).map()?;
                // Without it, each look at a place only takes longer.
                _ = view.advise(.., Advice::Random);
                self.window.insert((start, view)).1.read_at(offset - start, buffer)
            }
        }
    }

    /// The 64 bytes that end at `end`, with zeros for those before the file's start.
    fn words_before(&mut self, end: usize) -> Result<[u64; 8]> {
        let (mut words, len) = ([0; 8], end.min(trailer::LEN));
        self.read(end - len, &mut plain::bytes_mut(&mut words)[trailer::LEN - len..])?;
        Ok(words)
    }

    /// A number that changes if the file is cut below `end` and extended again.
    pub fn anchor(&mut self, end: usize) -> Result<u64> {
        self.words_before(end).map(|words| trailer::digest(&words))
    }

    /// Shows `range` to `is_enough` block by block, each with its end, and tells whether it said so.
    fn scan(
        &mut self,
        mut range: Range<usize>,
        mut is_enough: impl FnMut(&[u8], usize) -> bool,
    ) -> Result<bool> {
        let mut buffer = vec![0; range.len().min(GRANULARITY)];
        while !range.is_empty() {
            let end = (range.start + 1).next_multiple_of(GRANULARITY).min(range.end);
            let block = &mut buffer[..end - range.start];
            self.read(range.start, block)?;
            if is_enough(block, end) {
                return Ok(true);
            }
            range.start = end;
        }
        Ok(false)
    }

    pub fn is_zero(&mut self, range: Range<usize>) -> Result<bool> {
        self.scan(range, |block, _| block.iter().any(|&byte| byte != 0)).map(|found| !found)
    }

    /// Whether all from `start` on is padding, and perhaps a first part of `trailer` with that count.
    pub fn is_rest_of(&mut self, start: usize, trailer: &Trailer, count: usize) -> Result<bool> {
        let (padded, mut found) = (trailer.start().min(self.size), [0; trailer::LEN]);
        let found = &mut found[..self.size - padded];
        self.read(padded, found)?;
        Ok(trailer.may_start_with(found, count) && self.is_zero(start..padded)?)
    }

    /// Whether the bytes that the growth of `trailer` has followed are still there.
    pub fn is_anchored(&mut self, trailer: &Trailer) -> Result<bool> {
        let Some(growth) = trailer.growth() else { return Ok(true) };
        Ok(self.anchor(growth.from.min(self.size))? == growth.anchor)
    }

    /// Whether the file was as a proven `trailer` says, when it was lengthened for that.
    pub fn check_growth(&mut self, trailer: &Trailer) -> Result<()> {
        let Some(growth) = trailer.growth() else { return Ok(()) };
        let from = growth.from.min(trailer.start());
        if !self.is_anchored(trailer)? {
            Err(CUT.with_offset(0))
        } else if !self.is_zero(from..trailer.start().min(from + CHECKED))? {
            Err(APPENDED.with_offset(trailer.count() as u64))
        } else {
            Ok(())
        }
    }

    fn stray(&mut self, padding: Range<usize>) -> Result<Stray> {
        let mut count = 0;
        let are_many = self.scan(padding, |block, end| {
            // Version 1 leaves the trailers that it has outgrown.
            let mut words = [0; 8];
            let tail = &block[block.len().saturating_sub(trailer::LEN)..];
            plain::bytes_mut(&mut words)[trailer::LEN - tail.len()..].copy_from_slice(tail);
            let outgrown = Trailer::parse(words, end).filter(|_| end.is_multiple_of(GRANULARITY));
            let len = block.len().saturating_sub(outgrown.map_or(0, |old| end - old.start()));
            count += block[..len].iter().filter(|&&byte| byte != 0).count();
            count > LONGEST_TORN
        })?;
        Ok(match count {
            0 => Stray::None,
            _ if are_many => Stray::Many,
            _ => Stray::Few,
        })
    }

    /// It gives `None` if `trailer` is somebody's data.
    fn weigh(&mut self, trailer: &Trailer, known: usize) -> Result<Option<Stray>> {
        if trailer.is_proven(raw::file_identity(self.file)?) {
            let is_whole = !trailer.has_lost_its_end();
            return if is_whole { Ok(Some(Stray::None)) } else { Err(CUT.with_offset(0)) };
        }
        let padding = trailer.count().min(trailer.start())..trailer.start();
        let stray = self.stray(padding.clone())?;
        let is_shorter = trailer.count() < known;
        if is_shorter && stray == Stray::None {
            return Err(CUT.with_offset(trailer.count() as u64));
        }
        let is_full = stray == Stray::Many && !self.is_zero(padding.end - 32..padding.end)?;
        // A live writer may have filled it since.
        let is_live = is_full && self.words_before(trailer.size())? != trailer.0;
        let is_believed = !is_shorter && (!is_full || is_live);
        if is_believed && stray != Stray::None && trailer.has_lost_its_end() {
            return Err(CUT.with_offset(0));
        }
        Ok(is_believed.then_some(stray))
    }

    /// Whether the bytes would be read as nothing but contents, if they were a file with that note.
    pub fn is_plain(&mut self, note: Option<Note>) -> Result<bool> {
        let (size, is_aligned) = (self.size, self.size.is_multiple_of(GRANULARITY));
        let ending = self.words_before(size).and_then(|words| {
            self.ending(Trailer::parse(words, size).filter(|_| is_aligned), note, Known::default())
        });
        match ending {
            Err(error)
                if matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::UnknownVersion) =>
            {
                Ok(false)
            }
            other => other.map(|ending| ending.trailer.is_none()),
        }
    }

    fn ending(
        &mut self,
        last: Option<Trailer>,
        note: Option<Note>,
        known: Known,
    ) -> Result<Ending> {
        let size = self.size;
        let note = note.filter(|note| note.0 <= size);
        let noted = note.map_or(0, |note| note.0);
        if let Some(trailer) = last
            && let Some(stray) = self.weigh(&trailer, known.len)?
        {
            return self.ending_in(trailer, stray);
        }
        let sure = known.len.max(noted);
        for place in trailer::places_below(size).take_while(|&place| place > sure) {
            if let Some(buried) = Trailer::parse(self.words_before(place)?, place)
                && self.weigh(&buried, known.len)?.is_some()
            {
                buried.check_version()?;
                return Err(APPENDED.with_offset(buried.count() as u64));
            }
        }
        let sure = if known.is_plain { sure } else { noted };
        if note.is_some() && self.scan(sure..size, |block, _| block.contains(&0))? {
            return Err(CUT.with_offset(sure as u64));
        }
        Ok(Ending { size, len: size, trailer: None, stray: Stray::None })
    }

    fn ending_in(&mut self, trailer: Trailer, stray: Stray) -> Result<Ending> {
        trailer.check_version()?;
        if trailer.is_proven(raw::file_identity(self.file)?)
            && let Err(error) = self.check_growth(&trailer)
        {
            // Its writer may have confirmed the growth, and gone on.
            let now = Trailer(self.words_before(self.size)?);
            if !(trailer.is_same(&now) && now.growth().is_none()) {
                return Err(error);
            }
        }
        Ok(Ending { size: self.size, len: trailer.count(), trailer: Some(trailer), stray })
    }
}
