//! Conversions between UTF-8, which is also the ANSI and the OEM code page, and wide text.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{fail, reply, require};
use crate::abi::export::exports;
use crate::abi::text::{Unit, characters};
use placemap::Result;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::Globalization::{
    CP_ACP, CP_OEMCP, CP_THREAD_ACP, CP_UTF8, MB_ERR_INVALID_CHARS, WC_ERR_INVALID_CHARS,
};

exports!(; wide MultiByteToWideChar, WideCharToMultiByte);

extern "C" fn MultiByteToWideChar<U: Unit>(
    code_page: u32,
    flags: u32,
    from: Pointer<u8>,
    len: i32,
    to: Pointer<U>,
    room: i32,
) -> i32 {
    reply(|| convert((code_page, flags, MB_ERR_INVALID_CHARS), (from, len), (to, room)))
}

/// UTF-8 has every character, so no default one is ever used.
extern "C" fn WideCharToMultiByte<U: Unit>(
    code_page: u32,
    flags: u32,
    from: Pointer<U>,
    len: i32,
    to: Pointer<u8>,
    room: i32,
    default: usize,
    used_default: Pointer<Bool>,
) -> i32 {
    reply(|| {
        require(
            code_page != CP_UTF8 || default == 0 && used_default.is_null(),
            ERROR_INVALID_PARAMETER,
        )?;
        used_default.set_if_given(0)?;
        convert((code_page, flags, WC_ERR_INVALID_CHARS), (from, len), (to, room))
    })
}

/// `strict` is the one flag that UTF-8 takes.
fn convert<From: Unit, To: Unit>(
    (code_page, flags, strict): (u32, u32, u32),
    (source, len): (Pointer<From>, i32),
    (destination, room): (Pointer<To>, i32),
) -> Result<i32> {
    let valid = !source.is_null() && len != 0 && room >= 0 && (room == 0 || !destination.is_null());
    require(valid, ERROR_INVALID_PARAMETER)?;
    match code_page {
        CP_UTF8 => require(flags & !strict == 0, ERROR_INVALID_FLAGS)?,
        // Programs pass these the flags of the old code pages, which UTF-8 has no use for.
        CP_ACP | CP_OEMCP | CP_THREAD_ACP => {}
        _ => return fail(ERROR_INVALID_PARAMETER),
    }
    let units = match usize::try_from(len) {
        Ok(len) => source.copied(len)?,
        Err(_) => source.copied(source.text_len()? + 1)?,
    };
    require(
        flags & strict == 0 || From::decode(&units).all(|item| item.is_ok()),
        ERROR_NO_UNICODE_TRANSLATION,
    )?;
    let converted = || characters(&units).flat_map(To::units_of);
    let count = converted().count();
    if room != 0 {
        require(count <= room as usize, ERROR_INSUFFICIENT_BUFFER)?;
        let out = destination.output(count)?;
        converted().enumerate().for_each(|(index, unit)| out.set(index, unit));
    }
    i32::try_from(count).or_else(|_| fail(ERROR_INSUFFICIENT_BUFFER))
}
