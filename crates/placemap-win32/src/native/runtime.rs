//! The version of the system, and the Win32 code of a status.

use super::answer::{Status, answer};
use super::export::natives;
use crate::abi::argument::Pointer;
use crate::abi::{status, text::Unit};
use crate::process::environment::version;
use windows_sys::Win32::Foundation::*;

natives!(RtlNtStatusToDosError; wide RtlGetVersion);

/// The size tells which unit the caller's structure has.
extern "C" fn RtlGetVersion<U: Unit>(out: Pointer<u32>) -> Status {
    answer(|| Ok(version(out, size_of::<U>()).or_else(|_| version(out, 6 - size_of::<U>()))?))
}

extern "C" fn RtlNtStatusToDosError(status: NTSTATUS) -> u32 {
    status::to_code(status)
}
