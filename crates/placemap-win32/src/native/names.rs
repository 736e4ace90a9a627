//! Counted strings, and the names of objects.

use super::answer::{Outcome, Refusal, demand};
use super::export::natives;
use crate::abi::argument::Pointer;
use crate::abi::headroom;
use crate::abi::text::{self, Unit};
use crate::objects::object::Handle;
use crate::objects::security::{self, Wishes};
use placemap::raw::Name;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::Security::SECURITY_DESCRIPTOR;

natives!(; wide RtlInitUnicodeString);

/// A `UNICODE_STRING`.
#[repr(C)]
pub struct CountedString<U> {
    pub bytes: u16,
    pub room: u16,
    pub units: Pointer<U>,
}

/// An `OBJECT_ATTRIBUTES`.
#[repr(C)]
pub struct Attributes<U> {
    length: u32,
    root: Handle,
    name: Pointer<CountedString<U>>,
    flags: u32,
    security: Pointer<SECURITY_DESCRIPTOR>,
    quality_of_service: usize,
}

/// What the attributes of an object ask for.
#[derive(Default)]
pub struct Naming {
    pub name: Option<Name>,
    pub is_inheritable: bool,
    /// An object that has the name already is to be opened.
    pub may_exist: bool,
}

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

/// The name that a path in a `BaseNamedObjects` directory stands for.
fn name_at(path: &str) -> Outcome<Name> {
    demand(path.starts_with('\\'), STATUS_OBJECT_PATH_SYNTAX_BAD)?;
    let Some((parent, name)) = path.split_once("\\BaseNamedObjects\\") else {
        return Err(Refusal(STATUS_OBJECT_PATH_NOT_FOUND));
    };
    demand(!name.is_empty(), STATUS_OBJECT_NAME_INVALID)?;
    // Each directory has a link to the global one, and one to itself.
    let name = if parent.is_empty() && !name.starts_with("Global\\") {
        format!("Global\\{}", name.strip_prefix("Local\\").unwrap_or(name))
    } else {
        name.to_owned()
    };
    Ok(Name::from_utf16(&u16::encode(&name))?)
}

/// Reads the attributes, which may be left out.
pub fn naming<U: Unit>(attributes: Pointer<Attributes<U>>) -> Outcome<Naming> {
    headroom::check()?;
    let Some(attributes) = attributes.get_if_given()? else { return Ok(Naming::default()) };
    demand(attributes.length as usize == size_of::<Attributes<U>>(), STATUS_INVALID_PARAMETER)?;
    demand(attributes.root == 0, STATUS_INVALID_HANDLE)?;
    let mut name = None;
    if let Some(path) = attributes.name.get_if_given()?.filter(|path| path.bytes != 0) {
        let bytes = usize::from(path.bytes);
        demand(bytes.is_multiple_of(size_of::<U>()), STATUS_OBJECT_NAME_INVALID)?;
        let units = path.units.convertible(bytes / size_of::<U>())?;
        name = Some(name_at(&text::lossy(&units))?);
    }
    // Any other descriptor leaves the object its user's.
    let is_for_all_users =
        name.is_some() && security::check_descriptor(attributes.security) == Ok(true);
    Ok(Naming {
        name: Wishes { is_for_all_users, ..Wishes::default() }.applied_to(name),
        is_inheritable: attributes.flags & OBJ_INHERIT != 0,
        may_exist: attributes.flags & OBJ_OPENIF != 0,
    })
}
