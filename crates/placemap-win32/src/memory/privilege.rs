//! The preamble of programs that use large pages. Linux needs none, so this only keeps its books.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{self, fail, require, succeeds};
use crate::abi::headroom;
use crate::abi::{export::exports, text::Unit};
use crate::objects::handle;
use crate::objects::object::{Handle, Object};
use placemap::Result;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::Security::{SE_PRIVILEGE_ENABLED, TOKEN_ADJUST_PRIVILEGES, TOKEN_QUERY};
use windows_sys::Win32::System::SystemServices::MAXIMUM_ALLOWED;
use windows_sys::Win32::System::Threading::PROCESS_QUERY_LIMITED_INFORMATION;

/// The privileges that memory code asks for: name, number, and whether this process holds it.
const PRIVILEGES: [(&str, u32, bool); 5] = [
    ("SeLockMemoryPrivilege", 4, true),
    ("SeDebugPrivilege", 20, false),
    ("SeManageVolumePrivilege", 28, false),
    ("SeCreateGlobalPrivilege", 30, true),
    ("SeIncreaseWorkingSetPrivilege", 33, false),
];

/// One bit for each number.
static ENABLED: AtomicU64 = AtomicU64::new(0);

/// A `LUID_AND_ATTRIBUTES`: the low and high parts of the number, and the attributes.
type Entry = [u32; 3];

exports!(OpenProcessToken, AdjustTokenPrivileges; text LookupPrivilegeValue);

extern "C" fn OpenProcessToken(process: Handle, access: u32, out: Pointer<Handle>) -> Bool {
    succeeds(|| {
        handle::require_current(process, PROCESS_QUERY_LIMITED_INFORMATION)?;
        let out = out.output(1)?;
        headroom::check()?;
        handle::insert(Object::Token(access), false).map(|token| out.put(token))
    })
}

extern "C" fn LookupPrivilegeValue<U: Unit>(
    _machine: Pointer<U>,
    name: Pointer<U>,
    out: Pointer<u64>,
) -> Bool {
    succeeds(|| {
        require(!name.is_null(), ERROR_NO_SUCH_PRIVILEGE)?;
        let name = name.string()?;
        match PRIVILEGES.iter().find(|known| known.0.eq_ignore_ascii_case(&name)) {
            Some(known) => out.set(known.1.into()),
            None => fail(ERROR_NO_SUCH_PRIVILEGE),
        }
    })
}

/// A list is a count, and then that many entries.
extern "C" fn AdjustTokenPrivileges(
    token: Handle,
    disable_all: Bool,
    wanted: Pointer<u32>,
    room: u32,
    previous: Pointer<u32>,
    needed: Pointer<u32>,
) -> Bool {
    succeeds(|| adjust(token, disable_all != 0, wanted, (previous, room, needed)))
}

fn adjust(
    token: Handle,
    disable_all: bool,
    wanted: Pointer<u32>,
    (previous, room, needed): (Pointer<u32>, u32, Pointer<u32>),
) -> Result<()> {
    let Object::Token(access) = handle::get(token)? else { return fail(ERROR_INVALID_HANDLE) };
    let rights = TOKEN_ADJUST_PRIVILEGES | if previous.is_null() { 0 } else { TOKEN_QUERY };
    require(
        access & rights == rights || access & (MAXIMUM_ALLOWED | GENERIC_ALL) != 0,
        ERROR_ACCESS_DENIED,
    )?;
    let before = ENABLED.load(SeqCst);
    let (mut after, mut all_held) = (if disable_all { 0 } else { before }, true);
    let count = if disable_all { 0 } else { wanted.get()? as usize };
    for [number, high, attributes] in wanted.cast::<Entry>(4).input(count)?.iter() {
        if high == 0 && PRIVILEGES.iter().any(|known| known.1 == number && known.2) {
            after = after & !(1 << number)
                | u64::from(attributes & SE_PRIVILEGE_ENABLED != 0) << number;
        } else {
            all_held = false;
        }
    }
    if !previous.is_null() {
        let changed: Vec<u32> =
            (0..64).filter(|number| (before ^ after) >> number & 1 != 0).collect();
        let len = (4 + size_of::<Entry>() * changed.len()) as u32;
        needed.set_if_given(len)?;
        require(len <= room, ERROR_INSUFFICIENT_BUFFER)?;
        let entries = previous.cast::<Entry>(4).output(changed.len())?;
        previous.set(changed.len() as u32)?;
        for (index, number) in changed.into_iter().enumerate() {
            entries.set(index, [number, 0, (before >> number & 1) as u32 * SE_PRIVILEGE_ENABLED]);
        }
    }
    ENABLED.store(after, SeqCst);
    error::set_last(if all_held { 0 } else { ERROR_NOT_ALL_ASSIGNED });
    Ok(())
}
