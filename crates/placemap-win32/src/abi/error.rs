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

pub fn os_error(errno: rustix::io::Errno) -> Error {
    Error::from_raw_os_error(errno.raw_os_error())
}

pub fn io_error(error: std::io::Error) -> Error {
    let own = error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()).copied();
    own.unwrap_or_else(|| Error::from_raw_os_error(error.raw_os_error().unwrap_or(0)))
}

/// For the work behind a call that programs expect to leave `errno` alone.
pub fn keeping_errno<T>(call: impl FnOnce() -> T) -> T {
    // SAFETY: the C library gives the address of this thread's `errno`, which outlives the call.
    let before = unsafe { *libc::__errno_location() };
    let result = call();
    // SAFETY: as above.
    unsafe { *libc::__errno_location() = before };
    result
}

/// Gives what `call` does, or else sets the last error and gives `failure`.
#[inline(always)]
pub fn reply_or<T>(failure: T, call: impl FnOnce() -> Result<T>) -> T {
    call().unwrap_or_else(|error| {
        record(error);
        failure
    })
}

/// For the calls that fail with zero.
#[inline(always)]
pub fn reply<T: Default>(call: impl FnOnce() -> Result<T>) -> T {
    reply_or(T::default(), call)
}

/// For the calls that return `BOOL`.
#[inline(always)]
pub fn succeeds(call: impl FnOnce() -> Result<()>) -> i32 {
    reply(|| call().map(|()| 1))
}

/// For the calls that return their error code, and leave the last error alone.
pub fn as_code(result: Result<()>) -> u32 {
    result.map_or_else(|error| error.win32_code(), |()| 0)
}
