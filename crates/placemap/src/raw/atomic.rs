//! Atomic accesses that report a fault instead of dying of it.
//!
//! They are in assembly, so to atomics of another width they are another process's accesses.

use super::{FaultKind, catch};
use crate::model::{Error, ErrorKind, Result};
use std::arch::asm;

/// # Safety
/// `access` owns nothing, and faults only in assembly.
unsafe fn guarded(access: impl FnOnce() -> u64) -> Result<u64> {
    // SAFETY: the caller meets the conditions.
    unsafe { catch(access) }?.map_err(|trap| {
        let kind = match trap.kind {
            FaultKind::InPage => ErrorKind::InPage,
            FaultKind::GuardPage => ErrorKind::GuardPage,
            _ => ErrorKind::NoAccess,
        };
        Error::from(kind).with_offset(0)
    })
}

/// # Safety
/// As for [`load`], and a fault is caught.
unsafe fn plain_load(address: usize, len: usize) -> u64 {
    let value: u64;
    macro_rules! by {
        ($x86:literal, $arm:literal) => {{
            #[cfg(target_arch = "x86_64")]
            asm!($x86, out(reg) value, in(reg) address, options(nostack, preserves_flags));
            #[cfg(target_arch = "aarch64")]
            asm!($arm, out(reg) value, in(reg) address, options(nostack, preserves_flags));
        }};
    }
    // SAFETY: each instruction reads `len` aligned bytes.
    unsafe {
        match len {
            1 => by!("movzx {0:e}, byte ptr [{1}]", "ldarb {0:w}, [{1}]"),
            2 => by!("movzx {0:e}, word ptr [{1}]", "ldarh {0:w}, [{1}]"),
            4 => by!("mov {0:e}, [{1}]", "ldar {0:w}, [{1}]"),
            _ => by!("mov {0}, [{1}]", "ldar {0}, [{1}]"),
        }
    }
    value
}

/// Stores `new` if it finds `expected`, which has no bits beyond `len` bytes, and gives what it found.
/// Otherwise it stores that again, so a page that is not writable always faults.
///
/// # Safety
/// As for [`update`], and a fault is caught.
unsafe fn exchange(address: usize, len: usize, expected: u64, new: u64) -> u64 {
    let found: u64;
    macro_rules! by {
        ($x86:literal, $arm_load:literal, $arm_store:literal) => {{
            #[cfg(target_arch = "x86_64")]
            asm!($x86, at = in(reg) address, new = in(reg) new, inout("rax") expected => found, options(nostack));
            #[cfg(target_arch = "aarch64")]
            asm!(
                concat!("2: ", $arm_load),
                "cmp {found}, {expected}",
                "csel {stored}, {new}, {found}, eq",
                $arm_store,
                "cbnz {failed:w}, 2b",
                at = in(reg) address,
                expected = in(reg) expected,
                new = in(reg) new,
                found = out(reg) found,
                stored = out(reg) _,
                failed = out(reg) _,
                options(nostack),
            );
        }};
    }
    // SAFETY: each sequence changes `len` aligned bytes, in one step.
    unsafe {
        match len {
            1 => by!(
                "lock cmpxchg [{at}], {new:l}",
                "ldaxrb {found:w}, [{at}]",
                "stlxrb {failed:w}, {stored:w}, [{at}]"
            ),
            2 => by!(
                "lock cmpxchg [{at}], {new:x}",
                "ldaxrh {found:w}, [{at}]",
                "stlxrh {failed:w}, {stored:w}, [{at}]"
            ),
            4 => by!(
                "lock cmpxchg [{at}], {new:e}",
                "ldaxr {found:w}, [{at}]",
                "stlxr {failed:w}, {stored:w}, [{at}]"
            ),
            _ => by!(
                "lock cmpxchg [{at}], {new}",
                "ldaxr {found}, [{at}]",
                "stlxr {failed:w}, {stored}, [{at}]"
            ),
        }
    }
    found
}

/// One load of 1, 2, 4 or 8 aligned bytes, with acquire ordering.
///
/// # Safety
/// No `&mut` reference covers the bytes.
pub(crate) unsafe fn load(address: usize, len: usize) -> Result<u64> {
    // SAFETY: the closure owns nothing, and the caller vouches for the bytes.
    unsafe { guarded(|| plain_load(address, len)) }
}

/// Replaces 1, 2, 4 or 8 aligned bytes by what `change` makes of them, in one sequentially consistent
/// step, and gives their old value.
///
/// # Safety
/// No `&mut` reference covers the bytes. If `change` alters them, no reference to plain data does.
pub(crate) unsafe fn update(
    address: usize,
    len: usize,
    change: impl Fn(u64) -> u64 + Copy,
) -> Result<u64> {
    // SAFETY: a closure that is `Copy` has no destructor, and the caller vouches for the bytes.
    unsafe {
        guarded(|| {
            let mut seen = plain_load(address, len);
            loop {
                match exchange(address, len, seen, change(seen)) {
                    found if found == seen => return found,
                    found => seen = found,
                }
            }
        })
    }
}
