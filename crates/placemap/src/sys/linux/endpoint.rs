//! One of two sides of a shared section. Presence is a file lock, which the kernel drops when its
//! holder dies, whatever namespace that is in. Waiting is a shared futex.

use super::section::{Section, record};
use super::{kernel::os_error, proc};
use crate::model::{Error, ErrorKind, Result};
use rustix::fd::{AsFd, OwnedFd};
use rustix::thread::futex;
use std::{sync::atomic::AtomicU32, time::Duration};

#[derive(Debug)]
pub(crate) struct Endpoint {
    file: OwnedFd,
    /// The byte that this side locks. The other side's differs in the lowest bit.
    byte: i64,
}

pub(crate) fn join_endpoint(section: &Section, key: u64, second: bool) -> Result<Endpoint> {
    let file = proc::reopen(section, true).map_err(os_error)?;
    let byte = (key << 2 >> 1) as i64 & (i64::MAX >> 1) | i64::from(second);
    if !record::try_lock(file.as_fd(), true, byte, 1)? {
        return Err(Error::new(ErrorKind::Busy, "that side is taken"));
    }
    Ok(Endpoint { file, byte })
}

pub(crate) fn peer_is_present(endpoint: &Endpoint) -> bool {
    record::find_lock(endpoint.file.as_fd(), endpoint.byte ^ 1, 1) != Ok(None)
}

pub(crate) fn wait(_: &Endpoint, word: &AtomicU32, expected: u32, timeout: Duration) {
    _ = futex::wait(word, futex::Flags::empty(), expected, timeout.try_into().ok().as_ref());
}

pub(crate) fn wake(_: &Endpoint, word: &AtomicU32) {
    _ = futex::wake(word, futex::Flags::empty(), 1);
}
