//! Waiting for other threads, so that a hang becomes a failure.

use std::os::unix::thread::JoinHandleExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// What makes no progress for this long is taken to hang.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Panics with `fault` if `is_done` stays false. It gives up before a supervisor would.
#[track_caller]
pub fn wait_until(fault: &str, mut is_done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_done() {
        assert!(start.elapsed() < PATIENCE * 2 / 3, "{fault}");
        thread::sleep(Duration::from_micros(50));
    }
}

/// Whether that thread, of any process, waits.
pub fn is_asleep(thread: i32) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{thread}/task/{thread}/stat"));
    stat.is_ok_and(|stat| stat.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with('S')))
}

/// A thread whose call may have to wait.
pub struct Worker<T> {
    handle: JoinHandle<T>,
    /// 0 until it runs.
    id: Arc<AtomicI32>,
}

impl<T: Send + 'static> Worker<T> {
    pub fn start(work: impl FnOnce() -> T + Send + 'static) -> Self {
        let id = Arc::new(AtomicI32::new(0));
        let own_id = id.clone();
        let handle = thread::spawn(move || {
            own_id.store(rustix::thread::gettid().as_raw_nonzero().get(), SeqCst);
            work()
        });
        Self { handle, id }
    }

    pub fn is_finished(&self) -> bool {
        self.handle.is_finished()
    }

    pub fn is_asleep(&self) -> bool {
        is_asleep(self.id.load(SeqCst))
    }

    /// Lets it run until it ends or waits, and tells whether it has ended. A thread that spins
    /// shows no sign of waiting, so this gives up on one after a moment.
    pub fn let_run(&self) -> bool {
        let start = Instant::now();
        while !self.handle.is_finished() && !self.is_asleep() && start.elapsed().as_millis() < 50 {
            thread::yield_now();
        }
        self.handle.is_finished()
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: the thread has not been joined. If it has ended, the signal is of no use anyway.
        unsafe { libc::pthread_kill(self.handle.as_pthread_t() as _, signal) };
    }

    /// Like `join`, but panics with `fault` if it hangs.
    #[track_caller]
    pub fn join_or(self, fault: &str) -> T {
        wait_until(fault, || self.is_finished());
        self.join()
    }

    pub fn join(self) -> T {
        self.handle.join().unwrap()
    }
}
