//! What the protocol stands on. The model check puts its own in this module's place.

use crate::sys::linux::kernel::machine;
use crate::sys::linux::kernel::proc::{self, ShortPath};
use rustix::io::Errno;
use rustix::thread::futex::{self, Flags};
use std::{os::fd::AsFd, time::Duration};

pub use crate::sys::linux::kernel::{leaving::if_left, signals::Blocked};
pub use machine::uptime as now;
pub use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

/// How long public objects can hold up a wait at most, which then does without their locks.
pub fn grace() -> Duration {
    Duration::from_millis(400)
}

/// The words that signallers of this process decide waits for any by.
pub fn decisions() -> &'static [AtomicU8] {
    static DECISIONS: [AtomicU8; 8192] = [const { AtomicU8::new(0) }; 8192];
    &DECISIONS
}

/// Tells whether `is_done` came true within about the time that a sleep and a wake take.
pub fn spin_until(mut is_done: impl FnMut() -> bool) -> bool {
    const SPIN: Duration = Duration::from_micros(20);
    let end = now() + SPIN;
    while machine::has_several_processors() && now() < end {
        std::hint::spin_loop();
        if is_done() {
            return true;
        }
    }
    false
}

/// Sleeps while `word` holds `seen`. It may return early. Tells whether it was left undisturbed: with
/// no change of the word and no wake.
pub fn sleep(word: &AtomicU32, seen: u32, longest: Duration) -> bool {
    let ending = futex::wait(word, Flags::empty(), seen, longest.try_into().ok().as_ref());
    matches!(ending, Err(Errno::TIMEDOUT | Errno::INTR))
}

/// Like [`sleep`], until one of 1 to 64 words changes.
pub fn sleep_on_all<'a>(words: impl Iterator<Item = (&'a AtomicU32, u32)>, longest: Duration) {
    let (mut waits, mut count, mut last) = ([futex::Wait::new(); 64], 0, None);
    for ((word, seen), wait) in words.zip(&mut waits) {
        (wait.val, wait.flags) = (seen.into(), futex::WaitFlags::SIZE_U32);
        wait.uaddr = futex::WaitPtr::new(word.as_ptr().cast());
        (count, last) = (count + 1, Some((word, seen)));
    }
    let Some((word, seen)) = last else { return std::thread::sleep(longest) };
    if count == 1 {
        sleep(word, seen, longest);
        return;
    }
    let until = now().checked_add(longest).and_then(|at| at.try_into().ok());
    let (flags, clock) = (futex::WaitvFlags::empty(), futex::ClockId::Monotonic);
    // The call came with Linux 5.16.
    if let Err(Errno::NOSYS | Errno::PERM) =
        futex::waitv(&waits[..count], flags, until.as_ref(), clock)
    {
        sleep(word, seen, longest.min(Duration::from_millis(1)));
    }
}

/// Tells whether a thread was asleep there.
pub fn wake_all(word: &AtomicU32) -> bool {
    futex::wake(word, Flags::empty(), i32::MAX as u32).is_ok_and(|woken| woken != 0)
}

fn state_of(id: u32) -> Option<u8> {
    let status = proc::open(ShortPath::new(format_args!("/proc/{id}/status")).get()).ok()?;
    let state = |line: &[u8]| line.strip_prefix(b"State:\t")?.first().copied();
    proc::find_in_lines(status.as_fd(), state).ok()?
}

/// Whether the thread runs, or would if it had a processor or its pages.
pub fn is_runnable(id: u32) -> bool {
    matches!(state_of(id), Some(b'R' | b'D'))
}

/// Whether a thread that has not ended has that id.
pub fn exists(id: u32) -> bool {
    let is_taken = |id| rustix::process::test_kill_process(id) != Err(Errno::SRCH);
    rustix::process::Pid::from_raw(id as i32).is_some_and(is_taken) && state_of(id) != Some(b'Z')
}

/// Stands between a `SeqCst` store and `SeqCst` loads, which are in order as they are. Loom
/// understands that only of a fence.
pub fn after_announcing() {}
