//! The steps on one object, under its lock.
//!
//! A signaller takes the object for each waiter in turn. It cannot do so alone for one that waits
//! for all of several objects, or for any of them in another process: it does not see the others. It
//! asks that waiter, and nothing else happens to the object until the answer. A waiter that is
//! stopped holds it up once, for [`PATIENCE`].
//!
//! A process may be killed between any two stores. So a waiter is woken before it gets anything,
//! and whoever takes the lock next goes on from the state that it finds.

use super::object::Object;
use super::obstacle::{Obstacle, PULSE, Rivals, unlock, wake_rivals};
use super::page::standing::{
    FREE, GRANTED, GRANTED_ABANDONED, LEFT, RETURNED, RETURNED_ABANDONED, WAITING,
};
use super::page::{Kind, Page, Slot, State, Thread, manner};
use super::sync::{self, AtomicU8, Blocked};
use crate::model::{Error, ErrorKind};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_millis(250);
/// For a waiter that lacks only a processor, or is busy in a signal handler.
const PATIENCE_UNDER_LOAD: Duration = Duration::from_secs(5);
/// The same at a public object, where it must be well below [`SIGNAL_PATIENCE`].
const PUBLIC_PATIENCE_UNDER_LOAD: Duration = Duration::from_secs(1);
/// How long a public object can hold up a signal, which then fails.
const SIGNAL_PATIENCE: Duration = Duration::from_secs(2);

/// Which object ends a wait for any. The first to set it decides, and may hold only one lock.
pub struct Decision(Option<u32>);

impl Decision {
    const VACANT: u8 = 0;
    const OPEN: u8 = u8::MAX;
    /// Without one, the waiter is asked, as by another process.
    pub const NONE: Self = Self(None);

    pub fn open(thread_id: u32) -> Self {
        let all = sync::decisions();
        let mut numbers = (0..all.len()).map(|step| (thread_id as usize + step) % all.len());
        let is_taken = |&number: &usize| {
            all[number].compare_exchange(Self::VACANT, Self::OPEN, Acquire, Relaxed).is_ok()
        };
        Self(numbers.find(is_taken).map(|number| number as u32))
    }

    pub fn is_open(&self) -> bool {
        self.0.is_some()
    }

    /// What a slot holds for it.
    pub fn number(&self) -> u32 {
        self.0.unwrap_or(u32::MAX)
    }

    fn word(number: u32) -> Option<&'static AtomicU8> {
        sync::decisions().get(number as usize)
    }

    fn make(word: &AtomicU8, index: u8) -> bool {
        word.compare_exchange(Self::OPEN, index.wrapping_add(1), AcqRel, Acquire).is_ok()
    }
}

impl Drop for Decision {
    fn drop(&mut self) {
        if let Some(word) = self.0.and_then(Self::word) {
            word.store(Self::VACANT, Release);
        }
    }
}

/// An object whose lock this thread has. No signal stops the thread, or calls in, meanwhile.
pub struct Locked<'a> {
    pub object: &'a Object,
    pub page: Page<'a>,
    pub me: Thread,
    /// How long one [`serve`](Self::serve) may go on at a public object.
    allowance: Duration,
    is_released: bool,
}

/// The locks of a wait, by the index of their objects.
pub struct Locks<'a, const N: usize>(pub [Option<Locked<'a>>; N]);

impl<'a, const N: usize> Locks<'a, N> {
    pub fn each(&self) -> impl Iterator<Item = (usize, &Locked<'a>)> {
        self.0.iter().enumerate().filter_map(|(index, locked)| Some((index, locked.as_ref()?)))
    }

    /// All go before any wake, since the woken thread may take this one's processor and need them all.
    pub fn release(&mut self) -> Rivals {
        self.0.iter_mut().rev().flatten().for_each(Locked::release);
        wake_rivals(self.0.iter_mut().filter_map(|locked| Some(locked.take()?.page)))
    }
}

impl<const N: usize> Drop for Locks<'_, N> {
    fn drop(&mut self) {
        self.release();
    }
}

/// Tells whether the waiter was asleep, and so is alive.
fn ring(slot: &Slot) -> bool {
    slot.bell.fetch_add(1, Release);
    sync::wake_all(&slot.bell)
}

fn milliseconds() -> u32 {
    sync::now().as_millis() as u32
}

impl<'a> Locked<'a> {
    /// The caller keeps signals blocked until it drops the result.
    pub fn try_new(object: &'a Object, blocked: &Blocked) -> Result<Self, Obstacle> {
        Self::try_among(1, object, blocked)
    }

    /// For one of `count` objects that a call locks, which share the time that it serves others.
    pub fn try_among(count: usize, object: &'a Object, _: &Blocked) -> Result<Self, Obstacle> {
        loop {
            let (page, me) = (object.page(), object.this_thread());
            let take_from =
                |other| page.header.holder.compare_exchange(other, me.0, SeqCst, SeqCst);
            if let Err(holder) = take_from(0)
                && (object.is_alive(Thread(holder), me) || take_from(holder).is_err())
            {
                return Err(Obstacle::Lock);
            }
            if !std::ptr::eq(page.header, object.page().header) {
                unlock(page);
                continue;
            }
            page.header
                .word
                .fetch_or(State { is_busy: true, ..State::default() }.to_word(), AcqRel);
            let locked =
                Self { object, page, me, allowance: PULSE / count as u32, is_released: false };
            locked.recover();
            return Ok(locked);
        }
    }

    /// A new call sees nothing of a signal that is not complete.
    pub fn if_settled(self) -> Result<Self, Obstacle> {
        // The call comes from a handler, if this thread is the one that must answer.
        if let Some(slot) = self.asked().and_then(|number| self.page.slots.get(number))
            && Thread(slot.waiter.load(Relaxed)) == self.me
        {
            slot.is_stalled.store(1, Release);
            self.serve();
        }
        if self.is_settled() { Ok(self) } else { Err(Obstacle::Question) }
    }

    pub fn is_settled(&self) -> bool {
        // Only at a public object does `serve` leave work undone.
        let has_work = || self.page.state().is_pulsing || self.next_in_turn().is_some();
        self.asked().is_none() && !(self.object.is_public() && has_work())
    }

    /// The waiter whose turn has come, while the object is there to be taken.
    fn next_in_turn(&self) -> Option<(usize, &'a Slot)> {
        let is_there = (self.page.state().value == 0) == (self.object.shape.kind == Kind::Mutex);
        let round = self.round();
        let due = self.waiting().filter(|(_, slot)| slot.round.load(Relaxed) != round);
        is_there.then(|| due.min_by_key(|(_, slot)| slot.ticket.load(Relaxed))).flatten()
    }

    pub fn asked(&self) -> Option<usize> {
        self.page.asked()
    }

    pub fn round(&self) -> u32 {
        self.page.header.round.load(Relaxed)
    }

    pub fn set_state(&self, state: State) {
        self.page.header.word.store(state.to_word(), Release);
    }

    /// Changes the state, and gives each waiter a turn.
    pub fn signal(&self, state: State) {
        self.page.header.round.store(self.round().wrapping_add(1), Release);
        self.set_state(state);
        self.serve();
    }

    fn recover(&self) {
        self.finish_grant();
        if self.object.is_public() {
            self.clear_up();
        }
        let state = self.page.state();
        let is_owned = self.object.shape.kind == Kind::Mutex && state.value != 0;
        if is_owned && !self.object.is_alive(Thread(state.value), self.me) {
            self.signal(State { value: 0, is_abandoned: true, ..state });
        }
        self.serve();
    }

    fn grant(&self, number: usize, taken: State) {
        let is_abandoned = self.page.state().is_abandoned;
        self.set_state(State { taken_for: Some(number), is_abandoned, ..taken });
        self.finish_grant();
        if self.object.shape.kind == Kind::Mutex {
            // A handler of the new owner's may wait for it too, and can take it now.
            for (_, slot) in self.waiting().filter(|(_, it)| it.waiter.load(Relaxed) == taken.value)
            {
                ring(slot);
            }
        }
    }

    fn finish_grant(&self) {
        let state = self.page.state();
        let Some(number) = state.taken_for else { return };
        let granted = if state.is_abandoned { GRANTED_ABANDONED } else { GRANTED };
        let has_left = self.page.slots.get(number).is_some_and(|slot| {
            slot.standing.compare_exchange(WAITING, granted, AcqRel, Acquire) == Err(LEFT)
        });
        let state = State { taken_for: None, ..state };
        self.set_state(match has_left {
            true => self.object.shape.untake(state),
            false => State { is_abandoned: false, ..state },
        });
    }

    fn waiting(&self) -> impl Iterator<Item = (usize, &'a Slot)> {
        let slots = self.page.used_slots().iter().enumerate();
        slots.filter(|(_, slot)| slot.standing.load(Relaxed) == WAITING)
    }

    fn is_alive(&self, slot: &Slot) -> bool {
        self.object.is_alive(Thread(slot.waiter.load(Relaxed)), self.me)
    }

    /// Ends a question that needs no answer any more, or will get none. Tells whether one is left.
    fn is_still_asking(&self) -> bool {
        let Some(number) = self.asked() else { return false };
        if let Some(slot) = self.page.slots.get(number)
            && slot.standing.load(Relaxed) == WAITING
            && slot.round.load(Relaxed) != self.round()
            && slot.is_stalled.load(Relaxed) == 0
            && self.is_alive(slot)
        {
            let waited = milliseconds().wrapping_sub(self.page.header.asked_at.load(Relaxed));
            let waited = Duration::from_millis(waited.into());
            let waiter = Thread(slot.waiter.load(Relaxed));
            let longest = if self.object.is_public() {
                PUBLIC_PATIENCE_UNDER_LOAD
            } else {
                PATIENCE_UNDER_LOAD
            };
            if waited < PATIENCE || waited < longest && sync::is_runnable(waiter.id()) {
                return true;
            }
            slot.is_stalled.store(1, Release);
        }
        self.page.header.asked.store(0, Release);
        sync::wake_all(&self.page.header.asked);
        false
    }

    /// Gives the waiters their turns, until one must be asked or the object is gone.
    pub fn serve(&self) {
        // Another user may keep rewriting the slots. Whoever has the lock next goes on.
        let deadline = self.object.is_public().then(|| sync::now() + self.allowance);
        while !self.is_still_asking() {
            let state = self.page.state();
            match self.next_in_turn() {
                Some((number, slot)) => self.give_turn(number, slot),
                None if state.is_pulsing => {
                    return self.set_state(State { value: 0, is_pulsing: false, ..state });
                }
                None => return,
            }
            if deadline.is_some_and(|deadline| sync::now() > deadline) {
                return;
            }
        }
    }

    /// Frees the slots of those who have left a public object, and takes back what they have returned.
    fn clear_up(&self) {
        for slot in self.page.used_slots() {
            let standing = slot.standing.load(Acquire);
            if matches!(standing, LEFT | RETURNED | RETURNED_ABANDONED) {
                slot.standing.store(FREE, Release);
            }
            // A mutex may have been abandoned by that waiter since, and have another owner.
            let is_its_own = || {
                self.object.shape.kind != Kind::Mutex
                    || self.page.state().value == slot.waiter.load(Relaxed)
            };
            if matches!(standing, RETURNED | RETURNED_ABANDONED) && is_its_own() {
                let is_abandoned = standing == RETURNED_ABANDONED;
                self.page.header.round.store(self.round().wrapping_add(1), Release);
                self.set_state(State {
                    is_abandoned,
                    ..self.object.shape.untake(self.page.state())
                });
            }
        }
    }

    fn give_turn(&self, number: usize, slot: &Slot) {
        if !ring(slot) && !self.is_alive(slot) {
            return slot.standing.store(FREE, Release);
        }
        let waiter = Thread(slot.waiter.load(Relaxed));
        let decision =
            Decision::word(slot.decision.load(Relaxed)).filter(|_| !self.object.is_public());
        // This thread is the waiter if it signals from a handler.
        let cannot_answer = slot.is_stalled.load(Relaxed) != 0 || waiter == self.me;
        let gets_it = match (slot.manner.load(Relaxed), decision) {
            (manner::THIS_ALONE, _) => true,
            (manner::ANY, Some(decision)) if waiter.is_in_process_of(self.me) => {
                Decision::make(decision, slot.index.load(Relaxed))
            }
            // It gives back what it does not need. One that waits for all looks by itself, later.
            (manner, _) if cannot_answer => {
                manner == manner::ANY && !self.object.is_granted_elsewhere(slot)
            }
            _ => {
                self.page.header.asked_at.store(milliseconds(), Release);
                return self.page.header.asked.store(number as u32 + 1, Release);
            }
        };
        match self.object.shape.take(self.page.state(), waiter).filter(|_| gets_it) {
            Some(taken) => self.grant(number, taken),
            None => self.pass(slot),
        }
    }

    /// Ends the waiter's turn in this round, which also answers a question to it.
    pub fn pass(&self, slot: &Slot) {
        slot.round.store(self.round(), Release);
    }

    /// Gives the number of its slot, unless all are taken.
    pub fn enqueue(&mut self, manner: u8, index: usize) -> Option<usize> {
        let number = self.vacant_slot().or_else(|| {
            self.object.enlarge().then(|| self.follow_move())?;
            self.vacant_slot()
        })?;
        let (header, slot) = (self.page.header, &self.page.slots[number]);
        slot.manner.store(manner, Relaxed);
        slot.index.store(index as u8, Relaxed);
        slot.is_stalled.store(0, Relaxed);
        slot.decision.store(Decision::NONE.number(), Relaxed);
        slot.waiter.store(self.me.0, Relaxed);
        slot.ticket.store(header.tickets.fetch_add(1, Relaxed).into(), Relaxed);
        self.pass(slot);
        header.used.store(header.used.load(Relaxed).max(number as u32 + 1), Release);
        slot.standing.store(WAITING, Release);
        Some(number)
    }

    fn vacant_slot(&self) -> Option<usize> {
        let used = self.page.used_slots();
        (used.iter().position(|slot| slot.standing.load(Relaxed) == FREE))
            .or((used.len() < self.page.slots.len()).then_some(used.len()))
            .or_else(|| used.iter().position(|slot| !self.is_alive(slot)))
            .inspect(|&number| self.page.slots[number].standing.store(FREE, Release))
    }

    /// Follows the object to the page that it has just been copied to. The old one stays busy, so
    /// each call that comes there takes its lock and sees the move.
    pub fn follow_move(&mut self) {
        let old = std::mem::replace(&mut self.page, self.object.page());
        for slot in old.used_slots() {
            ring(slot);
        }
        old.header.asked.store(0, Release);
        sync::wake_all(&old.header.asked);
        unlock(old);
    }

    /// The caller then wakes the rivals, and drops it.
    fn release(&mut self) {
        self.is_released = true;
        let is_public = self.object.is_public();
        if is_public {
            self.clear_up();
        }
        self.serve();
        let used = self.page.used_slots();
        let last = used.iter().rposition(|slot| slot.standing.load(Relaxed) != FREE);
        self.page.header.used.store(last.map_or(0, |last| last as u32 + 1), Release);
        // At a public object, a grant may yet be returned without the lock.
        let is_busy = if is_public { last.is_some() } else { self.waiting().next().is_some() };
        self.set_state(State { is_busy, ..self.page.state() });
        self.page.header.holder.store(0, SeqCst);
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        if !self.is_released {
            self.release();
            wake_rivals([self.page]);
        }
    }
}

/// Runs `attempt` under the lock, until it meets no obstacle. It fails only for a public object.
pub fn with_lock<'a, T>(
    object: &'a Object,
    mut attempt: impl FnMut(Locked<'a>) -> Result<T, Obstacle>,
) -> crate::model::Result<T> {
    const HELD_UP: Error =
        Error::new(ErrorKind::TimedOut, "another user's process is holding the object up");
    let deadline = object.is_public().then(|| sync::now() + SIGNAL_PATIENCE);
    loop {
        let blocked = Blocked::new();
        let outcome = Locked::try_new(object, &blocked).and_then(&mut attempt);
        drop(blocked);
        match outcome {
            Ok(result) => return Ok(result),
            Err(_) if deadline.is_some_and(|deadline| sync::now() > deadline) => {
                return Err(HELD_UP);
            }
            Err(obstacle) => obstacle.outwait(object),
        }
    }
}
