//! The thread's last error.

use placemap::{Error, Result};
use std::cell::Cell;

thread_local! {
    static CODE: Cell<u32> = const { Cell::new(0) };
    /// The last failure in full. It stands for `CODE` only while their codes agree.
    static DETAIL: Cell<Option<Error>> = const { Cell::new(None) };
}

pub fn last() -> u32 {
    CODE.get()
}

pub fn set_last(code: u32) {
    CODE.set(code);
    DETAIL.set(None);
}

pub fn detail() -> Option<Error> {
    DETAIL.get()
}

#[cold]
pub fn record(error: Error) {
    CODE.set(error.win32_code());
    DETAIL.set(Some(error));
}

#[cold]
pub fn fail<T>(code: u32) -> Result<T> {
    Err(Error::from_win32_code(code))
}

#[inline]
pub fn require(condition: bool, code: u32) -> Result<()> {
    if condition { Ok(()) } else { fail(code) }
}

/// For the calls that return their error code, and leave the last error alone.
pub fn as_code(result: Result<()>) -> Result<u32> {
    Ok(result.map_or_else(|error| error.win32_code(), |()| 0))
}
