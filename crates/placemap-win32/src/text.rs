//! Strings in UTF-8 (the A functions), UTF-16 (the W functions) and UTF-32 (Linux's `wchar_t`).

use crate::argument::Pointer;
use crate::error::{fail, require};
use placemap::Result;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::Globalization::{CP_ACP, CP_THREAD_ACP, CP_UTF8};

pub trait Unit: Copy + Default + PartialEq {
    /// An error holds the surrogate or other unit that stands for no character.
    fn decode(units: &[Self]) -> impl Iterator<Item = Result<char, u32>>;
    fn encode(text: &str) -> Vec<Self>;
}

impl Unit for u8 {
    fn decode(units: &[u8]) -> impl Iterator<Item = Result<char, u32>> {
        units.utf8_chunks().flat_map(|chunk| {
            chunk.valid().chars().map(Ok).chain(chunk.invalid().first().map(|&b| Err(b.into())))
        })
    }

    fn encode(text: &str) -> Vec<u8> {
        text.into()
    }
}

impl Unit for u16 {
    fn decode(units: &[u16]) -> impl Iterator<Item = Result<char, u32>> {
        char::decode_utf16(units.iter().copied())
            .map(|result| result.map_err(|error| error.unpaired_surrogate().into()))
    }

    fn encode(text: &str) -> Vec<u16> {
        text.encode_utf16().collect()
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

    fn encode(text: &str) -> Vec<u32> {
        text.chars().map(u32::from).collect()
    }
}

impl<U: Unit> Pointer<U> {
    /// The units of a terminated string.
    pub fn units(self) -> Result<Vec<U>> {
        // SAFETY: the caller gave a string, and nothing is read beyond its terminator.
        let all = unsafe { self.elements(usize::MAX) }.map(Pointer::get);
        all.take_while(|unit| *unit != Ok(U::default())).collect()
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

    /// Stores `units`, if the buffer's `room` is enough.
    ///
    /// # Safety
    /// The caller gave a buffer of `room` units.
    pub unsafe fn fill(self, room: usize, units: &[U]) -> Result<()> {
        require(units.len() <= room, ERROR_INSUFFICIENT_BUFFER)?;
        // SAFETY: no more than `room` elements are set.
        unsafe { self.elements(units.len()) }.zip(units).try_for_each(|(at, &unit)| at.set(unit))
    }
}

fn lossy<U: Unit>(units: &[U]) -> String {
    U::decode(units).map(|item| item.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}

/// `MultiByteToWideChar` and its inverse. `strict` is the one flag that UTF-8 takes.
///
/// # Safety
/// The source has `len` units or is terminated, and the destination has `room`.
pub unsafe fn convert<From: Unit, To: Unit>(
    (code_page, flags, strict): (u32, u32, u32),
    (source, len): (Pointer<From>, i32),
    (destination, room): (Pointer<To>, i32),
) -> Result<i32> {
    let valid = !source.is_null() && len != 0 && room >= 0 && (room == 0 || !destination.is_null());
    require(valid, ERROR_INVALID_PARAMETER)?;
    match code_page {
        CP_UTF8 => require(flags & !strict == 0, ERROR_INVALID_FLAGS)?,
        // Programs pass these the flags of the old code pages, which UTF-8 has no use for.
        CP_ACP | CP_THREAD_ACP => {}
        _ => return fail(ERROR_INVALID_PARAMETER),
    }
    let units = match usize::try_from(len) {
        // SAFETY: the caller gave that many.
        Ok(len) => unsafe { source.elements(len) }.map(Pointer::get).collect::<Result<_>>()?,
        Err(_) => [source.units()?, vec![From::default()]].concat(),
    };
    let is_valid = || From::decode(&units).all(|item| item.is_ok());
    require(flags & strict == 0 || is_valid(), ERROR_NO_UNICODE_TRANSLATION)?;
    let converted = To::encode(&lossy(&units));
    if room != 0 {
        // SAFETY: the caller gave that much room.
        unsafe { destination.fill(room as usize, &converted) }?;
    }
    i32::try_from(converted.len()).or_else(|_| fail(ERROR_INSUFFICIENT_BUFFER))
}

/// `WideCharToMultiByte`. UTF-8 has every character, so no default one is ever used.
///
/// # Safety
/// As for [`convert`].
pub unsafe fn narrow<From: Unit>(
    (code_page, flags): (u32, u32),
    source: (Pointer<From>, i32),
    destination: (Pointer<u8>, i32),
    (default, used_default): (usize, Pointer<i32>),
) -> Result<i32> {
    const WC_ERR_INVALID_CHARS: u32 = 0x80;
    let asks_for_default = default != 0 || !used_default.is_null();
    require(code_page != CP_UTF8 || !asks_for_default, ERROR_INVALID_PARAMETER)?;
    used_default.set_if_given(0)?;
    // SAFETY: passed on to the caller.
    unsafe { convert((code_page, flags, WC_ERR_INVALID_CHARS), source, destination) }
}
