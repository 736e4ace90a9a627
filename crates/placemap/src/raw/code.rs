//! Executable memory.

use super::covering;
use crate::model::{Error, ErrorKind, Protection, Result};
use crate::sys;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

static GIVEN_UP: AtomicBool = AtomicBool::new(false);

/// Gives up the `codeGeneration` capability for good.
///
/// From then on the safe API and the C `FromApp` calls refuse executable protection. It is a
/// policy against mistakes, not a sandbox: the other calls in this module do not consult it.
#[doc(alias = "codeGeneration")]
pub fn give_up_code_generation() {
    GIVEN_UP.store(true, SeqCst);
}

/// Fails if `protection` is executable and the capability [was given up](give_up_code_generation).
#[inline]
pub fn check_code_generation(protection: Protection) -> Result<()> {
    if protection.is_executable() && GIVEN_UP.load(SeqCst) {
        return Err(Error::new(
            ErrorKind::AccessDenied,
            "this process has given up code generation",
        ));
    }
    Ok(())
}

/// Makes code that was just written safe to execute.
#[doc(alias = "FlushInstructionCache")]
pub fn flush_instruction_cache(address: usize, len: usize) -> Result<()> {
    covering(address, len).map(sys::flush_instruction_cache)
}

/// Makes the address `offset` bytes into `region` a valid or invalid target for indirect calls.
/// It is a multiple of 16, in memory that was allocated with an executable protection.
///
/// # Safety
/// The caller owns the region.
#[doc(alias = "SetProcessValidCallTargets")]
pub unsafe fn set_call_target(region: Range<usize>, offset: usize, valid: bool) -> Result<()> {
    let span = covering(region.start, region.len())?;
    if offset >= region.len() || !(region.start + offset).is_multiple_of(16) {
        return Err(Error::invalid("a call target is a multiple of 16 inside its region")
            .with_value(offset));
    }
    // SAFETY: the caller owns the region.
    unsafe { sys::set_call_target(span, region.start + offset, valid) }
}
