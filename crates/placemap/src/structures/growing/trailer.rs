//! The stored format: a trailer in the file, and a note beside it.
//!
//! An open file is its contents, then padding, then a trailer that ends at a [place](next_place).
//! Version 2 is the eight [`Word`]s below, with their low bytes first. Version 1 is the last four of
//! them, and ends at any multiple of 64 KiB. Later versions keep the last six where they are.

use crate::{Error, ErrorKind, GRANULARITY, Protection, Result, View, plain, raw};
use std::fs::File;
use std::hash::{BuildHasher, RandomState};

/// The bytes of a trailer.
pub(super) const LEN: usize = 64;
const MAGIC: u64 = u64::from_le_bytes(*b"\xF7pmgrow\n");
const VERSION: u64 = 2;
/// The top bit of [`Word::Count`] in version 2. So the file's last byte is not zero, as a cut
/// leaves it.
pub(super) const UNCUT: u64 = 1 << 63;

#[derive(Clone, Copy)]
pub(super) enum Word {
    /// 0, or while a [`Growth`] is unconfirmed, one more than its `from`, times 256. So a trailer
    /// starts with a zero, as padding does.
    GrownFrom,
    Anchor,
    /// Never 0, and new for each trailer.
    Nonce,
    /// A [`digest`] of the file's identity, the size and the nonce.
    Proof,
    Magic,
    Version,
    /// Where the trailer ends.
    Size,
    /// The length of the contents, with [`UNCUT`]. An append takes effect when this is stored.
    Count,
}

/// What a new trailer has followed. It says so until its writer has seen that no other tool came
/// between.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Growth {
    /// Where the new padding starts.
    pub from: usize,
    /// A [`digest`] of the 64 bytes before that.
    pub anchor: u64,
}

/// It is part of the format, and only has to be hard to hit blindly.
pub(super) fn digest(words: &[u64]) -> u64 {
    words.iter().fold(MAGIC, |sum, word| {
        let mixed = (sum ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        mixed ^ mixed >> 29
    })
}

/// The distance between places, near `size`.
fn step(size: usize) -> usize {
    (1 << (size | 1).ilog2() >> 5_u32).clamp(GRANULARITY, 256 << 20)
}

/// The first place from `size` on. There are 32 to each doubling, so a trailer can be found again
/// whatever another tool has appended.
pub(super) fn next_place(size: usize) -> usize {
    size.next_multiple_of(step(size))
}

/// The places below `size`, highest first. In the last 16 MiB it adds those of version 1.
pub(super) fn places_below(size: usize) -> impl Iterator<Item = usize> {
    let lower = move |&place: &usize| {
        let last = place.checked_sub(1)?;
        let step = if size - last <= 16 << 20 { GRANULARITY } else { step(last) };
        Some(last - last % step).filter(|&place| place > 0)
    };
    std::iter::successors(lower(&size), lower)
}

/// Bytes that have the form of a trailer. They may still be somebody's data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Trailer(pub [u64; 8]);

impl Trailer {
    pub fn new(identity: [u64; 2], size: usize, count: usize, growth: Growth) -> Self {
        let (size, nonce) = (size as u64, RandomState::new().hash_one(std::process::id()) | 1);
        let (from, anchor) = ((growth.from as u64 + 1) << 8, growth.anchor);
        let proof = Self::proof(identity, size, nonce);
        Self([from, anchor, nonce, proof, MAGIC, VERSION, size, count as u64 | UNCUT])
    }

    fn proof([first, second]: [u64; 2], size: u64, nonce: u64) -> u64 {
        digest(&[first, second, size, nonce])
    }

    /// `words` are the last of a file's first `size` bytes.
    pub fn parse(words: [u64; 8], size: usize) -> Option<Self> {
        let found = Self(words);
        let is_marked = size >= LEN && found.get(Word::Magic) == MAGIC && found.size() == size;
        (is_marked && (found.check_version().is_err() || found.count() <= found.start()))
            .then_some(found)
    }

    pub fn get(&self, word: Word) -> u64 {
        self.0[word as usize]
    }

    pub fn check_version(&self) -> Result<()> {
        match self.get(Word::Version) {
            1 => Ok(()),
            VERSION if self.get(Word::Nonce) != 0 => Ok(()),
            other => Err(Error::from(ErrorKind::UnknownVersion).with_value(other as usize)),
        }
    }

    fn is_first_version(&self) -> bool {
        self.get(Word::Version) == 1
    }

    /// Whether a writer has made it for this very file. That of a copy is not.
    pub fn is_proven(&self, identity: [u64; 2]) -> bool {
        let proof = Self::proof(identity, self.get(Word::Size), self.get(Word::Nonce));
        !self.is_first_version() && self.get(Word::Proof) == proof
    }

    /// Whether a cut has taken its last bytes, and the file has been extended since.
    pub fn has_lost_its_end(&self) -> bool {
        self.get(Word::Version) == VERSION && !self.is_uncut()
    }

    fn is_uncut(&self) -> bool {
        self.get(Word::Count) & UNCUT != 0
    }

    /// Whether `other` is this one, at a later time.
    pub fn is_same(&self, other: &Self) -> bool {
        let first = if self.is_first_version() { Word::Magic } else { Word::Nonce } as usize;
        self.0[first..Word::Count as usize] == other.0[first..Word::Count as usize]
            && self.is_uncut() == other.is_uncut()
    }

    pub fn size(&self) -> usize {
        self.get(Word::Size) as usize
    }

    pub fn start(&self) -> usize {
        self.size() - if self.is_first_version() { LEN / 2 } else { LEN }
    }

    pub fn count(&self) -> usize {
        (self.get(Word::Count) & if self.is_first_version() { !0 } else { !UNCUT }) as usize
    }

    /// Whether it could be stored with these bytes first, while the contents have `count` bytes.
    pub fn may_start_with(mut self, bytes: &[u8], count: usize) -> bool {
        let skipped = LEN - (self.size() - self.start());
        self.0[Word::Count as usize] = count as u64 | self.get(Word::Count) & UNCUT;
        let mut confirmed = self;
        confirmed.0[Word::GrownFrom as usize] = 0;
        [self, confirmed].iter().any(|it| plain::bytes(&it.0)[skipped..].starts_with(bytes))
    }

    /// Its growth, while that is unconfirmed.
    pub fn growth(&self) -> Option<Growth> {
        let from = (self.get(Word::GrownFrom) >> 8).checked_sub(1)? as usize;
        (!self.is_first_version()).then(|| Growth { from, anchor: self.get(Word::Anchor) })
    }
}

/// The place of a trailer, mapped.
#[derive(Debug)]
pub(super) struct Tail {
    view: View,
    size: usize,
}

impl Tail {
    pub fn map(file: &File, size: usize, protection: Protection) -> Result<Self> {
        let options = View::options(file).range((size - LEN) as u64..size as u64);
        Ok(Self { view: options.protection(protection).map()?, size })
    }

    /// One writer can cut the trailer off and the next put another there, between any two loads.
    pub fn read(&self) -> Result<Option<Trailer>> {
        let nonce = || self.view.load::<u64>(8 * Word::Nonce as usize);
        let (before, mut words) = (nonce()?, [0; 8]);
        for (index, word) in words.iter_mut().enumerate() {
            *word = self.view.load(8 * index)?;
        }
        let is_steady = before == words[Word::Nonce as usize] && before == nonce()?;
        Ok(Trailer::parse(words, self.size).filter(|found| {
            // In version 1 that word is contents or padding.
            is_steady || found.is_first_version()
        }))
    }

    /// The count, if `trailer` is still there.
    pub fn count_of(&self, trailer: &Trailer) -> Option<usize> {
        self.read().ok()?.filter(|now| trailer.is_same(now)).map(|now| now.count())
    }

    pub fn address_of(&self, word: Word) -> usize {
        self.view.as_ptr().addr() + 8 * word as usize
    }

    /// Zeroes `len` bytes from the start of `trailer` on. If that has gone they are not ours, and the
    /// writer's next look finds the file cut.
    fn clear(&self, trailer: &Trailer, len: usize) -> Result<()> {
        let start = LEN - (trailer.size() - trailer.start());
        self.count_of(trailer).map_or(Ok(()), |_| self.view.write_at(start, &[0; LEN][..len]))
    }

    pub fn confirm_growth(&self, trailer: &Trailer) -> Result<()> {
        self.clear(trailer, 8)
    }

    /// Turns `trailer` into padding.
    pub fn erase(&self, trailer: &Trailer) -> Result<()> {
        self.clear(trailer, trailer.size() - trailer.start())
    }

    /// Each step leaves a trailer of one version or the other. It is proven only while it is uncut.
    pub fn make_first_version(&self) -> Result<()> {
        if let Some(found) = self.read()?.filter(|found| !found.is_first_version()) {
            self.view.store(8 * Word::Proof as usize, 0_u64)?;
            self.view.store(8 * Word::Count as usize, found.count() as u64)?;
            self.view.store(8 * Word::Version as usize, 1_u64)?;
            self.view.write_at(0, &[0; LEN / 2])?;
        }
        Ok(())
    }

    pub fn flush(&self) -> Result<()> {
        self.view.flush(..)
    }
}

/// How many bytes of an open file are sure to hold no padding. It stays known when the trailer is cut
/// off, where the file system can keep it: as two words, of which the first is the version, 1.
#[derive(Clone, Copy)]
pub(super) struct Note(pub usize);

impl Note {
    pub fn read(file: &File) -> Result<Option<Self>> {
        let mut words = [0_u64; 2];
        match (raw::read_note(file, plain::bytes_mut(&mut words))?, words) {
            (None, _) => Ok(None),
            (Some(16), [1, len]) => Ok(Some(Self(len as usize))),
            _ => Err(Error::from(ErrorKind::UnknownVersion).with_value(words[0] as usize)),
        }
    }

    /// Tells whether it could.
    pub fn write(self, file: &File) -> bool {
        raw::write_note(file, Some(plain::bytes(&[1, self.0 as u64])))
    }

    /// If it cannot, the note stays true.
    pub fn remove(file: &File) {
        raw::write_note(file, None);
    }
}
