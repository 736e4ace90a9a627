//! What the two ends share: joining, waiting, waking and closing.

use super::layout::{CLOSED, JOINED, Mirror, VACANT};
use super::{Ring, cursor::Cursor};
use crate::{Error, ErrorKind, Result, Section, raw::Endpoint};
use std::sync::atomic::{Ordering, fence};
use std::time::{Duration, Instant};

/// How long a side spins before it sleeps.
const SPIN: Duration = Duration::from_micros(100);
/// A hand-over has no fence, so it can miss a peer that is just falling asleep. The first sleep is
/// this short; by its end the peer's flag is visible to every later hand-over.
const FIRST_SLEEP: Duration = Duration::from_millis(1);
/// How often a waiting side checks that its peer is alive.
const PULSE: Duration = Duration::from_millis(100);
/// A look that gains fewer bytes than this is not worth what it costs the peer.
const BATCH: usize = 3 << 10;

/// Each look takes the peer's cache line away, so the peer is left alone in between.
fn hold_back() {
    (0..32).for_each(|_| std::hint::spin_loop());
}

#[derive(Debug)]
pub(super) struct End {
    pub cursor: Cursor,
    pub timeout: Option<Duration>,
    buffer: usize,
    mirror: Mirror,
    endpoint: Endpoint,
    /// 0 for the producer, 1 for the consumer.
    side: usize,
    /// The last look found enough at once, but little. Left alone, the two sides would stay in
    /// step, and pass a cache line for every message.
    is_close_behind: bool,
    /// When the peer was last seen alive; `None` if it lives and dies with this process.
    pulse: Option<Instant>,
    /// Keeps the name alive.
    _section: Section,
}

impl End {
    pub fn join(ring: &Ring, is_consumer: bool, shared: bool) -> Result<Self> {
        let (mirror, side) = (Mirror::map(&ring.section)?, usize::from(is_consumer));
        let header = mirror.header();
        let endpoint =
            Endpoint::join(&ring.section, header.key.load(Ordering::Relaxed), is_consumer)?;
        let section = ring.section.try_clone()?;
        if header.states[side]
            .compare_exchange(VACANT, JOINED, Ordering::SeqCst, Ordering::SeqCst)
            .is_err()
        {
            return Err(Error::new(ErrorKind::Busy, "that end of the ring has been taken"));
        }
        Ok(Self {
            cursor: Cursor::new(mirror.capacity(), is_consumer),
            timeout: None,
            buffer: mirror.buffer().expose_provenance(),
            mirror,
            endpoint,
            side,
            is_close_behind: false,
            pulse: shared.then(Instant::now),
            _section: section,
        })
    }

    /// The bytes that this side holds. They lie within the two mappings.
    #[inline]
    pub fn held(&self) -> *mut [u8] {
        let start = std::ptr::with_exposed_provenance_mut(self.buffer + self.cursor.offset);
        std::ptr::slice_from_raw_parts_mut(start, self.cursor.held)
    }

    #[inline]
    pub fn hand_over(&mut self, side: usize, len: usize) {
        let header = self.mirror.header();
        self.cursor.advance(len, &header.totals[side].0);
        if header.sleeping[1 - side].load(Ordering::Relaxed) != 0 {
            self.wake_peer();
        }
    }

    #[cold]
    fn wake_peer(&self) {
        let sleeping = &self.mirror.header().sleeping[1 - self.side];
        sleeping.store(0, Ordering::SeqCst);
        self.endpoint.wake(sleeping);
    }

    #[inline]
    pub fn has_closed(&self, side: usize) -> bool {
        self.mirror.header().states[side].load(Ordering::Acquire) == CLOSED
    }

    /// Tells whether there is no need to wait: `len` bytes are held, or no more will ever come.
    #[inline]
    fn poll(&mut self, len: usize) -> Result<bool> {
        let peer = 1 - self.side;
        // Read first, so that what the peer handed over before it closed is seen.
        let closed = self.has_closed(peer);
        self.cursor.refresh(&self.mirror.header().totals[peer].0)?;
        Ok(closed || self.cursor.held >= len)
    }

    fn check_pulse(&mut self, len: usize) -> Result<()> {
        if self.pulse.is_none_or(|last| last.elapsed() < PULSE) {
            return Ok(());
        }
        let joined = self.mirror.header().states[1 - self.side].load(Ordering::SeqCst) != VACANT;
        if joined && !self.endpoint.peer_is_present() {
            return if self.poll(len)? { Ok(()) } else { Err(ErrorKind::PeerDied.into()) };
        }
        self.pulse = Some(Instant::now());
        Ok(())
    }

    /// Returns once `len` bytes are held or the peer has closed, or fails.
    pub fn obtain(&mut self, len: usize, block: bool) -> Result<()> {
        if len > self.cursor.capacity {
            return Err(Error::invalid("that is more than the ring's capacity").with_value(len));
        }
        if block && self.is_close_behind {
            hold_back();
        }
        let before = self.cursor.held;
        let is_ready = self.poll(len)?;
        self.is_close_behind =
            is_ready && self.cursor.held - before < BATCH.min(self.cursor.capacity / 8);
        if is_ready {
            return Ok(());
        }
        if !block {
            return self.check_pulse(len).and(Err(ErrorKind::WouldBlock.into()));
        }
        let result = self.wait(len);
        let sleeping = &self.mirror.header().sleeping[self.side];
        if sleeping.load(Ordering::Relaxed) != 0 {
            sleeping.store(0, Ordering::Relaxed);
        }
        result
    }

    fn wait(&mut self, len: usize) -> Result<()> {
        let start = Instant::now();
        let limit = self.timeout.unwrap_or(Duration::MAX);
        while start.elapsed() < SPIN.min(limit) {
            hold_back();
            if self.poll(len)? {
                return Ok(());
            }
        }
        loop {
            let announced = self.mirror.header().sleeping[self.side].swap(1, Ordering::SeqCst) == 1;
            fence(Ordering::SeqCst);
            self.check_pulse(len)?;
            if self.poll(len)? {
                return Ok(());
            }
            let left = limit.checked_sub(start.elapsed()).ok_or(ErrorKind::TimedOut)?;
            let nap = if announced { PULSE } else { FIRST_SLEEP };
            self.endpoint.wait(&self.mirror.header().sleeping[self.side], 1, nap.min(left));
        }
    }
}

impl Drop for End {
    fn drop(&mut self) {
        self.mirror.header().states[self.side].store(CLOSED, Ordering::SeqCst);
        self.wake_peer();
    }
}
