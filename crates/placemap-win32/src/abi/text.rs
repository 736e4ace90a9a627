//! Strings in UTF-8 (the A functions), UTF-16 (the W functions) and UTF-32 (Linux's `wchar_t`).

use super::argument::Pointer;
use super::{error::require, headroom};
use placemap::{Result, page_size, raw::Name};
use windows_sys::Win32::Foundation::*;

pub trait Unit: Copy + Default + PartialEq + Into<u32> {
    /// An error holds the surrogate or other unit that stands for no character.
    fn decode(units: &[Self]) -> impl Iterator<Item = Result<char, u32>>;
    fn units_of(character: char) -> impl Iterator<Item = Self>;

    fn encode(text: &str) -> Vec<Self> {
        text.chars().flat_map(Self::units_of).collect()
    }
}

impl Unit for u8 {
    fn decode(units: &[u8]) -> impl Iterator<Item = Result<char, u32>> {
        units.utf8_chunks().flat_map(|chunk| {
            chunk.valid().chars().map(Ok).chain(chunk.invalid().first().map(|&b| Err(b.into())))
        })
    }

    fn units_of(character: char) -> impl Iterator<Item = u8> {
        let mut units = [0; 4];
        let len = character.encode_utf8(&mut units).len();
        units.into_iter().take(len)
    }
}

impl Unit for u16 {
    fn decode(units: &[u16]) -> impl Iterator<Item = Result<char, u32>> {
        char::decode_utf16(units.iter().copied())
            .map(|result| result.map_err(|error| error.unpaired_surrogate().into()))
    }

    fn units_of(character: char) -> impl Iterator<Item = u16> {
        let mut units = [0; 2];
        let len = character.encode_utf16(&mut units).len();
        units.into_iter().take(len)
    }
}

impl Unit for u32 {
    /// Code from Windows may spell a character as a pair of surrogates, even in wider units.
    fn decode(units: &[u32]) -> impl Iterator<Item = Result<char, u32>> {
        let halves = units.iter().flat_map(|&unit| {
            let mut pair = [u16::try_from(unit).unwrap_or(0xDFFF), 0];
            let len = char::from_u32(unit).map_or(1, |known| known.encode_utf16(&mut pair).len());
            pair.into_iter().take(len)
        });
        char::decode_utf16(halves).map(|result| result.map_err(|e| e.unpaired_surrogate().into()))
    }

    fn units_of(character: char) -> impl Iterator<Item = u32> {
        std::iter::once(character.into())
    }
}

impl<U: Unit> Pointer<U> {
    /// Gives each unit of a terminated string to `visit`.
    fn scan(self, mut visit: impl FnMut(U)) -> Result<()> {
        let mut rest = self;
        loop {
            // Nothing is checked beyond the page of the terminator.
            let count = (page_size() - rest.address() % page_size()).div_ceil(size_of::<U>());
            for unit in rest.input(count)?.iter() {
                if unit == U::default() {
                    return Ok(());
                }
                visit(unit);
            }
            rest = rest.cast(count * size_of::<U>());
        }
    }

    /// The number of units before a string's terminator.
    pub fn text_len(self) -> Result<usize> {
        let mut len = 0;
        self.scan(|_| len += 1).map(|()| len)
    }

    /// The units of a terminated string, with [headroom] for converting them.
    pub fn units(self) -> Result<Vec<U>> {
        self.convertible(self.text_len()?)
    }

    /// So many units, with [headroom] for converting them.
    pub fn convertible(self, len: usize) -> Result<Vec<U>> {
        let units = self.copied(len)?;
        headroom::for_units(len).map(|()| units)
    }

    pub fn copied(self, len: usize) -> Result<Vec<U>> {
        headroom::collect(len, self.input(len)?.iter())
    }

    /// A terminated string, if it is ASCII and fits in `buffer`. It does not allocate.
    pub fn short_ascii(self, buffer: &mut [u8]) -> Result<Option<&mut str>> {
        let (mut len, mut is_whole) = (0, true);
        self.scan(|unit| {
            match (buffer.get_mut(len), u8::try_from(unit.into())) {
                (Some(place), Ok(byte)) if byte.is_ascii() => *place = byte,
                _ => is_whole = false,
            }
            len += 1;
        })?;
        Ok(if is_whole { str::from_utf8_mut(&mut buffer[..len]).ok() } else { None })
    }

    /// A terminated string. What is not Unicode becomes U+FFFD.
    pub fn string(self) -> Result<String> {
        Ok(lossy(&self.units()?))
    }

    /// A terminated string as UTF-16. Units that stand for no character stay distinct.
    pub fn utf16(self) -> Result<Vec<u16>> {
        let mut out = Vec::new();
        for item in U::decode(&self.units()?) {
            match item {
                Ok(known) => out.extend_from_slice(known.encode_utf16(&mut [0; 2])),
                Err(unit @ 0xD800..) => out.push(unit as u16),
                Err(byte) => out.push(0xDC00 | byte as u16),
            }
        }
        Ok(out)
    }

    /// The name of an object. A null or empty string is none.
    pub fn name(self) -> Result<Option<Name>> {
        if self.is_null() {
            // The object needs it too.
            return headroom::check().map(|()| None);
        }
        let units = self.utf16()?;
        (!units.is_empty()).then(|| Name::from_utf16(&units)).transpose()
    }

    /// Stores `units`, if the buffer's `room` is enough.
    pub fn fill(self, room: usize, units: &[U]) -> Result<()> {
        require(units.len() <= room, ERROR_INSUFFICIENT_BUFFER)?;
        let out = self.output(units.len())?;
        units.iter().enumerate().for_each(|(index, &unit)| out.set(index, unit));
        Ok(())
    }

    /// Stores as much of `text` as fits before a terminator, and gives its full length.
    pub fn fill_cut(self, room: usize, text: &str) -> Result<usize> {
        let units = U::encode(text);
        if let Some(most) = room.checked_sub(1) {
            self.fill(room, &[&units[..most.min(units.len())], &[U::default()]].concat())?;
        }
        Ok(units.len())
    }
}

/// What is not Unicode becomes U+FFFD.
pub fn characters<U: Unit>(units: &[U]) -> impl Iterator<Item = char> {
    U::decode(units).map(|item| item.unwrap_or(char::REPLACEMENT_CHARACTER))
}

pub fn lossy<U: Unit>(units: &[U]) -> String {
    characters(units).collect()
}
