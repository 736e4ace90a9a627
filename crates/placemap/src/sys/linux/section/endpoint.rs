//! One of two sides of a shared section. Presence is a file lock, which the kernel drops when its
//! holder dies, whatever namespace that is in. Waiting is a shared futex.
//!
//! A forked child closes its copy of the lock at once, so it never makes a dead parent look alive.
//! If it goes on to use the side, it takes a lock of its own. A side can take a second lock, which its
//! children keep, to show that one of them still could.

use super::{handle::Section, object::Open};
use crate::model::{Error, ErrorKind, Result};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::{file, machine, proc, syscall::os_error};
use crate::sys::linux::ledger::lock::Guarded;
use rustix::{fd::AsFd, thread::futex};
use std::sync::atomic::AtomicU32;
use std::time::Duration;

#[derive(Debug)]
pub struct Endpoint {
    /// With the generation of the process that opened it.
    lock: Guarded<(Descriptor, usize)>,
    object: Open,
    /// The byte that this side locks. The other side's differs in the lowest bit.
    byte: i64,
    /// The second lock.
    legacy: Option<Descriptor>,
}

/// The bit in which the byte of the second lock differs.
const LEGACY: i64 = 1 << 61;

/// The first holder proves with an exclusive lock that the side is vacant.
fn take_side(object: &Open, byte: i64, is_first: bool) -> Result<(Descriptor, usize)> {
    let (fd, generation) =
        (proc::reopen(object.fd()?, true).map_err(os_error)?, machine::generation());
    let kept = Descriptor::own(fd, Role::Private, object.identity)?;
    let lock = |exclusive| file::try_lock(kept.get()?, exclusive, byte, 1);
    if is_first && !lock(true)? || !lock(false)? {
        return Err(Error::new(ErrorKind::Busy, "that side is taken"));
    }
    Ok((kept, generation))
}

pub fn join_endpoint(section: &Section, key: u64, second: bool) -> Result<Endpoint> {
    let byte = (key << 2 >> 1) as i64 & (i64::MAX >> 1) | i64::from(second);
    Ok(Endpoint {
        lock: Guarded::new(take_side(&section.object, byte, true)?),
        object: section.object.clone(),
        byte,
        legacy: None,
    })
}

/// Without a descriptor for it, the side has no heir.
pub fn allow_heirs(endpoint: &mut Endpoint) {
    let take = || {
        let fd = proc::reopen(endpoint.object.fd()?, false).map_err(os_error)?;
        file::try_lock(fd.as_fd(), false, endpoint.byte ^ LEGACY, 1)?;
        Descriptor::own(fd, Role::Plain, endpoint.object.identity)
    };
    endpoint.legacy = take().ok();
}

pub fn peer_has_heir(endpoint: &Endpoint) -> bool {
    let found =
        endpoint.object.fd().and_then(|fd| file::find_lock(fd, endpoint.byte ^ 1 ^ LEGACY, 1));
    matches!(found, Ok(Some(_)))
}

pub fn peer_is_present(endpoint: &Endpoint) -> bool {
    let found = endpoint.lock.with(|lock| {
        if lock.0.get().is_err()
            && let Ok(own) = take_side(&endpoint.object, endpoint.byte, false)
        {
            *lock = own;
        }
        lock.0.get().and_then(|fd| file::find_lock(fd, endpoint.byte ^ 1, 1))
    });
    found != Ok(None)
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        let (kept, generation) = self.lock.get_mut();
        if *generation == machine::generation() {
            kept.get().into_iter().for_each(file::unlock);
        }
    }
}

pub fn wait(_: &Endpoint, word: &AtomicU32, expected: u32, timeout: Duration) {
    // Each way to fail is an early return, which callers allow for.
    futex::wait(word, futex::Flags::empty(), expected, timeout.try_into().ok().as_ref())
        .unwrap_or(());
}

pub fn wake(_: &Endpoint, word: &AtomicU32) {
    // It fails only for a bad address, and this is a reference.
    futex::wake(word, futex::Flags::empty(), 1).unwrap_or(0);
}
