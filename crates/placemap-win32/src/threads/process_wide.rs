//! A setting that Windows keeps for a process, and Linux only for each thread.
//!
//! The process's value is its first thread's, which is what `taskset` and `renice` change. But
//! while that thread has a value that the program gave to it alone, the process keeps the one from
//! before. Nothing here allocates or waits.

use placemap::Result;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// No thread's value is all zeros.
pub struct ProcessWide<const WORDS: usize> {
    of_thread: fn(u32) -> Result<[usize; WORDS]>,
    /// The process's value at the last change to the first thread. It is set before `begun` rises.
    kept: [AtomicUsize; WORDS],
    /// What that change left the thread with. It is valid while `begun` equals `ended`.
    left: [AtomicUsize; WORDS],
    begun: AtomicUsize,
    ended: AtomicUsize,
}

fn load<const WORDS: usize>(words: &[AtomicUsize; WORDS]) -> [usize; WORDS] {
    words.each_ref().map(|word| word.load(SeqCst))
}

fn store<const WORDS: usize>(words: &[AtomicUsize; WORDS], values: [usize; WORDS]) {
    for (word, value) in words.iter().zip(values) {
        word.store(value, SeqCst);
    }
}

impl<const WORDS: usize> ProcessWide<WORDS> {
    pub const fn new(of_thread: fn(u32) -> Result<[usize; WORDS]>) -> Self {
        Self {
            of_thread,
            kept: [const { AtomicUsize::new(0) }; WORDS],
            left: [const { AtomicUsize::new(0) }; WORDS],
            begun: AtomicUsize::new(0),
            ended: AtomicUsize::new(0),
        }
    }

    pub fn get(&self) -> Result<[usize; WORDS]> {
        let ended = self.ended.load(SeqCst);
        let now = (self.of_thread)(std::process::id())?;
        let is_the_threads_own = now == load(&self.left) || self.begun.load(SeqCst) != ended;
        Ok(if is_the_threads_own { load(&self.kept) } else { now })
    }

    /// Runs `change`, which sets the value of the thread `id`, and leaves the process's as it is.
    pub fn change_thread(&self, id: u32, change: impl FnOnce() -> Result<()>) -> Result<()> {
        if id != std::process::id() {
            return change();
        }
        store(&self.kept, self.get()?);
        self.begun.fetch_add(1, SeqCst);
        // The kernel may grant less than was asked for, so it is asked what it did.
        let result = change().and_then(|()| (self.of_thread)(id));
        if let Ok(granted) = result {
            store(&self.left, granted);
        }
        self.ended.fetch_add(1, SeqCst);
        result.map(drop)
    }
}
