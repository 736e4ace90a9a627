//! Waiting for a peer that shares a section.

use super::Section;
use crate::{model::Result, sys};
use std::{sync::atomic::AtomicU32, time::Duration};

/// One of the two sides of a conversation through a section, which may be in different processes.
///
/// Each side can sleep until the other wakes it, and can tell whether the other is still there.
/// [`Ring`](crate::Ring) is built on it.
///
/// ```
/// use placemap::{Section, raw::Endpoint};
///
/// let section = Section::new(1)?;
/// let key = u64::from(std::process::id());
/// let (a, b) = (Endpoint::join(&section, key, false)?, Endpoint::join(&section, key, true)?);
/// assert!(a.peer_is_present());
/// drop(b);
/// assert!(!a.peer_is_present());
/// # Ok::<(), placemap::Error>(())
/// ```
#[derive(Debug)]
pub struct Endpoint(sys::Endpoint);

impl Endpoint {
    /// Takes the first or the `second` side, which must be vacant. Both sides give the same `key`,
    /// which no other conversation on the machine may use: choose it at random.
    pub fn join(section: &Section, key: u64, second: bool) -> Result<Self> {
        sys::join_endpoint(&section.0, key, second).map(Self)
    }

    /// Whether the other side has joined, and has been neither dropped nor killed.
    pub fn peer_is_present(&self) -> bool {
        sys::peer_is_present(&self.0)
    }

    /// Lets the other side see whether a forked child has a copy of this one.
    pub(crate) fn allow_heirs(&mut self) {
        sys::allow_heirs(&mut self.0);
    }

    /// Whether any process has a copy of the other side, if that [allows heirs](Self::allow_heirs).
    pub(crate) fn peer_has_heir(&self) -> bool {
        sys::peer_has_heir(&self.0)
    }

    /// Sleeps while `word`, which is in the section, equals `expected`. It may return early.
    #[doc(alias = "WaitOnAddress")]
    pub fn wait(&self, word: &AtomicU32, expected: u32, timeout: Duration) {
        sys::wait(&self.0, word, expected, timeout);
    }

    /// Wakes the other side if it waits on `word`. Change the word first.
    #[doc(alias = "WakeByAddressSingle")]
    pub fn wake(&self, word: &AtomicU32) {
        sys::wake(&self.0, word);
    }
}
