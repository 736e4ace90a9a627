//! A copy that reports a fault instead of dying of it.
//!
//! The routine is a leaf that never touches the stack, so the fault handler can leave it from any
//! of its instructions by jumping to its `ret`. Nothing is unwound. The compiler cannot see
//! inside it, so bytes that another thread or process changes meanwhile are no data race.

use crate::model::{Error, ErrorKind, FaultKind, Result, align_down};
use std::arch::naked_asm;

/// The routine is padded to this length, which makes the handler's test exact.
const ROUTINE_LEN: usize = 256;

/// The routine's two result registers.
#[repr(C)]
pub(super) struct Outcome {
    /// The faulting address.
    pub address: usize,
    /// 0 after a full copy, else one more than the `FaultKind`.
    pub fault: usize,
}

/// Copies `len` bytes, lowest first. `watched` and `watched_len` stay in their registers, and
/// tell the handler which faults are the routine's to report.
#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
unsafe extern "sysv64" fn routine(
    to: usize,
    from: usize,
    watched: usize,
    len: usize,
    watched_len: usize,
) -> Outcome {
    naked_asm!(
        "2: rep movsb",
        "xor edx, edx",
        "ret",
        ".org 2b + {len} - 1, 0xCC",
        "ret",
        len = const ROUTINE_LEN,
    )
}

#[cfg(target_arch = "aarch64")]
#[unsafe(naked)]
unsafe extern "C" fn routine(
    to: usize,
    from: usize,
    watched: usize,
    len: usize,
    watched_len: usize,
) -> Outcome {
    naked_asm!(
        "2: cmp x3, #64",
        "b.lo 3f",
        "ldp q0, q1, [x1], #32",
        "ldp q2, q3, [x1], #32",
        "stp q0, q1, [x0], #32",
        "stp q2, q3, [x0], #32",
        "sub x3, x3, #64",
        "b 2b",
        "3: cbz x3, 4f",
        "ldrb w5, [x1], #1",
        "strb w5, [x0], #1",
        "sub x3, x3, #1",
        "b 3b",
        "4: mov x1, #0",
        "ret",
        ".org 2b + {len} - 4",
        "ret",
        len = const ROUTINE_LEN,
    )
}

/// If the fault is the routine's to report, gives the address to resume at and the results.
/// `watched` holds the registers of the routine's third and fifth arguments.
pub(super) fn intercept(
    pc: usize,
    watched: (usize, usize),
    address: usize,
    kind: FaultKind,
) -> Option<(usize, Outcome)> {
    let start = routine as *const () as usize;
    let ret_len = if cfg!(target_arch = "x86_64") { 1 } else { 4 };
    let ours = pc.wrapping_sub(start) < ROUTINE_LEN && address.wrapping_sub(watched.0) < watched.1;
    ours.then_some((start + ROUTINE_LEN - ret_len, Outcome { address, fault: kind as usize + 1 }))
}

/// Fills `buffer` from `address`. An error's offset counts the bytes that were copied.
///
/// # Safety
/// No `&mut` reference covers the source.
#[inline]
pub(crate) unsafe fn read(address: usize, buffer: &mut [u8]) -> Result<()> {
    // SAFETY: the buffer is exclusively borrowed, and the caller vouches for the source.
    unsafe { copy(buffer.as_mut_ptr().expose_provenance(), address, buffer.len(), address) }
}

/// Copies `bytes` to `address`. An error's offset counts the bytes that were copied.
///
/// # Safety
/// No reference to plain data covers the destination, and its owner allows the change.
#[inline]
pub(crate) unsafe fn write(address: usize, bytes: &[u8]) -> Result<()> {
    // SAFETY: the bytes are borrowed, and the caller vouches for the destination.
    unsafe { copy(address, bytes.as_ptr().expose_provenance(), bytes.len(), address) }
}

#[inline]
unsafe fn copy(to: usize, from: usize, len: usize, watched: usize) -> Result<()> {
    super::catch_faults()?;
    // SAFETY: one side is a live slice, and the handler just installed covers the other.
    let outcome = unsafe { routine(to, from, watched, len, len) };
    if outcome.fault == 0 {
        return Ok(());
    }
    // SAFETY: the arguments are those of the attempt above.
    Err(unsafe { finish_before_fault(to, from, watched, outcome) })
}

/// A wide access can fault with bytes before the bad page still uncopied, so this copies them.
#[cold]
unsafe fn finish_before_fault(to: usize, from: usize, watched: usize, outcome: Outcome) -> Error {
    let good = align_down(outcome.address, super::system().page_size).saturating_sub(watched);
    // SAFETY: a prefix of the range that the caller vouched for.
    if let Err(earlier) = unsafe { copy(to, from, good, watched) } {
        return earlier;
    }
    let kind = match outcome.fault - 1 {
        kind if kind == FaultKind::InPage as usize => ErrorKind::InPage,
        kind if kind == FaultKind::GuardPage as usize => ErrorKind::GuardPage,
        _ => ErrorKind::NoAccess,
    };
    Error::from(kind).with_offset(good as u64)
}
