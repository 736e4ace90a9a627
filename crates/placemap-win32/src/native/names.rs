//! Counted strings, and the names of objects.

use super::export::natives;
use crate::abi::argument::Pointer;
use crate::abi::error::{fail, require};
use crate::abi::text::Unit;
use crate::objects::object::Handle;
use placemap::{Result, raw::Name};
use windows_sys::Win32::Foundation::*;

natives!(; wide RtlInitUnicodeString);

#[repr(C)]
struct CountedString<U> {
    bytes: u16,
    room: u16,
    units: Pointer<U>,
}

#[repr(C)]
pub struct Attributes<U> {
    length: u32,
    root: Handle,
    name: Pointer<CountedString<U>>,
    flags: u32,
}

pub const INHERIT: u32 = 2;
pub const OPEN_IF_THERE: u32 = 0x80;

extern "C" fn RtlInitUnicodeString<U: Unit>(out: Pointer<CountedString<U>>, units: Pointer<U>) {
    let bytes = units.units().map_or(0, |units| size_of_val(&units[..]).min(0xFFF8) as u16);
    crate::abi::error::reply(|| {
        out.set(CountedString {
            bytes,
            room: if units.is_null() { 0 } else { bytes + size_of::<U>() as u16 },
            units,
        })
    });
}

/// The name within a `BaseNamedObjects` directory, and the flags.
pub fn named<U: Unit>(attributes: Pointer<Attributes<U>>) -> Result<(Option<Name>, u32)> {
    let Some(attributes) = attributes.get_if_given()? else { return Ok((None, 0)) };
    require(attributes.root == 0, ERROR_INVALID_HANDLE)?;
    let Some(name) = attributes.name.get_if_given()?.filter(|name| name.bytes != 0) else {
        return Ok((None, attributes.flags));
    };
    let path = crate::abi::text::lossy(&Vec::from_iter(
        name.units.input(usize::from(name.bytes) / size_of::<U>())?.iter(),
    ));
    let name = match path.split_once("\\BaseNamedObjects\\") {
        Some(("", name)) => format!("Global\\{name}"),
        Some((_, name)) => name.to_owned(),
        None => return fail(ERROR_PATH_NOT_FOUND),
    };
    Ok((Some(Name::from_utf16(&u16::encode(&name))?), attributes.flags))
}
