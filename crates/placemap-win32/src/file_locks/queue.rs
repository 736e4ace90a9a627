//! Waiting for a range, so that nobody starves.
//!
//! On Windows an unlock gives the range to a waiter. Linux gives it to whoever asks first. So a
//! waiter marks its range and its age, and those who are younger leave the range to it.
//!
//! They also stay behind a waiter that cannot have its range yet, so that a stream of locks ends.
//! That is never for ever, since the program may need their locks to let that waiter in. They
//! overtake it after [`COURTESY`], unless it insists. It does so at the start of each age, and for
//! longer each time. So in the end that outlasts the locks, while ever fewer calls meet it.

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

/// For how long a waiter insists from the start of that age: the square root of its wait in seconds.
fn insistence(age: u32) -> Duration {
    age.checked_sub(7).map_or(Duration::ZERO, |doublings| Duration::from_secs(2 << doublings))
}

/// What a waiter shows.
#[derive(Clone, Copy, Default, PartialEq)]
struct Marks {
    /// With 0 it shows nothing.
    age: u32,
    insists: bool,
}

impl Marks {
    fn after(waited: Duration) -> Self {
        let age = age_after(waited);
        let age_began = Duration::from_millis(4_u64.pow(age) / 4);
        Self { age, insists: age != 0 && waited - age_began < insistence(age) }
    }
}

/// A waiter's marks. They have a description of their own, which other threads of the handle see too.
struct Place<'a> {
    holder: &'a Holder,
    description: Option<Descriptor>,
    shown: Marks,
}

impl Place<'_> {
    /// Of two marks on a byte the kernel names the older, so waiters take turns to show theirs anew.
    /// One whose range lies inside the other's need not: while it is blocked, so is that one.
    fn hides_another(&self, lock: &Lock) -> bool {
        let Marks { age: age @ 1.., insists: false } = self.shown else { return false };
        let Some(Ok(fd)) = self.description.as_ref().map(Descriptor::get) else { return false };
        let lane = Lane::Wanted { kind: self.holder.to_others(lock.kind), age };
        let Range { start, end } = lock.bytes;
        let lies_in =
            |other: &Range<u64>| other.start <= start && end <= other.end && *other != lock.bytes;
        end - start > 1 && lane.find(fd, &lock.bytes).is_some_and(|other| !lies_in(&other))
    }

    /// If that fails, it waits all the same.
    fn show(&mut self, marks: Marks, lock: &Lock) -> Result<()> {
        if std::mem::replace(&mut self.shown, marks) == marks {
            return Ok(());
        }
        let own = self.description.take().map_or_else(|| self.holder.take_spare(), Ok)?;
        let fd = self.description.insert(own).get()?;
        if marks.age == 0 {
            return byte_lock::set(fd, None, &(0..byte_lock::END)).map(drop);
        }
        let kind = self.holder.to_others(lock.kind);
        let wanted = Lane::Wanted { kind, age: marks.age }.picture(&lock.bytes);
        byte_lock::set(fd, Some(Kind::Shared), &wanted)?;
        // The marks of its earlier ages lie below.
        byte_lock::set(fd, None, &(0..wanted.start))?;
        let insistence = marks.insists.then_some(Kind::Shared);
        byte_lock::set(fd, insistence, &Lane::Insists.picture(&lock.bytes)).map(drop)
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
    /// The waiter cannot have its lock yet.
    StayBehind,
    Yield,
}

/// One try for a lock.
struct Attempt<'a> {
    holder: &'a Holder,
    lock: &'a Lock,
    /// For a call that may wait.
    waited: Option<Duration>,
}

impl Attempt<'_> {
    fn turn(&self) -> Result<Turn> {
        if !self.holder.sees_marks()? || !Lane::has_waiters(self.holder.fd()?) {
            return Ok(Turn::Take);
        }
        let kinds: &[Kind] = match self.holder.to_others(self.lock.kind) {
            Kind::Shared => &[Kind::Exclusive],
            Kind::Exclusive => &[Kind::Exclusive, Kind::Shared],
        };
        let (fd, mut turn) = (self.holder.fd()?, Turn::Take);
        for age in self.waited.map_or(0, age_after) + 1..=OLDEST {
            for &kind in kinds {
                turn = turn.max(self.turn_among(fd, kind, age, self.lock.bytes.clone()));
            }
        }
        Ok(turn)
    }

    /// Beside all waiters of that kind and age for some of `bytes`. The kernel names one at a time.
    fn turn_among(&self, fd: BorrowedFd, kind: Kind, age: u32, bytes: Range<u64>) -> Turn {
        let Some(wanted) = (Lane::Wanted { kind, age }).find(fd, &bytes) else { return Turn::Take };
        let mut turn = self.turn_beside(fd, kind, age, &wanted);
        for side in [bytes.start..wanted.start, wanted.end..bytes.end] {
            if turn != Turn::Yield {
                turn = turn.max(self.turn_among(fd, kind, age, side));
            }
        }
        turn
    }

    /// A waiter of that age wants such a lock.
    fn turn_beside(&self, fd: BorrowedFd, kind: Kind, age: u32, wanted: &Range<u64>) -> Turn {
        let handle_is_in_the_way = self.holder.excludes(kind, wanted);
        if !handle_is_in_the_way && marks::in_the_way(fd, kind, wanted).is_none() {
            return Turn::Yield;
        }
        let Some(waited) = self.waited else { return Turn::Take };
        // A waiter that is stopped does not take its mark back.
        let insists = || {
            waited < COURTESY + insistence(age)
                && Lane::Insists.find(fd, &self.lock.bytes).is_some()
        };
        if waited < COURTESY && !handle_is_in_the_way || insists() {
            Turn::StayBehind
        } else {
            Turn::Take
        }
    }

    fn is_free(&self) -> Result<bool> {
        let kind = self.holder.to_others(self.lock.kind);
        Ok(marks::in_the_way(self.holder.fd()?, kind, &self.lock.bytes).is_none()
            && !self.holder.excludes(kind, &self.lock.bytes))
    }
}

pub fn lock(holder: &Holder, lock: &Lock, waits: bool) -> Result<()> {
    let start = Instant::now();
    let mut place = Place { holder, description: None, shown: Marks::default() };
    loop {
        let waited = start.elapsed();
        let attempt = Attempt { holder, lock, waited: waits.then_some(waited) };
        let turn = attempt.turn()?;
        if turn == Turn::Take && holder.try_lock(lock)? {
            return Ok(());
        }
        if borrowed::forget_closed() {
            continue;
        }
        require(waits, ERROR_LOCK_VIOLATION)?;
        // Nobody should yield to one that does not take a free range.
        let is_idle = turn == Turn::StayBehind && attempt.is_free()?;
        // Only at times, since two that wake together would otherwise keep their order.
        if waited.subsec_micros().is_multiple_of(2) && place.hides_another(lock) {
            _ = place.show(Marks::default(), lock);
        }
        _ = place.show(if is_idle { Marks::default() } else { Marks::after(waited) }, lock);
        // The kernel's own wait would see neither the marks nor the locks of this handle.
        std::thread::sleep((waited / 8).clamp(SHORTEST_NAP, LONGEST_NAP));
    }
}
