//! Waiting for a range, so that nobody starves.
//!
//! On Windows an unlock gives the range to a waiter. Linux gives it to whoever asks first. So a
//! waiter marks its range and its age, and those who are younger leave the range to it.
//!
//! They also stay behind a waiter that cannot have its range yet, so that a stream of locks ends.
//! That is never for ever, since the program may need their locks to let that waiter in. They
//! overtake it after [`COURTESY`], unless an earlier overtaker is still in its way. Then they stay
//! until they have its age, which takes the longer the older it is. So in the end that time outlasts
//! any lock that ends.

use super::borrowed;
use super::byte_lock::{self, Kind};
use super::holder::{Holder, Lock};
use super::marks::{self, Lane, OLDEST};
use crate::abi::error::require;
use placemap::{Result, os::Descriptor};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};
use windows_sys::Win32::Foundation::ERROR_LOCK_VIOLATION;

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

/// What a call does about those who have waited for longer. The last of these that applies counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Turn {
    Take,
    Overtake,
    Yield,
}

/// One try for a lock.
struct Attempt<'a> {
    holder: &'a Holder,
    lock: &'a Lock,
    age: u32,
    /// For a call that may wait.
    waited: Option<Duration>,
}

impl Attempt<'_> {
    fn turn(&self) -> Result<Turn> {
        if !self.holder.sees_marks()? {
            return Ok(Turn::Take);
        }
        let kinds: &[Kind] = match self.holder.to_others(self.lock.kind) {
            Kind::Shared => &[Kind::Exclusive],
            Kind::Exclusive => &[Kind::Exclusive, Kind::Shared],
        };
        let (fd, mut turn) = (self.holder.fd()?, Turn::Take);
        for age in self.age + 1..=OLDEST {
            for &kind in kinds {
                if let Some(wanted) = (Lane::Wanted { kind, age }).find(fd, &self.lock.bytes) {
                    turn = turn.max(self.turn_beside(fd, kind, &wanted));
                }
            }
        }
        Ok(turn)
    }

    /// An older waiter wants such a lock.
    fn turn_beside(&self, fd: BorrowedFd, kind: Kind, wanted: &Range<u64>) -> Turn {
        let handle_is_in_the_way = self.holder.excludes(kind, wanted, |_| true);
        if !handle_is_in_the_way && marks::in_the_way(fd, kind, wanted).is_none() {
            return Turn::Yield;
        }
        // Such a lock may have to outlast this call, and the waiter gains nothing meanwhile.
        let goes_first = |held: &Lock| !held.has_overtaken || held.is_from_this_thread();
        let has_overtaker = || handle_is_in_the_way || Lane::Overtaker.find(fd, wanted).is_some();
        match self.waited {
            _ if self.holder.excludes(kind, wanted, goes_first) => Turn::Overtake,
            Some(waited) if waited < COURTESY || has_overtaker() => Turn::Yield,
            _ => Turn::Overtake,
        }
    }
}

pub fn lock(holder: &Holder, mut lock: Lock, waits: bool) -> Result<()> {
    let start = Instant::now();
    let (mut age, mut place) = (0, Place { holder, description: None });
    loop {
        let waited = start.elapsed();
        let turn = Attempt { holder, lock: &lock, age, waited: waits.then_some(waited) }.turn()?;
        lock.has_overtaken = turn == Turn::Overtake;
        if turn != Turn::Yield && holder.try_lock(&lock)? {
            return Ok(());
        }
        if borrowed::forget_closed() {
            continue;
        }
        require(waits, ERROR_LOCK_VIOLATION)?;
        if age_after(waited) > age {
            age = age_after(waited);
            _ = place.show(Lane::Wanted { kind: holder.to_others(lock.kind), age }, &lock);
        }
        // The kernel's own wait would see neither the marks nor the locks of this handle.
        std::thread::sleep((waited / 8).clamp(SHORTEST_NAP, LONGEST_NAP));
    }
}
