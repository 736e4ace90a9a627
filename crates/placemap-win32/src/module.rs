//! Run-time lookup. Each library that placemap stands in for has all of its exports.

use crate::argument::Pointer;
use crate::error::{fail, require};
use crate::{exports, text::Unit};
use placemap::{Result, raw};
use windows_sys::Win32::Foundation::*;

/// A module's handle is the address of its entry.
static MODULES: [&str; 3] = ["kernelbase", "kernel32", "psapi"];

fn handle_of(module: &'static &'static str) -> usize {
    std::ptr::from_ref(module).addr()
}

fn is_memory_api_set(name: &str) -> bool {
    let version = name.strip_prefix("api-ms-win-core-memory-l1-1-");
    version.is_some_and(|digit| matches!(digit.as_bytes(), [b'0'..=b'9']))
}

fn program() -> Result<usize> {
    // SAFETY: `getauxval` takes any key.
    Ok(raw::query(unsafe { libc::getauxval(libc::AT_PHDR) } as usize)?.allocation_base)
}

pub fn load<U: Unit>(name: Pointer<U>) -> Result<usize> {
    require(!name.is_null(), ERROR_INVALID_PARAMETER)?;
    let name = name.string()?.to_ascii_lowercase();
    let stem = name.strip_suffix(".dll").unwrap_or(&name);
    let stem = if is_memory_api_set(stem) { MODULES[0] } else { stem };
    let found = MODULES.iter().find(|&&module| module == stem);
    found.map_or_else(|| fail(ERROR_MOD_NOT_FOUND), |module| Ok(handle_of(module)))
}

pub fn find<U: Unit>(name: Pointer<U>) -> Result<usize> {
    if name.is_null() { program() } else { load(name) }
}

pub fn check(module: usize) -> Result<()> {
    require(MODULES.iter().any(|known| handle_of(known) == module), ERROR_MOD_NOT_FOUND)
}

/// `GetProcAddress`. With a `suffix`, a function that has a form so named resolves to that.
pub fn symbol(module: usize, name: Pointer<u8>, suffix: &str) -> Result<usize> {
    let is_program = || module == 0 || program() == Ok(module);
    check(module)
        .or_else(|error| if is_program() { fail(ERROR_PROC_NOT_FOUND) } else { Err(error) })?;
    // A small value is an ordinal, and none is promised.
    let name = name.string().or_else(|_| fail(ERROR_PROC_NOT_FOUND))?;
    let found =
        exports::address_of(&format!("{name}{suffix}")).or_else(|| exports::address_of(&name));
    found.map_or_else(|| fail(ERROR_PROC_NOT_FOUND), Ok)
}

pub fn has_api_set(name: Pointer<u8>) -> bool {
    name.string().is_ok_and(|name| is_memory_api_set(&name.to_ascii_lowercase()))
}
