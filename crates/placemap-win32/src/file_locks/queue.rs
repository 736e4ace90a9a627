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
use super::marks::{self, Lane, OLDEST, OVERFLOW, Wanted};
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

fn insists_after(waited: Duration) -> bool {
    let age = age_after(waited);
    let age_began = Duration::from_millis(4_u64.pow(age) / 4);
    age != 0 && waited - age_began < insistence(age)
}

/// A waiter's marks. They have a description of their own, which other threads of the handle see too.
struct Place<'a> {
    holder: &'a Holder,
    description: Option<Descriptor>,
    lane: Option<Wanted>,
    insists: bool,
}

impl Place<'_> {
    /// Shows one that has waited for so long. Within the first millisecond that is nothing.
    fn show(&mut self, lock: &Lock, waited: Duration) -> Result<()> {
        let (age, kind) = (age_after(waited), self.holder.to_others(lock.kind));
        if age == 0 && self.lane.is_none() {
            return Ok(());
        }
        let own = self.description.take().map_or_else(|| self.holder.take_spare(), Ok)?;
        let fd = self.description.insert(own).get()?;
        if age == 0 {
            (self.lane, self.insists) = (None, false);
            return byte_lock::set(fd, None, &(0..byte_lock::END)).map(drop);
        }
        // It looks again after a move, since another waiter may have made the same one.
        for _ in 0..2 {
            let in_layer = |layer| Wanted { age, kind, layer };
            let present = self.lane.filter(|lane| lane.age == age && lane.layer < OVERFLOW);
            let mut choices = present.into_iter().chain((0..OVERFLOW).map(in_layer));
            let free = choices.find(|lane| lane.has_room(fd, &lock.bytes));
            // Those who find none change at random between two, so that each is seen at times.
            let lane = free.unwrap_or(in_layer(OVERFLOW + waited.subsec_micros() % 2));
            if self.lane == Some(lane) {
                break;
            }
            let (mark, all) = (Lane::Wanted(lane).picture(&lock.bytes), Wanted::above(0));
            // Another program's lock may be in the way for now.
            if !byte_lock::set(fd, Some(Kind::Shared), &mark)? {
                break;
            }
            self.lane = Some(lane);
            byte_lock::set(fd, None, &(all.start..mark.start))?;
            byte_lock::set(fd, None, &(mark.end..all.end))?;
        }
        let (insists, mark) = (insists_after(waited), Lane::Insists.picture(&lock.bytes));
        if insists != self.insists && byte_lock::set(fd, insists.then_some(Kind::Shared), &mark)? {
            self.insists = insists;
        }
        Ok(())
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
        if !self.holder.sees_marks()? {
            return Ok(Turn::Take);
        }
        let older = Wanted::above(self.waited.map_or(0, age_after));
        Ok(self.turn_in_lanes(self.holder.fd()?, older))
    }

    /// Beside all waiters in those lanes. The kernel names one lock at a time.
    fn turn_in_lanes(&self, fd: BorrowedFd, lanes: Range<u64>) -> Turn {
        let Some((lane, sides)) = Wanted::in_use(fd, lanes) else { return Turn::Take };
        let clashes = lane.kind.max(self.holder.to_others(self.lock.kind)) == Kind::Exclusive;
        let mut turn =
            if clashes { self.turn_among(fd, lane, self.lock.bytes.clone()) } else { Turn::Take };
        for side in sides {
            if turn != Turn::Yield {
                turn = turn.max(self.turn_in_lanes(fd, side));
            }
        }
        turn
    }

    /// Beside all waiters in that lane for some of `bytes`.
    fn turn_among(&self, fd: BorrowedFd, lane: Wanted, bytes: Range<u64>) -> Turn {
        let Some(wanted) = Lane::Wanted(lane).find(fd, &bytes) else { return Turn::Take };
        let mut turn = self.turn_beside(fd, lane.kind, lane.age, &wanted);
        for side in [bytes.start..wanted.start, wanted.end..bytes.end] {
            if turn != Turn::Yield {
                turn = turn.max(self.turn_among(fd, lane, side));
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
    let mut place = Place { holder, description: None, lane: None, insists: false };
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
        // If that fails, it waits all the same.
        _ = place.show(lock, if is_idle { Duration::ZERO } else { waited });
        // The kernel's own wait would see neither the marks nor the locks of this handle.
        std::thread::sleep((waited / 8).clamp(SHORTEST_NAP, LONGEST_NAP));
    }
}
