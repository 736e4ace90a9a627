//! The status that a call returns.

use crate::abi::{error::as_code, status};
use placemap::Result;
use windows_sys::Win32::Foundation::*;

/// Several statuses share a Win32 code. `meanings` has those that this call gives instead.
pub fn answer(meanings: &[(u32, NTSTATUS)], call: impl FnOnce() -> Result<()>) -> NTSTATUS {
    let code = as_code(call());
    meanings
        .iter()
        .find(|meaning| meaning.0 == code)
        .map_or_else(|| status::of_code(code), |meaning| meaning.1)
}
