//! Waiting without blocking. A peer only ever wakes a futex, which no event loop can poll, so an
//! end that has had to wait gets a thread to do that for it.

use super::link::Link;
use crate::{Result, raw};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::Duration;

/// How often the thread checks that the peer is alive.
const PULSE: Duration = Duration::from_millis(400);

/// Each has a place of its own, so neither takes the other's wake away.
#[derive(Clone, Copy)]
pub(super) enum Listener {
    Task,
    #[cfg(target_os = "linux")]
    Descriptor,
}

/// While anybody listens, the thread is its side's one sleeper. Only the thread ends that, so it is
/// never asleep on the link when nobody does.
#[derive(Debug, Default)]
struct Errand {
    /// By [`Listener`].
    wakers: [Option<Waker>; 2],
    /// The peer's total, as the earliest of them saw it.
    seen: u64,
    is_over: bool,
}

impl Errand {
    fn is_open(&self) -> bool {
        self.wakers.iter().any(Option::is_some)
    }
}

#[derive(Debug)]
pub(super) struct Watcher {
    link: Arc<Link>,
    errand: Mutex<Errand>,
    /// The errand has been opened, or has ended.
    changed: Condvar,
}

impl Watcher {
    pub fn start(link: Arc<Link>, peer_may_die: bool) -> Result<Arc<Self>> {
        let watcher = Arc::new(Self { link, errand: Mutex::default(), changed: Condvar::new() });
        let own = watcher.clone();
        let thread = std::thread::Builder::new().name("placemap-ring".into());
        thread.spawn(move || own.run(peer_may_die)).map(|_| watcher).map_err(raw::from_io)
    }

    fn errand(&self) -> MutexGuard<'_, Errand> {
        self.errand.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Has `waker` woken once the peer has gone, or its total is not `seen`.
    pub fn ask(&self, listener: Listener, seen: u64, waker: Waker) {
        let mut errand = self.errand();
        if !errand.is_open() {
            errand.seen = seen;
            self.changed.notify_all();
        }
        let earlier = errand.wakers[listener as usize].replace(waker);
        // Dropping a waker runs the executor's code, which may come back here.
        drop(errand);
        drop(earlier);
    }

    pub fn is_asleep_for_others(&self) -> bool {
        self.errand().is_open()
    }

    /// Waits until the thread has found news.
    pub fn await_news(&self, longest: Duration) {
        drop(self.changed.wait_timeout_while(self.errand(), longest, |errand| errand.is_open()));
    }

    /// Wakes those who listen, and ends the thread.
    pub fn stop(&self) {
        let mut errand = self.errand();
        errand.is_over = true;
        if errand.is_open() {
            self.link.wake(self.link.side);
        }
        self.wake_listeners(errand);
    }

    fn wake_listeners(&self, mut errand: MutexGuard<'_, Errand>) {
        let wakers = std::mem::take(&mut errand.wakers);
        self.changed.notify_all();
        drop(errand);
        wakers.into_iter().flatten().for_each(Waker::wake);
    }

    fn run(&self, peer_may_die: bool) {
        let mut has_slept = false;
        loop {
            let is_idle = |errand: &mut Errand| !errand.is_open() && !errand.is_over;
            let errand = self.changed.wait_while(self.errand(), is_idle);
            let errand = errand.unwrap_or_else(PoisonError::into_inner);
            if errand.is_over {
                return;
            }
            let longest = self.link.announce_sleep().min(PULSE);
            let is_news = self.link.has_news(errand.seen)
                || peer_may_die && has_slept && self.link.has_lost_peer();
            has_slept = !is_news;
            if is_news {
                self.link.call_off_sleep();
                self.wake_listeners(errand);
            } else {
                drop(errand);
                self.link.sleep(longest);
            }
        }
    }
}
