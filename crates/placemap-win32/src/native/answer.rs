//! The status that a call returns.
//!
//! Several statuses share a Win32 code, and the engine gives only the code. So a call that has failed
//! looks at its arguments and its pages to choose among them. A rival call can make it choose another
//! status of the same code.

use crate::abi::status;
use crate::objects::handle::{self, CURRENT_THREAD};
use crate::objects::object::{Handle, Object};
use placemap::raw::{PageProtection, Process};
use placemap::{Error, ErrorKind, Section};
use std::sync::Arc;
use windows_sys::Win32::Foundation::*;

/// A status as a call returns it. Programs declare these calls with `long`, and test the sign.
pub type Status = i64;

/// The status of a call that has failed.
pub struct Refusal(pub NTSTATUS);

/// What a step of a native call gives.
pub type Outcome<T = ()> = Result<T, Refusal>;

/// The usual status for the error's code.
impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(status::of_code(error.win32_code()))
    }
}

/// Refuses with `status` unless `condition` holds.
pub fn demand(condition: bool, status: NTSTATUS) -> Outcome {
    if condition { Ok(()) } else { Err(Refusal(status)) }
}

/// For the calls that have one way to succeed. Like all of them, it leaves the last error alone.
pub fn answer(call: impl FnOnce() -> Outcome) -> Status {
    inform(|| call().map(|()| STATUS_SUCCESS))
}

/// For the calls whose status also tells how they succeeded.
pub fn inform(call: impl FnOnce() -> Outcome<NTSTATUS>) -> Status {
    call().unwrap_or_else(|Refusal(status)| status).into()
}

/// Explains an error from the look-up of `object`, which may be open but of another kind.
pub fn refuse_handle(error: Error, object: Handle) -> Refusal {
    let is_open = || object == CURRENT_THREAD || handle::get(object).is_ok();
    if error.kind() == ErrorKind::InvalidHandle && is_open() {
        return Refusal(STATUS_OBJECT_TYPE_MISMATCH);
    }
    error.into()
}

/// Runs `act` on the process, if the handle has all of `rights`. A null handle is no process.
pub fn in_process<T>(
    process: Handle,
    rights: u32,
    act: impl FnOnce(&Process) -> Outcome<T>,
) -> Outcome<T> {
    handle::in_process(process, rights, |found| Ok(act(found)))
        .map_err(|error| refuse_handle(error, process))?
}

/// The section that a handle stands for.
pub fn section_of(section: Handle) -> Outcome<Arc<Section>> {
    match handle::get(section).map_err(|error| refuse_handle(error, section))? {
        Object::Section(section) => Ok(section),
        _ => Err(Refusal(STATUS_OBJECT_TYPE_MISMATCH)),
    }
}

/// Checks a word of `PAGE_*` flags.
pub fn protection_of(bits: u32) -> Outcome<PageProtection> {
    PageProtection::from_bits(bits).or(Err(Refusal(STATUS_INVALID_PAGE_PROTECTION)))
}
