//! What the two ends share: joining, waiting, waking and closing.

use super::layout::{CLOSED, Header, JOINED, Mirror, VACANT};
use super::watcher::{Listener, Watcher};
use super::{PRODUCER, cursor::Cursor, link::Link, turn::Turn};
use crate::{Error, ErrorKind, Result, Section, raw::Endpoint, raw::machine::generation};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};
use std::{sync::Arc, task::Waker};

/// How long a side spins before it sleeps.
const SPIN: Duration = Duration::from_micros(100);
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
    link: Arc<Link>,
    /// The address of the link's header.
    header: usize,
    /// With the generation of the process in which its thread runs.
    watcher: Option<(Arc<Watcher>, usize)>,
    #[cfg(target_os = "linux")]
    bell: Option<Arc<crate::raw::Bell>>,
    /// A task is asking, which looks again at once and brings its own waker.
    pub is_polled: bool,
    pub turn: Turn,
    /// The peer's total and the count of bytes as a poll last found them, and since when they have been so.
    stall: Option<((u64, usize), Instant)>,
    is_closed: bool,
    /// 0 for the producer, 1 for the consumer.
    side: usize,
    /// The last look found enough at once, but little. Left alone, the two sides would stay in
    /// step, and pass a cache line for every message.
    is_close_behind: bool,
    /// When the peer was last seen alive; `None` if it lives and dies with this process.
    pulse: Option<Instant>,
    /// That of the process that has the end. A forked child's copy does nothing until it is used.
    generation: usize,
    /// Keeps the name alive.
    _section: Section,
}

impl End {
    pub fn join(section: &Section, is_consumer: bool, shared: bool) -> Result<Self> {
        let (mirror, side) = (Mirror::map(section)?, usize::from(is_consumer));
        let header = mirror.header();
        let mut endpoint =
            Endpoint::join(section, header.key.load(Ordering::Relaxed), is_consumer)?;
        let section = section.try_clone()?;
        if header.states[side]
            .compare_exchange(VACANT, JOINED, Ordering::SeqCst, Ordering::SeqCst)
            .is_err()
        {
            return Err(Error::new(ErrorKind::Busy, "that end of the ring has been taken"));
        }
        if shared {
            endpoint.allow_heirs();
        }
        Ok(Self {
            cursor: Cursor::new(mirror.capacity(), is_consumer),
            timeout: None,
            buffer: mirror.buffer().expose_provenance(),
            header: std::ptr::from_ref(header).expose_provenance(),
            link: Arc::new(Link::new(mirror, endpoint, side)),
            watcher: None,
            #[cfg(target_os = "linux")]
            bell: None,
            is_polled: false,
            turn: Turn::default(),
            stall: None,
            is_closed: false,
            side,
            is_close_behind: false,
            pulse: shared.then(Instant::now),
            generation: generation(),
            _section: section,
        })
    }

    #[inline]
    fn header<'a>(&self) -> &'a Header {
        // SAFETY: the link keeps the header mapped, and no caller keeps the borrow beyond this end.
        unsafe { &*std::ptr::with_exposed_provenance(self.header) }
    }

    /// Has `waker` woken once the peer has done anything since the last look.
    pub fn watch(&mut self, listener: Listener, waker: Waker) -> Result<()> {
        if self.own_watcher().is_none() {
            let watcher = Watcher::start(self.link.clone(), self.pulse.is_some())?;
            self.watcher = Some((watcher, generation()));
        }
        if let Some(watcher) = self.own_watcher() {
            watcher.ask(listener, self.cursor.seen(), waker);
        }
        Ok(())
    }

    fn own_watcher(&self) -> Option<&Watcher> {
        self.watcher.as_ref().filter(|watcher| watcher.1 == generation()).map(|watcher| &*watcher.0)
    }

    #[cfg(target_os = "linux")]
    pub fn bell(&mut self) -> Result<&Arc<crate::raw::Bell>> {
        let bell = self.bell.take().map_or_else(crate::raw::Bell::new, Ok)?;
        Ok(self.bell.insert(bell))
    }

    #[cold]
    fn would_block(&mut self, len: usize) -> Result<()> {
        self.check_pulse(len)?;
        if self.is_polled {
            hold_back();
            return Err(ErrorKind::WouldBlock.into());
        }
        #[cfg(target_os = "linux")]
        if let Some(bell) = self.bell.clone() {
            bell.silence()?;
            self.watch(Listener::Descriptor, bell.into())?;
        }
        Err(ErrorKind::WouldBlock.into())
    }

    /// Ends the stream for the peer. Every later call fails.
    pub fn close(&mut self) {
        (self.is_closed, self.cursor.held) = (true, 0);
        self.own_watcher().into_iter().for_each(Watcher::stop);
        if !self.is_inherited() {
            self.header().states[self.side].store(CLOSED, Ordering::SeqCst);
            self.link.wake(1 - self.side);
        }
    }

    #[inline]
    fn is_inherited(&self) -> bool {
        self.generation != generation()
    }

    /// Makes sure that `len` bytes are held, unless the peer has closed. With 0 it takes all there are.
    #[inline]
    pub fn hold(&mut self, len: usize, block: bool) -> Result<()> {
        if self.is_inherited() {
            self.adopt()?;
        }
        if self.cursor.held <= len.wrapping_sub(1) { self.obtain(len, block) } else { Ok(()) }
    }

    /// A forked child takes over the end of a shared ring by using it.
    #[cold]
    fn adopt(&mut self) -> Result<()> {
        if self.pulse.is_none() {
            return Err(Error::new(
                ErrorKind::InvalidHandle,
                "the ring belongs to the process that made the pair, not to its forked child",
            ));
        }
        // Asking makes this process present in its own right.
        self.link.endpoint.peer_is_present();
        self.generation = generation();
        Ok(())
    }

    /// The bytes that this side holds. They lie within the two mappings.
    #[inline]
    pub fn held(&self) -> *mut [u8] {
        let start = std::ptr::with_exposed_provenance_mut(self.buffer + self.cursor.offset);
        std::ptr::slice_from_raw_parts_mut(start, self.cursor.held)
    }

    #[inline]
    pub fn hand_over(&mut self, side: usize, len: usize) {
        if self.is_inherited() && self.adopt().is_err() {
            return;
        }
        let header = self.header();
        self.cursor.advance(len, &header.totals[side].0);
        if header.sleeping[1 - side].load(Ordering::Relaxed) != 0 {
            self.link.wake(1 - self.side);
        }
    }

    #[inline]
    pub fn has_closed(&self, side: usize) -> bool {
        self.header().states[side].load(Ordering::Acquire) == CLOSED
    }

    /// Tells whether there is no need to wait: `len` bytes are held, or no more will ever come.
    #[inline]
    fn poll(&mut self, len: usize) -> Result<bool> {
        let peer = 1 - self.side;
        // Read first, so that what the peer handed over before it closed is seen.
        let closed = self.has_closed(peer);
        self.cursor.refresh(&self.header().totals[peer].0)?;
        Ok(closed || self.cursor.held >= len)
    }

    fn check_pulse(&mut self, len: usize) -> Result<()> {
        if self.pulse.is_none_or(|last| last.elapsed() < PULSE) {
            return Ok(());
        }
        if self.link.has_lost_peer() {
            return if self.poll(len)? { Ok(()) } else { Err(ErrorKind::PeerDied.into()) };
        }
        self.pulse = Some(Instant::now());
        Ok(())
    }

    /// Fails if the consumer has died, and has left bytes unread.
    pub fn check_delivery(&mut self) -> Result<()> {
        if self.is_closed || self.is_inherited() {
            return Ok(());
        }
        match self.check_pulse(self.cursor.capacity) {
            // It may have forked to become a daemon.
            Err(error)
                if error.kind() == ErrorKind::PeerDied && self.link.endpoint.peer_has_heir() =>
            {
                Ok(())
            }
            other => other,
        }
    }

    /// A call that takes whatever there is must learn too that no more will come. Data that is left
    /// comes first, unless the consumer polls on and leaves it there.
    fn check_pulse_without_waiting(&mut self) -> Result<()> {
        if self.pulse.is_none() {
            return Ok(());
        }
        let place = (self.cursor.seen(), self.cursor.held);
        let since =
            self.stall.filter(|stall| stall.0 == place).map_or_else(Instant::now, |it| it.1);
        self.stall = Some((place, since));
        let wants_more = self.side == PRODUCER || since.elapsed() > 5 * PULSE;
        self.check_pulse(if wants_more { usize::MAX } else { 1 })
    }

    /// Returns once `len` bytes are held or the peer has closed, or fails.
    fn obtain(&mut self, len: usize, block: bool) -> Result<()> {
        if len > self.cursor.capacity {
            return Err(Error::invalid("that is more than the ring's capacity")
                .beyond(len as u64, self.cursor.capacity as u64));
        }
        if self.is_closed {
            return Err(Error::new(ErrorKind::Closed, "this end has been shut down"));
        }
        if (block || self.is_polled) && self.is_close_behind {
            hold_back();
        }
        let before = self.cursor.held;
        let is_ready = self.poll(len)?;
        self.is_close_behind =
            is_ready && self.cursor.held - before < BATCH.min(self.cursor.capacity / 8);
        if len == 0 {
            return self.check_pulse_without_waiting();
        }
        if is_ready {
            return Ok(());
        }
        if !block {
            return self.would_block(len);
        }
        self.wait(len)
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
        let deadline =
            || limit.checked_sub(start.elapsed()).ok_or(Error::from(ErrorKind::TimedOut));
        // The watcher stays asleep for those who listen, and this waits behind it.
        while self.own_watcher().is_some_and(Watcher::is_asleep_for_others) {
            if self.look(len)? {
                return Ok(());
            }
            let longest = deadline()?.min(PULSE);
            self.own_watcher().into_iter().for_each(|watcher| watcher.await_news(longest));
        }
        let mut sleep = || loop {
            let longest = self.link.announce_sleep().min(PULSE);
            if self.look(len)? {
                return Ok(());
            }
            self.link.sleep(longest.min(deadline()?));
        };
        let result = sleep();
        self.link.call_off_sleep();
        result
    }

    /// Like [`poll`](Self::poll), and fails if the peer has died.
    fn look(&mut self, len: usize) -> Result<bool> {
        self.check_pulse(len).and_then(|()| self.poll(len))
    }
}

impl Drop for End {
    fn drop(&mut self) {
        self.close();
    }
}
