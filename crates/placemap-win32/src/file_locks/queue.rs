//! Waiting for a range, so that nobody starves.
//!
//! On Windows an unlock gives the range to a waiter. Linux gives it to whoever asks first. So a
//! waiter marks its range and its age, and those who are younger leave the range to it.

use super::borrowed;
use super::byte_lock::{self, Kind};
use super::holder::{self, Holder, Lock};
use super::marks::{self, Lane, OLDEST};
use crate::abi::error::require;
use placemap::{Result, os::Descriptor};
use rustix::fs::OFlags;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};
use windows_sys::Win32::Foundation::ERROR_LOCK_VIOLATION;

/// For so long a waiter stays behind one that is kept out by others, so that a stream of shared
/// locks ends. It is not for ever, since the program may need the lock to let that one in.
const COURTESY: Duration = Duration::from_millis(50);
const SHORTEST_NAP: Duration = Duration::from_micros(50);
const LONGEST_NAP: Duration = Duration::from_millis(5);

/// 0 in the first millisecond, and one more each time that the wait has grown fourfold.
fn age_after(waited: Duration) -> u32 {
    waited.as_millis().checked_ilog(4).map_or(0, |steps| OLDEST.min(steps + 1))
}

/// A waiter's mark. It has a description of its own, which other threads of the handle see too.
struct Place(Descriptor);

impl Place {
    fn take(fd: BorrowedFd, lane: Lane, lock: &Lock) -> Option<Self> {
        let own = holder::reopen(fd, OFlags::RDONLY).ok()?;
        let is_set =
            byte_lock::set(own.get().ok()?, Some(Kind::Shared), &lane.picture(&lock.bytes));
        (is_set == Ok(true)).then(|| Self(own))
    }
}

/// A child that another thread is just starting shares the description, so closing is not enough.
impl Drop for Place {
    fn drop(&mut self) {
        // If this fails, the mark goes with the description.
        _ = self.0.get().and_then(|fd| byte_lock::set(fd, None, &(0..byte_lock::END)));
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
    let (mut age, mut _place) = (0, None);
    loop {
        let (fd, waited) = (holder.fd()?, start.elapsed());
        let is_courteous = waits && waited < COURTESY && holder.has_none();
        let yields = marks::are_present(fd)? && must_yield(holder, fd, lock, age, is_courteous);
        if !yields && holder.try_lock(fd, lock)? {
            return Ok(());
        }
        if borrowed::forget_closed() {
            continue;
        }
        require(waits, ERROR_LOCK_VIOLATION)?;
        if age_after(waited) > age {
            age = age_after(waited);
            // Without a mark it waits all the same.
            _place = Place::take(fd, Lane::Wanted { kind: holder.to_others(lock.kind), age }, lock);
        }
        // The kernel's own wait would see neither the marks nor the locks of this handle.
        std::thread::sleep((waited / 8).clamp(SHORTEST_NAP, LONGEST_NAP));
    }
}
