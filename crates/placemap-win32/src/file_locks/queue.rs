//! Waiting for a range, so that nobody starves.
//!
//! On Windows an unlock gives the range to a waiter. Linux gives it to whoever asks first. So a
//! waiter marks its range and its age, and those who are younger leave the range to it.
//!
//! They also stay behind a waiter that cannot have its range yet, so that a stream of locks ends.
//! That is never for ever, since the program may need their locks to let that waiter in. They
//! overtake it after [`COURTESY`], or at once if an unlock has left the range to them, unless it
//! insists. It does so at the start of each age, and for longer each time. So in the end that
//! outlasts the locks, while ever fewer calls meet it.

use super::borrowed;
use super::byte_lock::{self, Kind};
use super::holder::{Holder, Lock, overlap};
use super::marks::{self, Lane};
use super::wishes::{OLDEST, Slot, Wish};
use crate::abi::error::require;
use placemap::{Result, os::Descriptor};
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
    slot: Option<Slot>,
}

impl Place<'_> {
    /// Shows one that has waited for so long. Within the first millisecond that is nothing.
    fn show(&mut self, lock: &Lock, waited: Duration) -> Result<()> {
        let (age, kind) = (age_after(waited), self.holder.to_others(lock.kind));
        if age == 0 {
            return Ok(());
        }
        let own = self.description.take().map_or_else(|| self.holder.take_spare(), Ok)?;
        let fd = self.description.insert(own).get()?;
        // Another program's lock may be in the way for now.
        if self.slot.is_none()
            && !byte_lock::set(fd, Some(Kind::Shared), &Lane::Wanted.picture(&lock.bytes))?
        {
            return Ok(());
        }
        let wish = Wish { bytes: lock.bytes.clone(), kind, age, insists: insists_after(waited) };
        self.slot = wish.show(fd, self.slot)?;
        Ok(())
    }

    fn hide(&mut self) {
        self.slot = None;
        // Otherwise the marks go with the description.
        if let Some(own) = self.description.take()
            && own.get().and_then(|fd| byte_lock::set(fd, None, &(0..byte_lock::END))).is_ok()
        {
            self.holder.keep_spare(own);
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.hide();
    }
}

/// What a call does about those who have waited for longer.
#[derive(Clone, Copy, PartialEq)]
enum Turn {
    Take,
    /// The waiter cannot have its lock yet.
    StayBehind,
    /// To a waiter that can, or to a lock.
    Yield,
}

/// One try for a lock.
struct Attempt<'a> {
    holder: &'a Holder,
    lock: &'a Lock,
    /// For a call that may wait.
    waited: Option<Duration>,
    /// Later calls leave the range to it.
    is_shown: bool,
}

impl Attempt<'_> {
    fn turn(&self) -> Result<Turn> {
        if !self.holder.sees_marks()? {
            return Ok(Turn::Take);
        }
        let (fd, bytes) = (self.holder.fd()?, &self.lock.bytes);
        if !Lane::Wanted.has_mark(fd, bytes) {
            return Ok(Turn::Take);
        }
        // So a crowd does not read each other's wishes at each try.
        if marks::in_the_way(fd, self.kind(), bytes).is_some() {
            return Ok(Turn::Yield);
        }
        let mut stays_behind = false;
        let yields = Wish::any_above(fd, self.waited.map_or(0, age_after), |wish| {
            let turn = self.turn_beside(fd, &wish);
            stays_behind |= turn == Turn::StayBehind;
            turn == Turn::Yield
        });
        Ok(match (yields, stays_behind) {
            (true, _) => Turn::Yield,
            (false, true) => Turn::StayBehind,
            (false, false) => Turn::Take,
        })
    }

    fn kind(&self) -> Kind {
        self.holder.to_others(self.lock.kind)
    }

    fn turn_beside(&self, fd: BorrowedFd, wish: &Wish) -> Turn {
        if wish.kind.max(self.kind()) == Kind::Shared || !overlap(&wish.bytes, &self.lock.bytes) {
            return Turn::Take;
        }
        let handle_is_in_the_way = self.holder.excludes(wish.kind, &wish.bytes);
        if !handle_is_in_the_way && marks::in_the_way(fd, wish.kind, &wish.bytes).is_none() {
            return Turn::Yield;
        }
        let Some(waited) = self.waited else { return Turn::Take };
        // A waiter that is stopped does not take its mark back.
        let insists = wish.insists && waited < COURTESY + insistence(wish.age);
        let is_courteous = waited < COURTESY && !handle_is_in_the_way && !self.is_shown;
        if is_courteous || insists { Turn::StayBehind } else { Turn::Take }
    }
}

pub fn lock(holder: &Holder, lock: &Lock, waits: bool) -> Result<()> {
    let start = Instant::now();
    let mut place = Place { holder, description: None, slot: None };
    loop {
        let waited = start.elapsed();
        let is_shown = place.slot.is_some();
        let attempt = Attempt { holder, lock, waited: waits.then_some(waited), is_shown };
        let turn = attempt.turn()?;
        if turn == Turn::Take && holder.try_lock(lock)? {
            return Ok(());
        }
        if borrowed::forget_closed() {
            continue;
        }
        require(waits, ERROR_LOCK_VIOLATION)?;
        // Nobody should yield to one that does not take a free range.
        if turn == Turn::StayBehind && !holder.excludes(attempt.kind(), &lock.bytes) {
            place.hide();
        } else {
            // If that fails, it waits all the same.
            _ = place.show(lock, waited);
        }
        // The kernel's own wait would see neither the marks nor the locks of this handle.
        std::thread::sleep((waited / 8).clamp(SHORTEST_NAP, LONGEST_NAP));
    }
}
