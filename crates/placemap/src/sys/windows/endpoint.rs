//! One of two sides of a shared section. Presence is a named event, which lives while its handle
//! does. Each side waits on a second one.
//!
//! Each event is made twice: under `Global\`, for a peer in another logon session, and in this
//! session, where the first release looks for it. An app container may have only the second.
//! For a section of all users, the global one is for all users too.

use super::event::{Event, create_event, open_event, set_event};
use super::{Section, milliseconds, security};
use crate::model::{Error, ErrorKind, Name, Result};
use std::os::windows::io::{AsHandle, AsRawHandle};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;
use windows_sys::Win32::System::Threading::WaitForMultipleObjects;

#[derive(Debug)]
pub(crate) struct Endpoint {
    _presence: Vec<Event>,
    peer_names: [Name; 2],
    /// A global name that no event has.
    unused_name: Name,
    own_bells: Vec<Event>,
    peer_bells: Vec<Event>,
}

pub(crate) fn join_endpoint(section: &Section, key: u64, second: bool) -> Result<Endpoint> {
    let is_for_all_users = security::has_null_dacl(section.handle.as_handle());
    let names = |role: &str, side: bool| -> Result<_> {
        let name = |prefix| Name::new(&format!("{prefix}placemap-{key:x}-{role}-{side}"));
        let global = name("Global\\")?;
        Ok([name("")?, if is_for_all_users { global.for_all_users()? } else { global }])
    };
    // The answer is the session's event alone, since session 0 has one namespace for both.
    let events = |role, side| -> Result<_> {
        let [local, global] = names(role, side)?;
        let (local, existed) = create_event(Some(&local), false)?;
        Ok((
            Vec::from_iter(
                [local].into_iter().chain(create_event(Some(&global), false).map(|made| made.0)),
            ),
            existed,
        ))
    };
    let (presence, is_taken) = events("presence", second)?;
    if is_taken {
        return Err(Error::new(ErrorKind::Busy, "that side is taken"));
    }
    Ok(Endpoint {
        _presence: presence,
        peer_names: names("presence", !second)?,
        unused_name: Name::new(&format!("Global\\placemap-{key:x}-unused"))?,
        own_bells: events("bell", second)?.0,
        peer_bells: events("bell", !second)?.0,
    })
}

pub(crate) fn peer_is_present(endpoint: &Endpoint) -> bool {
    let is_missing =
        |name| open_event(name).is_err_and(|error| error.kind() == ErrorKind::NotFound);
    // Another user's event exists, but cannot be opened. A refusal says nothing only where every
    // global name gets one, as in an app container.
    let [local, global] = &endpoint.peer_names;
    !is_missing(local) || !is_missing(global) && is_missing(&endpoint.unused_name)
}

/// Windows has no `fork`.
pub(crate) fn allow_heirs(_: &mut Endpoint) {}

pub(crate) fn peer_has_heir(_: &Endpoint) -> bool {
    false
}

pub(crate) fn wait(endpoint: &Endpoint, word: &AtomicU32, expected: u32, timeout: Duration) {
    // An event stays set until it is waited for, so a wake after this test is not lost.
    if word.load(Ordering::SeqCst) == expected {
        let handles = Vec::from_iter(endpoint.own_bells.iter().map(|bell| bell.0.as_raw_handle()));
        // SAFETY: the handles are open.
        unsafe {
            WaitForMultipleObjects(
                handles.len() as u32,
                handles.as_ptr(),
                0,
                milliseconds(Some(timeout)),
            )
        };
    }
}

pub(crate) fn wake(endpoint: &Endpoint, _: &AtomicU32) {
    // It fails only for a bad handle, and a sleeper looks again by itself.
    endpoint.peer_bells.iter().for_each(|bell| set_event(bell, true).unwrap_or(()));
}
