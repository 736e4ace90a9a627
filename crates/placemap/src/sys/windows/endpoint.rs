//! One of two sides of a shared section. Presence is a named event, which lives while its handle
//! does. Each side waits on a second one.

use super::{Section, last_error, own, terminated};
use crate::model::{Error, ErrorKind, Result};
use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;
use windows_sys::Win32::System::Threading::*;

#[derive(Debug)]
pub(crate) struct Endpoint {
    _presence: OwnedHandle,
    peer_name: Vec<u16>,
    own_bell: OwnedHandle,
    peer_bell: OwnedHandle,
}

pub(crate) fn join_endpoint(_: &Section, key: u64, second: bool) -> Result<Endpoint> {
    let name = |role: &str, side: bool| {
        terminated(format!("placemap-{key:x}-{role}-{side}").encode_utf16())
    };
    // SAFETY: the name is terminated, and the call makes a handle.
    let event = |name: &[u16]| unsafe { own(CreateEventW(std::ptr::null(), 0, 0, name.as_ptr())) };
    let own_name = name("presence", second);
    let presence = event(&own_name)?;
    if last_error().kind() == ErrorKind::AlreadyExists {
        return Err(Error::new(ErrorKind::Busy, "that side is taken"));
    }
    Ok(Endpoint {
        _presence: presence,
        peer_name: name("presence", !second),
        own_bell: event(&name("bell", second))?,
        peer_bell: event(&name("bell", !second))?,
    })
}

pub(crate) fn peer_is_present(endpoint: &Endpoint) -> bool {
    // SAFETY: the name is terminated, and the call makes a handle.
    let opened =
        unsafe { own(OpenEventW(SYNCHRONIZATION_SYNCHRONIZE, 0, endpoint.peer_name.as_ptr())) };
    !opened.is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

pub(crate) fn wait(endpoint: &Endpoint, word: &AtomicU32, expected: u32, timeout: Duration) {
    // An event stays set until it is waited for, so a wake after this test is not lost.
    if word.load(Ordering::SeqCst) == expected {
        let milliseconds = timeout.as_micros().div_ceil(1000).min(u128::from(INFINITE - 1)) as u32;
        // SAFETY: the handle is open.
        unsafe { WaitForSingleObject(endpoint.own_bell.as_raw_handle(), milliseconds) };
    }
}

pub(crate) fn wake(endpoint: &Endpoint, _: &AtomicU32) {
    // SAFETY: the handle is open.
    unsafe { SetEvent(endpoint.peer_bell.as_raw_handle()) };
}
