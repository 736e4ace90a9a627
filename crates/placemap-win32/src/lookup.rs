//! Run-time lookup. Each library that placemap stands in for has all of its exports.
//!
//! Allocators look functions up as they start, so nothing here allocates.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{fail, reply, require, succeeds};
use crate::abi::export::{Export, companions, exports};
use crate::abi::text::Unit;
use crate::objects::{self, object::Handle};
use crate::{faults, files, heaps, machine, memory, native, process, sync, text, threads, time};
use placemap::{Kind, Result, raw};
use windows_sys::Win32::Foundation::*;

exports!(FreeLibrary, GetProcAddress, GetProcAddress_utf32, IsApiSetImplemented; text GetModuleHandle, LoadLibrary, LoadLibraryEx);

mod more {
    use super::{GetModuleHandleEx, companions};
    companions!(; text GetModuleHandleEx);
}

static ALL: &[&[Export]] = &[
    EXPORTS,
    more::EXPORTS,
    faults::caught::EXPORTS,
    faults::dispatch::EXPORTS,
    faults::exception::EXPORTS,
    faults::raise::EXPORTS,
    faults::structured::EXPORTS,
    files::console::EXPORTS,
    files::facts::EXPORTS,
    files::io::EXPORTS,
    files::locking::EXPORTS,
    files::metadata::EXPORTS,
    files::open::EXPORTS,
    heaps::aligned::EXPORTS,
    heaps::calls::EXPORTS,
    heaps::calls::more::EXPORTS,
    heaps::local::EXPORTS,
    heaps::local::more::EXPORTS,
    machine::affinity::EXPORTS,
    machine::facts::EXPORTS,
    machine::processors::EXPORTS,
    machine::relations::EXPORTS,
    memory::allocate::EXPORTS,
    memory::awe::EXPORTS,
    memory::facts::EXPORTS,
    memory::pages::EXPORTS,
    memory::privilege::EXPORTS,
    memory::process::EXPORTS,
    memory::protect::EXPORTS,
    memory::query::EXPORTS,
    memory::ring::EXPORTS,
    memory::section::EXPORTS,
    memory::view::EXPORTS,
    native::names::EXPORTS,
    native::pages::EXPORTS,
    native::query::EXPORTS,
    native::runtime::EXPORTS,
    native::section::EXPORTS,
    native::view::EXPORTS,
    objects::flags::EXPORTS,
    objects::handle::EXPORTS,
    objects::security::EXPORTS,
    process::environment::EXPORTS,
    process::job::EXPORTS,
    sync::interlocked::EXPORTS,
    sync::locks::EXPORTS,
    sync::parking::EXPORTS,
    sync::registered::EXPORTS,
    sync::waitables::EXPORTS,
    text::code_page::EXPORTS,
    text::format::EXPORTS,
    text::message::EXPORTS,
    threads::ideal::EXPORTS,
    threads::life::EXPORTS,
    threads::priority::EXPORTS,
    threads::slots::EXPORTS,
    threads::teb::EXPORTS,
    time::calendar::EXPORTS,
    time::clock::EXPORTS,
    time::times::EXPORTS,
];

/// A module's handle is the address of its entry.
static MODULES: [&str; 6] = ["kernelbase", "kernel32", "psapi", "ntdll", "advapi32", "bcrypt"];

/// No module, API set or function has a longer name.
const LONGEST_NAME: usize = 64;

fn handle_of(module: &'static &'static str) -> usize {
    std::ptr::from_ref(module).addr()
}

fn is_api_set(name: &str) -> bool {
    let version = ["memory-l1-1-", "synch-l1-2-"]
        .iter()
        .find_map(|set| name.strip_prefix("api-ms-win-core-")?.strip_prefix(set));
    version.is_some_and(|digit| matches!(digit.as_bytes(), [b'0'..=b'9']))
}

fn program() -> Result<usize> {
    // SAFETY: `getauxval` takes any key.
    Ok(raw::query(unsafe { libc::getauxval(libc::AT_PHDR) } as usize)?.allocation_base)
}

fn load<U: Unit>(name: Pointer<U>) -> Result<usize> {
    require(!name.is_null(), ERROR_INVALID_PARAMETER)?;
    let mut buffer = [0; LONGEST_NAME];
    let Some(name) = name.short_ascii(&mut buffer)? else { return fail(ERROR_MOD_NOT_FOUND) };
    name.make_ascii_lowercase();
    let stem = name.strip_suffix(".dll").unwrap_or(name);
    let stem = if is_api_set(stem) { MODULES[0] } else { stem };
    let found = MODULES.iter().find(|&&module| module == stem);
    found.map_or_else(|| fail(ERROR_MOD_NOT_FOUND), |module| Ok(handle_of(module)))
}

fn check(module: usize) -> Result<()> {
    require(MODULES.iter().any(|known| handle_of(known) == module), ERROR_MOD_NOT_FOUND)
}

fn find<U: Unit>(name: Pointer<U>) -> Result<usize> {
    if name.is_null() { program() } else { load(name) }
}

extern "C" fn GetModuleHandle<U: Unit>(name: Pointer<U>) -> usize {
    reply(|| find(name))
}

extern "C" fn GetModuleHandleEx<U: Unit>(
    flags: u32,
    name: Pointer<U>,
    out: Pointer<usize>,
) -> Bool {
    const FROM_ADDRESS: u32 = 4;
    succeeds(|| {
        // The other two flags are to pin a module and not to count it, which exclude each other.
        require(flags < 8 && flags & 3 != 3 && !out.is_null(), ERROR_INVALID_PARAMETER)?;
        out.set(0)?;
        if flags & FROM_ADDRESS == 0 || name.is_null() {
            return out.set(find(name)?);
        }
        let found = raw::Process::current()
            .outline(name.address())
            .ok()
            .filter(|info| info.kind == Some(Kind::Image));
        found.map_or_else(|| fail(ERROR_MOD_NOT_FOUND), |info| out.set(info.allocation_base))
    })
}

extern "C" fn LoadLibrary<U: Unit>(name: Pointer<U>) -> usize {
    reply(|| load(name))
}

extern "C" fn LoadLibraryEx<U: Unit>(name: Pointer<U>, file: Handle, _search: u32) -> usize {
    reply(|| require(file == 0, ERROR_INVALID_PARAMETER).and_then(|()| load(name)))
}

extern "C" fn FreeLibrary(module: usize) -> Bool {
    succeeds(|| check(module))
}

/// With a `suffix`, a function that has a form so named resolves to that.
fn resolve(module: usize, name: Pointer<u8>, suffix: &str) -> Result<usize> {
    let is_program = || module == 0 || program() == Ok(module);
    check(module)
        .or_else(|error| if is_program() { fail(ERROR_PROC_NOT_FOUND) } else { Err(error) })?;
    let mut buffer = [0; LONGEST_NAME];
    // A small value is an ordinal, and none is promised.
    let Ok(Some(name)) = name.short_ascii(&mut buffer) else { return fail(ERROR_PROC_NOT_FOUND) };
    let find = |suffix| {
        ALL.iter().copied().flatten().find(|export| export.0.strip_prefix(&*name) == Some(suffix))
    };
    let found = find(suffix).or_else(|| find(""));
    found.map_or_else(|| fail(ERROR_PROC_NOT_FOUND), |export| Ok(export.1 as usize))
}

extern "C" fn GetProcAddress(module: usize, name: Pointer<u8>) -> usize {
    reply(|| resolve(module, name, ""))
}

extern "C" fn GetProcAddress_utf32(module: usize, name: Pointer<u8>) -> usize {
    reply(|| resolve(module, name, "_utf32"))
}

extern "C" fn IsApiSetImplemented(name: Pointer<u8>) -> Bool {
    let mut buffer = [0; LONGEST_NAME];
    let Ok(Some(name)) = name.short_ascii(&mut buffer) else { return 0 };
    name.make_ascii_lowercase();
    is_api_set(name).into()
}
