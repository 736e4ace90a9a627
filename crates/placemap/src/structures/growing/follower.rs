//! A reader that follows the writer.

use super::span::Span;
use super::survey::{self, Ending, Known};
use super::trailer::{Tail, Trailer};
use crate::{Protection, Result, raw};
use std::fs::File;

/// A reader of a [`GrowingFile`](crate::GrowingFile) in any process, or of any file that is only
/// appended to. It needs only read access.
#[derive(Debug)]
pub struct Follower {
    span: Span,
    len: usize,
    /// Whether `len` is that of a file with no trailer.
    is_plain: bool,
    /// The confirmed trailer that was last believed, which spares most calls a survey.
    end: Option<(Trailer, Tail)>,
}

impl Follower {
    /// Maps the contents so far. It can follow them to `capacity` bytes.
    pub fn new(file: File, capacity: usize) -> Result<Self> {
        let span = Span::new(file, capacity, Protection::ReadOnly)?;
        let mut follower = Self { span, len: 0, is_plain: false, end: None };
        follower.refresh().map(|_| follower)
    }

    reading_methods!();

    /// The count in the trailer, if that is still in its place.
    fn count(&self) -> Option<usize> {
        self.end.as_ref().and_then(|(trailer, tail)| tail.count_of(trailer))
    }

    /// Fails if the bytes that have been read up to `end` may not be the contents.
    fn confirm_read(&self, end: usize, may_be_lost: bool) -> Result<()> {
        let is_there = !may_be_lost
            || self.span.has_sentinel_beyond(end)
            || self.count().is_some_and(|count| count >= end)
            || self.is_plain && self.span.size()? == self.len;
        if is_there {
            Ok(())
        } else {
            self.span.confirm(Known { len: end, is_plain: self.is_plain })
        }
    }

    /// Takes in the appends that have returned since, and gives the new length. That is one which
    /// the contents have had, and is less than before only if another tool has cut the file.
    ///
    /// It fails with [`Corrupt`](crate::ErrorKind::Corrupt) where a new writer would.
    pub fn refresh(&mut self) -> Result<usize> {
        // A trailer holds only while it is last, so the size is read after the count.
        let (count, size) = (self.count(), self.span.size()?);
        let (len, size) = match count.zip(self.end.as_ref()) {
            Some((count, (trailer, _))) if trailer.size() == size => (count, size),
            _ => self.survey().map(|ending| (ending.len, ending.size))?,
        };
        self.span.admit(len)?;
        if len > self.span.mapped {
            // Mapping ahead keeps the views few. Less does if the writer has closed meanwhile.
            let mapped = self.span.map_to(size).or_else(|_| self.span.map_to(len));
            mapped.inspect_err(|_| self.len = self.len.min(self.span.mapped))?;
        }
        if len != self.len {
            self.span.find_sentinel(len);
        }
        self.len = len;
        Ok(len)
    }

    fn survey(&mut self) -> Result<Ending> {
        self.end = None;
        let known = Known { len: self.len, is_plain: self.is_plain };
        let ending = survey::survey(self.span.file(), known)?;
        self.is_plain = ending.trailer.is_none();
        // If the tail cannot be mapped, the next call makes another survey.
        self.end = ending.trailer.filter(|last| last.growth().is_none()).and_then(|trailer| {
            Some((trailer, Tail::map(self.span.file(), ending.size, Protection::ReadOnly).ok()?))
        });
        Ok(ending)
    }
}
