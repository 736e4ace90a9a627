//! Waiting without blocking. A peer only ever wakes a futex, which no event loop can poll, so an
//! end that has had to wait gets a thread to do that for it.

use super::layout::{CLOSED, Mirror, VACANT};
use crate::Result;
use crate::raw::{self, Endpoint};
use std::sync::atomic::{Ordering::SeqCst, fence};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::Duration;

/// How often the thread checks that the peer is alive.
const PULSE: Duration = Duration::from_millis(400);

#[derive(Debug, Default)]
struct Errand {
    /// The peer's total as last seen, and whom to wake once that changes.
    wanted: Option<(u64, Waker)>,
    is_over: bool,
}

#[derive(Debug)]
pub(super) struct Link {
    pub mirror: Mirror,
    pub endpoint: Endpoint,
}

#[derive(Debug)]
pub(super) struct Watcher {
    errand: Mutex<Errand>,
    changed: Condvar,
}

impl Watcher {
    pub fn start(link: Arc<Link>, side: usize, shared: bool) -> Result<Arc<Self>> {
        let watcher = Arc::new(Self { errand: Mutex::default(), changed: Condvar::new() });
        let own = watcher.clone();
        let thread = std::thread::Builder::new().name("placemap-ring".into());
        thread.spawn(move || own.run(&link, side, shared)).map(|_| watcher).map_err(raw::from_io)
    }

    fn errand(&self) -> MutexGuard<'_, Errand> {
        self.errand.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn ask(&self, seen: u64, waker: &Waker) {
        if self.errand().wanted.replace((seen, waker.clone())).is_none() {
            self.changed.notify_one();
        }
    }

    /// Tells whether the thread may be asleep on the end's word.
    pub fn call_off(&self, for_good: bool) -> bool {
        let mut errand = self.errand();
        errand.is_over |= for_good;
        if for_good {
            self.changed.notify_one();
        }
        errand.wanted.take().is_some()
    }

    fn run(&self, link: &Link, side: usize, shared: bool) {
        let (header, peer) = (link.mirror.header(), 1 - side);
        let mut has_slept = false;
        loop {
            let idle = self
                .changed
                .wait_while(self.errand(), |errand| errand.wanted.is_none() && !errand.is_over);
            let mut errand = idle.unwrap_or_else(PoisonError::into_inner);
            let Some((seen, _)) = errand.wanted else { return };
            let announced = header.sleeping[side].swap(1, SeqCst) == 1;
            fence(SeqCst);
            let state = header.states[peer].load(SeqCst);
            let is_dead =
                || shared && has_slept && state != VACANT && !link.endpoint.peer_is_present();
            let is_news =
                header.totals[peer].0.load(SeqCst) != seen || state == CLOSED || is_dead();
            let wanted = errand
                .wanted
                .take_if(|_| is_news)
                .inspect(|_| header.sleeping[side].store(0, SeqCst));
            drop(errand);
            has_slept = wanted.is_none();
            match wanted {
                Some((_, waker)) => waker.wake(),
                None => link.endpoint.wait(
                    &header.sleeping[side],
                    1,
                    if announced { PULSE } else { super::end::FIRST_SLEEP },
                ),
            }
        }
    }
}
