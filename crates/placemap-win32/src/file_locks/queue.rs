//! Waiting for a range, so that nobody starves.
//!
//! On Windows an unlock gives the range to a waiter. Linux gives it to whoever asks first. So a
//! waiter marks its range and its age, and those who are younger leave the range to it.

use super::borrowed;
use super::byte_lock::{self, Kind};
use super::holder::{Holder, Lock};
use super::marks::{self, Lane, OLDEST};
use crate::abi::error::require;
use placemap::{Result, os::Descriptor};
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};
use windows_sys::Win32::Foundation::ERROR_LOCK_VIOLATION;

/// For so long a waiter stays behind one that is kept out by others, so that a stream of shared
/// locks ends. It is not for ever, since the program may need the lock to let that one in.
const COURTESY: Duration = Duration::from_secs(1);
const SHORTEST_NAP: Duration = Duration::from_micros(50);
const LONGEST_NAP: Duration = Duration::from_millis(5);

/// 0 in the first millisecond, and one more each time that the wait has grown fourfold.
fn age_after(waited: Duration) -> u32 {
    waited.as_millis().checked_ilog(4).map_or(0, |steps| OLDEST.min(steps + 1))
}

/// A waiter's mark. It has a description of its own, which other threads of the handle see too.
struct Place<'a> {
    holder: &'a Holder,
    description: Option<Descriptor>,
}

impl Place<'_> {
    /// If that fails, it waits all the same.
    fn show(&mut self, lane: Lane, lock: &Lock) -> Result<()> {
        let own = self.description.take().map_or_else(|| self.holder.take_spare(), Ok)?;
        let (fd, mark) = (self.description.insert(own).get()?, lane.picture(&lock.bytes));
        byte_lock::set(fd, Some(Kind::Shared), &mark)?;
        // The marks of its earlier ages lie below.
        byte_lock::set(fd, None, &(0..mark.start)).map(drop)
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        if let Some(own) = self.description.take()
            && own.get().and_then(|fd| byte_lock::set(fd, None, &(0..byte_lock::END))).is_ok()
        {
            self.holder.keep_spare(own);
        }
    }
}

/// Whether a waiter above that age wants some of the bytes, and could have its lock now. One who
/// `is_courteous` does not ask whether it could.
fn must_yield(holder: &Holder, fd: BorrowedFd, lock: &Lock, age: u32, is_courteous: bool) -> bool {
    let kinds: &[Kind] = match holder.to_others(lock.kind) {
        Kind::Shared => &[Kind::Exclusive],
        Kind::Exclusive => &[Kind::Exclusive, Kind::Shared],
    };
    let comes_first = |kind, age| {
        Lane::Wanted { kind, age }.find(fd, &lock.bytes).is_some_and(|wanted| {
            is_courteous
                || !holder.excludes(kind, &wanted) && marks::in_the_way(fd, kind, &wanted).is_none()
        })
    };
    (age + 1..=OLDEST).any(|older| kinds.iter().any(|&kind| comes_first(kind, older)))
}

pub fn lock(holder: &Holder, lock: &Lock, waits: bool) -> Result<()> {
    let start = Instant::now();
    let (mut age, mut place) = (0, Place { holder, description: None });
    loop {
        let waited = start.elapsed();
        let is_courteous = || waits && waited < COURTESY && holder.has_none();
        let yields =
            holder.sees_marks()? && must_yield(holder, holder.fd()?, lock, age, is_courteous());
        if !yields && holder.try_lock(lock)? {
            return Ok(());
        }
        if borrowed::forget_closed() {
            continue;
        }
        require(waits, ERROR_LOCK_VIOLATION)?;
        if age_after(waited) > age {
            age = age_after(waited);
            _ = place.show(Lane::Wanted { kind: holder.to_others(lock.kind), age }, lock);
        }
        // The kernel's own wait would see neither the marks nor the locks of this handle.
        std::thread::sleep((waited / 8).clamp(SHORTEST_NAP, LONGEST_NAP));
    }
}
