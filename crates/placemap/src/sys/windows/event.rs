//! Events.

use super::{check, last_error, milliseconds, own, security, terminated};
use crate::model::{ErrorKind, Name, Result};
use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::ptr::null;
use std::time::Duration;
use windows_sys::Win32::Foundation::{SetLastError, WAIT_OBJECT_0, WAIT_TIMEOUT};
use windows_sys::Win32::System::Threading::*;

#[derive(Debug)]
pub(crate) struct Event(pub(super) OwnedHandle);

pub(crate) fn create_event(name: Option<&Name>, manual_reset: bool) -> Result<(Event, bool)> {
    let units = name.map(|name| terminated(name.units().iter().copied()));
    let text = units.as_ref().map_or(null(), |units| units.as_ptr());
    // SAFETY: the name is null or terminated, and the call makes a handle.
    let handle = security::with_attributes(name, |attributes| unsafe {
        SetLastError(0);
        own(CreateEventW(attributes, manual_reset.into(), 0, text))
    })?;
    Ok((Event(handle), last_error().kind() == ErrorKind::AlreadyExists))
}

pub(crate) fn open_event(name: &Name) -> Result<Event> {
    let name = terminated(name.units().iter().copied());
    // SAFETY: the name is terminated, and the call makes a handle.
    unsafe { own(OpenEventW(EVENT_MODIFY_STATE | SYNCHRONIZATION_SYNCHRONIZE, 0, name.as_ptr())) }
        .map(Event)
}

pub(crate) fn set_event(event: &Event, set: bool) -> Result<()> {
    let handle = event.0.as_raw_handle();
    // SAFETY: the handle is open.
    check(unsafe { if set { SetEvent(handle) } else { ResetEvent(handle) } })
}

pub(crate) fn wait_for_event(event: &Event, timeout: Option<Duration>) -> Result<bool> {
    // SAFETY: the handle is open.
    match unsafe { WaitForSingleObject(event.0.as_raw_handle(), milliseconds(timeout)) } {
        WAIT_OBJECT_0 => Ok(true),
        WAIT_TIMEOUT => Ok(false),
        _ => Err(last_error()),
    }
}

pub(crate) fn wait_for_either(
    first: &Event,
    second: &Event,
    has_begun: &dyn Fn(),
) -> Result<usize> {
    has_begun();
    let handles = [first.0.as_raw_handle(), second.0.as_raw_handle()];
    // SAFETY: both handles are open, and the array outlives the call.
    match unsafe { WaitForMultipleObjects(2, handles.as_ptr(), 0, INFINITE) } {
        index @ (0 | 1) => Ok(index as usize),
        _ => Err(last_error()),
    }
}
