//! The position of an open file.
//!
//! A transfer at an offset moves it, which on Linux takes one more system call. So for a file that
//! gets only such transfers, the position is kept here, and the kernel's rests at the
//! [anchor](byte_lock::anchor). That also lets the look for locks check the descriptor.

use crate::abi::{error::os_error, signals};
use crate::file_locks::byte_lock;
use placemap::Result;
use rustix::fs::SeekFrom;
use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

/// The other bits are the position.
const HERE: u64 = 1 << 63;
/// A thread that has blocked its signals is moving it to or from the kernel.
const MOVING: u64 = 1 << 62;
/// Somebody else may use the description, so the kernel has the position for good.
const EXPOSED: u64 = 1 << 61;
/// So many transfers in a row must have had an offset.
const STREAK: u32 = 16;

#[derive(Default)]
pub struct Position {
    /// Without [`HERE`] and [`MOVING`], its low bits count the calls that use the kernel's position.
    state: AtomicU64,
    streak: AtomicU32,
}

impl Position {
    /// For a description that the library has not opened.
    pub fn exposed() -> Self {
        Self { state: EXPOSED.into(), streak: 0.into() }
    }

    pub fn is_anchored(&self) -> bool {
        self.state.load(SeqCst) & HERE != 0
    }

    /// Replaces the state `from` by what `step` gives. Tells whether the state was still that.
    fn change(&self, from: u64, step: impl FnOnce() -> u64) -> bool {
        let _blocked = signals::Blocked::new();
        let is_mine = self.state.compare_exchange(from, MOVING, SeqCst, SeqCst).is_ok();
        if is_mine {
            self.state.store(step(), SeqCst);
        }
        is_mine
    }

    /// Brings it to the kernel, and changes the state so that it stays there.
    fn hold_in_kernel(&self, fd: Result<BorrowedFd>, hold: impl Fn(u64) -> u64) {
        let step = |state| (state & (HERE | MOVING) == 0).then(|| hold(state));
        while let Err(state) = self.state.fetch_update(SeqCst, SeqCst, step) {
            let hand_over = || {
                // It fails only if the program has closed the descriptor.
                _ = fd.map(|fd| rustix::fs::seek(fd, SeekFrom::Start(state - HERE)));
                hold(0)
            };
            if state != MOVING && self.change(state, hand_over) {
                return;
            }
            std::thread::yield_now();
        }
    }

    fn while_in_kernel<T>(&self, fd: BorrowedFd, act: impl FnOnce() -> T) -> T {
        self.hold_in_kernel(Ok(fd), |state| state + 1);
        let result = act();
        self.state.fetch_sub(1, SeqCst);
        result
    }

    /// For calls that use the kernel's position.
    pub fn in_kernel<T>(&self, fd: BorrowedFd, act: impl FnOnce() -> T) -> T {
        self.streak.store(0, Relaxed);
        self.while_in_kernel(fd, act)
    }

    /// It comes before another process, or the program itself, gets the description.
    pub fn expose<'a>(&self, fd: impl FnOnce() -> Result<BorrowedFd<'a>>) {
        let step = |state| (state & (HERE | MOVING) == 0).then_some(state | EXPOSED);
        if self.state.fetch_update(SeqCst, SeqCst, step).is_err() {
            self.hold_in_kernel(fd(), |state| state | EXPOSED);
        }
    }

    /// It follows a transfer at an offset.
    pub fn move_to(&self, fd: BorrowedFd, position: u64) -> Result<()> {
        let is_near = position <= byte_lock::NEAR;
        let step = |state| (state & HERE != 0 && is_near).then_some(HERE | position);
        let Err(state) = self.state.fetch_update(SeqCst, SeqCst, step) else { return Ok(()) };
        let seek = || rustix::fs::seek(fd, SeekFrom::Start(position)).map(drop).map_err(os_error);
        self.while_in_kernel(fd, seek)?;
        if !is_near {
            self.streak.store(0, Relaxed);
        } else if state == 0 && self.streak.fetch_add(1, Relaxed) >= STREAK {
            self.streak.store(0, Relaxed);
            // If another call has come between, this is tried again later.
            self.change(0, || match rustix::fs::tell(fd) {
                Ok(now) if now <= byte_lock::NEAR && byte_lock::anchor(fd) => HERE | now,
                // Some file systems do not reach the anchor.
                _ => EXPOSED,
            });
        }
        Ok(())
    }
}
