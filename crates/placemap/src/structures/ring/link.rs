//! What an end and its watcher share: the mappings, and the way to sleep until the peer acts.
//!
//! A peer wakes one sleeper only, so at most one thread of a side sleeps here at a time.

use super::layout::{CLOSED, Header, Mirror, VACANT};
use crate::raw::Endpoint;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst, fence};
use std::time::{Duration, Instant};

/// A hand-over has no fence, so it can miss a peer that is just falling asleep. The first sleep is
/// this short; by its end the peer's flag is visible to every later hand-over.
const FIRST_SLEEP: Duration = Duration::from_millis(1);
/// The time that a dead peer's child has to take the end over, as one that has become a daemon does.
const SUCCESSION: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(super) struct Link {
    pub mirror: Mirror,
    pub endpoint: Endpoint,
    /// 0 for the producer, 1 for the consumer.
    pub side: usize,
    joined: Instant,
    /// The milliseconds from `joined` to the first of the looks that have missed the peer, or [`PRESENT`].
    missed: AtomicU64,
}

const PRESENT: u64 = u64::MAX;

impl Link {
    pub fn new(mirror: Mirror, endpoint: Endpoint, side: usize) -> Self {
        Self { mirror, endpoint, side, joined: Instant::now(), missed: AtomicU64::new(PRESENT) }
    }

    fn header(&self) -> &Header {
        self.mirror.header()
    }

    fn flag(&self, side: usize) -> &AtomicU32 {
        &self.header().sleeping[side]
    }

    /// Asks the peer for a wake, and gives how long that can be relied on. The caller then looks for
    /// news once more, before it [sleeps](Self::sleep).
    pub fn announce_sleep(&self) -> Duration {
        let was_announced = self.flag(self.side).swap(1, SeqCst) == 1;
        fence(SeqCst);
        if was_announced { Duration::MAX } else { FIRST_SLEEP }
    }

    /// It may return early.
    pub fn sleep(&self, longest: Duration) {
        self.endpoint.wait(self.flag(self.side), 1, longest);
    }

    /// Spares the peer a system call.
    pub fn call_off_sleep(&self) {
        self.flag(self.side).store(0, SeqCst);
    }

    /// On Windows only the peer can be woken, and this side's sleeper waits for its time to pass.
    #[cold]
    pub fn wake(&self, side: usize) {
        self.flag(side).store(0, SeqCst);
        self.endpoint.wake(self.flag(side));
    }

    /// Whether the peer has closed, or has a total other than `seen`.
    pub fn has_news(&self, seen: u64) -> bool {
        let peer = 1 - self.side;
        self.header().states[peer].load(SeqCst) == CLOSED
            || self.header().totals[peer].0.load(SeqCst) != seen
    }

    /// Whether the peer has joined, and is no longer there. It takes a system call.
    pub fn has_lost_peer(&self) -> bool {
        if self.header().states[1 - self.side].load(SeqCst) == VACANT
            || self.endpoint.peer_is_present()
        {
            self.missed.store(PRESENT, SeqCst);
            return false;
        }
        let now = self.joined.elapsed().as_millis() as u64;
        let absence = Duration::from_millis(now.saturating_sub(self.missed.fetch_min(now, SeqCst)));
        absence >= SUCCESSION || !self.endpoint.peer_has_heir()
    }
}
