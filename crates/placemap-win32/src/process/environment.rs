//! The environment, the version and random bytes.

use crate::abi::argument::{Bool, Pointer, pointer};
use crate::abi::error::{self, as_code, fail, io_error, reply, require, succeeds};
use crate::abi::headroom;
use crate::abi::{export::companions, status, text::Unit};
use SystemFunction036 as RtlGenRandom;
use placemap::Result;
use std::ffi::{CStr, CString};
use windows_sys::Win32::Foundation::*;

companions!(GetVersion, BCryptGenRandom, SystemFunction036, RtlGenRandom, ProcessPrng; text GetEnvironmentVariable, SetEnvironmentVariable, GetVersionEx, GetTempPath, GetFullPathName; wide _wgetenv);

/// Windows 10, 21H2: a version that has every call of this library.
const VERSION: [u32; 3] = [10, 0, 19044];

/// Finds a variable whatever the case of its name, and gives its name and value. It allocates
/// nothing, since allocators read their options through it.
fn variable<'a>(is_wanted: impl Fn(&[u8]) -> bool) -> Option<(&'a [u8], &'a [u8])> {
    unsafe extern "C" {
        static environ: *const *const libc::c_char;
    }
    // SAFETY: the list is null or ends with a null. As with `getenv`, no thread changes it meanwhile.
    let entry = |index: usize| unsafe {
        (!environ.is_null() && !(*environ.add(index)).is_null())
            .then(|| CStr::from_ptr(*environ.add(index)).to_bytes())
    };
    let split = |entry: &'a [u8]| {
        entry.iter().position(|&byte| byte == b'=').map(|at| (&entry[..at], &entry[at + 1..]))
    };
    (0..).map_while(entry).filter_map(split).find(|(name, _)| is_wanted(name))
}

/// Stores a terminated string if it fits, and gives its length; or else the room that it needs.
fn give<U: Unit>(units: &[U], out: Pointer<U>, room: u32) -> Result<u32> {
    if units.len() >= room as usize {
        return Ok(units.len() as u32 + 1);
    }
    let out = out.output(units.len() + 1)?;
    units.iter().chain([&U::default()]).enumerate().for_each(|(index, &unit)| out.set(index, unit));
    Ok(units.len() as u32)
}

extern "C" fn GetEnvironmentVariable<U: Unit>(name: Pointer<U>, out: Pointer<U>, room: u32) -> u32 {
    reply(|| {
        require(!name.is_null(), ERROR_ENVVAR_NOT_FOUND)?;
        let found = if size_of::<U>() == 1 {
            name.input(1)?;
            // SAFETY: the caller lends a terminated string.
            let name = unsafe { CStr::from_ptr(pointer(name.address())) }.to_bytes();
            variable(|known| known == name)
                .or_else(|| variable(|known| known.eq_ignore_ascii_case(name)))
        } else {
            let name = name.string()?.into_bytes();
            variable(|known| known == name)
                .or_else(|| variable(|known| known.eq_ignore_ascii_case(&name)))
        };
        let Some((_, value)) = found else { return fail(ERROR_ENVVAR_NOT_FOUND) };
        if value.is_empty() {
            // The result is then 0, as on failure.
            error::set_last(0);
        }
        if size_of::<U>() == 1 {
            give(value, out.cast(0), room)
        } else {
            headroom::for_units(value.len())?;
            give(&U::encode(&String::from_utf8_lossy(value)), out, room)
        }
    })
}

extern "C" fn SetEnvironmentVariable<U: Unit>(name: Pointer<U>, value: Pointer<U>) -> Bool {
    let terminated = |bytes: &[u8]| CString::new(bytes).unwrap_or_default();
    succeeds(|| {
        let given = name.string()?.into_bytes();
        let known = variable(|known| known == given)
            .or_else(|| variable(|known| known.eq_ignore_ascii_case(&given)));
        let name = terminated(known.map_or(&given, |known| known.0));
        // SAFETY: both strings are terminated. As with `setenv`, no thread reads the list meanwhile.
        let failure = unsafe {
            if value.is_null() {
                libc::unsetenv(name.as_ptr())
            } else {
                libc::setenv(name.as_ptr(), terminated(value.string()?.as_bytes()).as_ptr(), 1)
            }
        };
        require(failure == 0, ERROR_INVALID_PARAMETER)
    })
}

extern "C" fn GetTempPath<U: Unit>(room: u32, out: Pointer<U>) -> u32 {
    reply(|| {
        headroom::check()?;
        give(&U::encode(&std::env::temp_dir().join("").to_string_lossy()), out, room)
    })
}

/// The result lasts until this thread's next call.
extern "C" fn _wgetenv<U: Unit>(name: Pointer<U>) -> usize {
    thread_local! {
        static VALUE: std::cell::RefCell<Vec<u32>> = const { std::cell::RefCell::new(Vec::new()) };
    }
    let room = GetEnvironmentVariable(name, Pointer::NULL, 0);
    // The first use of the thread-local takes memory too.
    if room == 0 || headroom::for_units(room as usize).is_err() {
        return 0;
    }
    VALUE.with_borrow_mut(|value| {
        value.resize(room as usize, 0);
        // SAFETY: the vector has that many units of any width, and outlives the call.
        GetEnvironmentVariable(name, unsafe { Pointer::to(value.as_mut_ptr().cast()) }, room);
        value.as_ptr().expose_provenance()
    })
}

/// As on Windows, it works on the text alone, and follows no link.
extern "C" fn GetFullPathName<U: Unit>(
    path: Pointer<U>,
    room: u32,
    out: Pointer<U>,
    last_part: Pointer<usize>,
) -> u32 {
    reply(|| {
        let mut full = std::path::PathBuf::new();
        for part in std::path::absolute(path.string()?.replace('\\', "/"))
            .or_else(|_| fail(ERROR_INVALID_NAME))?
            .components()
        {
            if part == std::path::Component::ParentDir { _ = full.pop() } else { full.push(part) }
        }
        let (units, last_part) = (U::encode(&full.to_string_lossy()), last_part.optional_output()?);
        let name = full.file_name().map(|name| U::encode(&name.to_string_lossy()).len());
        give(&units, out, room).inspect(|&len| {
            last_part.put(
                name.filter(|_| len < room)
                    .map_or(0, |name| out.address() + size_of_val(&units[name..])),
            )
        })
    })
}

extern "C" fn GetVersion() -> u32 {
    VERSION[0] | VERSION[1] << 8 | VERSION[2] << 16
}

/// Fills an `OSVERSIONINFO` or its longer form, whose text is in units of `unit` bytes.
pub fn version(out: Pointer<u32>, unit: usize) -> Result<()> {
    const NT: u32 = 2;
    const WORKSTATION: u32 = 1 << 16;
    let (size, short) = (out.get()? as usize, 20 + 128 * unit);
    require(size == short || size == short + 8, ERROR_INSUFFICIENT_BUFFER)?;
    let (out, head) =
        (out.output(size / 4)?, [size as u32, VERSION[0], VERSION[1], VERSION[2], NT]);
    (0..size / 4).for_each(|index| out.set(index, head.get(index).copied().unwrap_or(0)));
    out.set(short / 4 + 1, WORKSTATION);
    Ok(())
}

extern "C" fn GetVersionEx<U: Unit>(out: Pointer<u32>) -> Bool {
    succeeds(|| version(out, size_of::<U>()))
}

fn random(buffer: Pointer<u8>, len: usize) -> Result<()> {
    buffer.output(len)?;
    let mut done = 0;
    while done < len {
        // SAFETY: the bytes were just found to be writable, and the caller has lent them.
        match unsafe { libc::syscall(libc::SYS_getrandom, buffer.address() + done, len - done, 0) }
        {
            count @ 0.. => done += count as usize,
            _ if std::io::Error::last_os_error().kind() == std::io::ErrorKind::Interrupted => {}
            _ => return Err(io_error(std::io::Error::last_os_error())),
        }
    }
    Ok(())
}

extern "C" fn BCryptGenRandom(
    algorithm: usize,
    buffer: Pointer<u8>,
    len: u32,
    flags: u32,
) -> NTSTATUS {
    const SYSTEM_PREFERRED: u32 = 2;
    const RNG_PSEUDO_HANDLE: usize = 0x81;
    let is_known =
        algorithm == RNG_PSEUDO_HANDLE || algorithm == 0 && flags & SYSTEM_PREFERRED != 0;
    let checked = require(is_known, ERROR_INVALID_HANDLE)
        .and(require(!buffer.is_null(), ERROR_INVALID_PARAMETER));
    status::of_code(as_code(checked.and_then(|()| random(buffer, len as usize))))
}

extern "C" fn SystemFunction036(buffer: Pointer<u8>, len: u32) -> bool {
    random(buffer, len as usize).is_ok()
}

extern "C" fn ProcessPrng(buffer: Pointer<u8>, len: usize) -> Bool {
    succeeds(|| random(buffer, len))
}
