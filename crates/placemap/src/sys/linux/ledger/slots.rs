//! Exclusion by range. A call announces its range in a slot, and then looks at the other slots. Of
//! two that overlap, at least one sees the other. Calls on different ranges never wait.
//!
//! Only [`Stage::Holding`] makes others wait without limit. The stages before it can be revoked, so
//! a thread that is stopped on its way in holds nobody up.

use super::sync::{self, AtomicU32, AtomicU64, GROUP, SPINS, Table, Zeroed};
use crate::model::Span;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    /// The slot is free, is being filled in, or has been revoked.
    Idle,
    /// It excludes nobody, and only wants to know of changes.
    Observing,
    /// Any rival may revoke it at once.
    Trying,
    /// It has lost often enough. It waits for holders, and rivals wait for it, though not for ever.
    Next,
    Holding,
}

/// A slot's [`Stage`], some flags, and from [`State::USE`] up a count of its announcements.
#[derive(Clone, Copy, PartialEq)]
struct State(u32);

impl State {
    const STAGE: u32 = 7;
    /// Somebody sleeps on this word.
    const AWAITED: u32 = 8;
    /// The holder has blocked signals.
    const UNSTOPPABLE: u32 = 16;
    /// The observed range has changed.
    const DISTURBED: u32 = 32;
    const USE: u32 = 64;

    fn stage(self) -> Stage {
        match self.0 & Self::STAGE {
            1 => Stage::Observing,
            2 => Stage::Trying,
            3 => Stage::Next,
            4 => Stage::Holding,
            _ => Stage::Idle,
        }
    }

    fn with_stage(self, stage: Stage) -> Self {
        Self(self.0 & !Self::STAGE | stage as u32)
    }

    fn has(self, flag: u32) -> bool {
        self.0 & flag != 0
    }

    fn is_same_use(self, other: Self) -> bool {
        self.0 / Self::USE == other.0 / Self::USE
    }

    fn ended(self) -> Self {
        Self((self.0 - self.0 % Self::USE).wrapping_add(Self::USE))
    }
}

/// Only the thread that has taken it writes to the fields other than `state`.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Slot<T> {
    state: AtomicU32,
    /// At [`Stage::Next`], how often the call has found another in its way.
    losses: AtomicU32,
    start: AtomicU64,
    end: AtomicU64,
    thread: AtomicU64,
    /// It passes from each user of the slot to the next.
    notes: T,
}

pub struct Group<T> {
    /// One bit for each slot that is taken.
    pub busy: AtomicU64,
    pub slots: [Slot<T>; GROUP],
}

// SAFETY: `Zeroed` vouches for the notes, and zeros in the rest are free slots.
unsafe impl<T: Zeroed> Zeroed for Group<T> {}

pub struct Slots<T> {
    pub groups: Table<Group<T>, 8>,
    /// No fewer than the slots that are taken outside the first group. Those are mostly skipped.
    pub overflow: AtomicU32,
    /// About how many calls wait.
    pub sleepers: AtomicU32,
}

/// An announcement, as it was when it was read.
pub struct Other<'a, T> {
    slot: &'a Slot<T>,
    number: usize,
    state: State,
    pub span: Span,
}

impl<'a, T> Other<'a, T> {
    pub fn stage(&self) -> Stage {
        self.state.stage()
    }

    pub fn notes(&self) -> &'a T {
        &self.slot.notes
    }

    /// It is from an outer call on this very thread, so waiting for it would never end.
    pub fn is_own(&self) -> bool {
        self.slot.thread.load(Acquire) == sync::this_thread()
    }

    pub fn is_unstoppable(&self) -> bool {
        self.state.has(State::UNSTOPPABLE)
    }

    pub fn disturb(&self) {
        self.slot.state.fetch_or(State::DISTURBED, SeqCst);
    }

    /// Ends the announcement, unless it has reached another stage.
    fn revoke(&self) -> bool {
        let end = |now| {
            let now = State(now);
            (now.is_same_use(self.state) && now.stage() == self.stage()).then(|| now.ended().0)
        };
        let before = self.slot.state.fetch_update(SeqCst, SeqCst, end);
        if before.is_ok_and(|before| State(before).has(State::AWAITED)) {
            sync::wake_all(&self.slot.state);
        }
        before.is_ok()
    }
}

/// For whom a call will wait.
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    Never,
    /// Only for holders that no signal can stop.
    ForUnstoppable,
    /// For any holder. Inside another call of its own thread, as in a signal handler, it gives up
    /// on one that can be stopped, since that may be waiting in a handler for the outer call.
    Always,
}

/// A slot, which is given back when this is dropped.
pub struct Ticket<'a, T: Zeroed> {
    all: &'a Slots<T>,
    slot: &'a Slot<T>,
    number: u32,
    /// Its bit in its group.
    bit: u64,
    /// What this has last made the state. Others only add flags to it, or revoke it.
    state: State,
}

impl<T: Zeroed> Slots<T> {
    /// It gives `None` if every slot is taken, and there is no memory for more.
    #[inline(always)]
    pub fn announce(&self, span: Span, stage: Stage) -> Option<Ticket<'_, T>> {
        let (number, slot) = self.take_in(0, false).or_else(|| self.take_elsewhere(stage))?;
        slot.start.store(span.start as u64, Release);
        slot.end.store(span.end as u64, Release);
        slot.thread.store(sync::this_thread(), Release);
        // A late `disturb` may have left its flag.
        let state = State(slot.state.load(Relaxed)).ended().with_stage(stage);
        slot.state.store(state.0, SeqCst);
        sync::after_announcing();
        Some(Ticket { all: self, slot, number: number as u32, bit: 1 << (number % GROUP), state })
    }

    /// Announces `span`, and waits until nobody is in its way. A refusal gives the range of the call
    /// that is. `losses` starts at 0, and the caller adds one if it is revoked and comes again.
    #[inline(always)]
    pub fn approach(
        &self,
        span: Span,
        wait: Wait,
        losses: &mut u32,
    ) -> Result<Ticket<'_, T>, Span> {
        loop {
            let Some(mut ticket) = self.announce(span, Stage::Trying) else {
                sync::pause();
                continue;
            };
            if *losses == 0 && ticket.is_alone() {
                return Ok(ticket);
            }
            if wait == Wait::Never {
                return self.rival(ticket.number(), span).map_or(Ok(ticket), Err);
            }
            match ticket.await_turn(span, wait, *losses)? {
                Turn::Now => return Ok(ticket),
                Turn::Revoked => {}
                Turn::After(other) => {
                    drop(ticket);
                    self.outlast(&other, wait)?;
                }
            }
            *losses += 1;
        }
    }

    /// Waits until the announcement has ended.
    #[cold]
    fn outlast(&self, other: &Other<T>, wait: Wait) -> Result<(), Span> {
        let patience_ms = match (other.stage(), wait) {
            // It gets longer with each loss, since its look at the pages may be a slow one.
            (Stage::Next, _) => Some(2_u32 << other.slot.losses.load(Acquire).clamp(1, 7)),
            _ if other.is_own() => return Err(other.span),
            _ if other.is_unstoppable() => None,
            (_, Wait::Always) => (self.held_here() > 0).then_some(10),
            _ => return Err(other.span),
        };
        let patience = patience_ms.map(|ms| Duration::from_millis(ms.into()));
        let (word, mut is_patient) = (&other.slot.state, true);
        let mut spins = if self.sleepers.fetch_add(1, Relaxed) == 0 { SPINS } else { 0 };
        while is_patient
            && let now = word.load(Acquire)
            && State(now).is_same_use(other.state)
        {
            if spins > 0 {
                spins -= 1;
                std::hint::spin_loop();
            } else if word.compare_exchange(now, now | State::AWAITED, Relaxed, Relaxed).is_ok() {
                is_patient = sync::wait(word, now | State::AWAITED, patience);
            }
        }
        // A forked child has set it to 0.
        _ = self.sleepers.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1));
        match other.stage() {
            _ if is_patient => {}
            // It is stopped, or waits for pages that this call does not want.
            Stage::Next => _ = other.revoke(),
            _ => return Err(other.span),
        }
        Ok(())
    }

    /// The last slot of each group is the reserve.
    #[inline(always)]
    fn take_in(&self, index: usize, from_reserve: bool) -> Option<(usize, &Slot<T>)> {
        let group = self.groups.get(index)?;
        loop {
            let busy = group.busy.load(Relaxed);
            let free = busy.trailing_ones() as usize;
            let slot = group.slots[..GROUP - usize::from(!from_reserve)].get(free)?;
            if group.busy.compare_exchange(busy, busy | 1 << free, SeqCst, Relaxed).is_ok() {
                return Some((index * GROUP + free, slot));
            }
        }
    }

    /// The reserve is for calls inside others, which the holders of all the rest may be waiting for.
    #[cold]
    fn take_elsewhere(&self, stage: Stage) -> Option<(usize, &Slot<T>)> {
        self.overflow.fetch_add(1, SeqCst);
        let groups = || (1..).take_while(|&index| self.groups.make(index).is_ok());
        let is_inner = || stage != Stage::Observing && self.held_here() > 0;
        let taken = groups().find_map(|index| self.take_in(index, false));
        let taken = taken.or_else(|| {
            is_inner().then(|| groups().find_map(|index| self.take_in(index, true)))?
        });
        self.overflow.fetch_sub(u32::from(taken.is_none()), SeqCst);
        taken
    }

    #[cold]
    fn give_elsewhere(&self, index: usize, bit: u64) {
        if let Some(group) = self.groups.get(index) {
            group.busy.fetch_and(!bit, Release);
            self.overflow.fetch_sub(1, Release);
        }
    }

    /// Offers each announcement that overlaps `span` to `visit`, until it answers. One that is
    /// missed was made after this began.
    pub fn find<'a, R>(
        &'a self,
        span: Span,
        mut visit: impl FnMut(Other<'a, T>) -> Option<R>,
    ) -> Option<R> {
        let groups = if self.overflow.load(SeqCst) == 0 { 1 } else { usize::MAX };
        for index in 0..groups {
            let group = self.groups.get(index)?;
            let mut busy = group.busy.load(SeqCst);
            while busy != 0 {
                let bit = busy.trailing_zeros() as usize;
                busy ^= 1 << bit;
                let slot = &group.slots[bit];
                let state = State(slot.state.load(SeqCst));
                let (start, end) = (slot.start.load(Acquire), slot.end.load(Acquire));
                let theirs = Span::new(start as usize, end as usize);
                if theirs.overlaps(span)
                    && state.stage() != Stage::Idle
                    && State(slot.state.load(Acquire)).is_same_use(state)
                    && let Some(answer) =
                        visit(Other { slot, number: index * GROUP + bit, state, span: theirs })
                {
                    return Some(answer);
                }
            }
        }
        None
    }

    pub fn for_each<'a>(&'a self, span: Span, mut visit: impl FnMut(Other<'a, T>)) {
        self.find(span, |other| {
            visit(other);
            None::<()>
        });
    }

    /// Whether no slots are taken but those of the first group that `known` has bits for.
    #[inline(always)]
    pub fn has_only(&self, known: u64) -> bool {
        self.groups.get(0).is_some_and(|group| group.busy.load(SeqCst) == known)
            && self.overflow.load(SeqCst) == 0
    }

    /// The range of a call that wants a part of `span`, other than the one in slot `own`.
    #[inline(never)]
    pub fn rival(&self, own: usize, span: Span) -> Option<Span> {
        self.find(span, |other| {
            (other.number != own && other.stage() != Stage::Observing).then_some(other.span)
        })
    }

    /// How many ranges this thread holds.
    pub fn held_here(&self) -> usize {
        let mut count = 0;
        self.for_each(Span::ALL, |other| {
            count += usize::from(other.stage() == Stage::Holding && other.is_own());
        });
        count
    }

    /// In a forked child: takes over the slot of a thread that has not come along.
    pub fn adopt<'a>(&'a self, other: &Other<'a, T>) -> Ticket<'a, T> {
        other.slot.thread.store(sync::this_thread(), Release);
        let (slot, number, bit) = (other.slot, other.number as u32, 1 << (other.number % GROUP));
        Ticket { all: self, slot, number, bit, state: other.state }
    }
}

enum Turn<'a, T> {
    Now,
    Revoked,
    /// The call is to give its slot back, and wait for this one.
    After(Other<'a, T>),
}

impl<'a, T: Zeroed> Ticket<'a, T> {
    pub fn notes(&self) -> &'a T {
        &self.slot.notes
    }

    pub fn number(&self) -> usize {
        self.number as usize
    }

    /// Whether no other slot is taken, which is the quickest thing to find out.
    #[inline(always)]
    pub fn is_alone(&self) -> bool {
        self.all.has_only(self.bit)
    }

    /// Revokes the rivals that have no right to come first. Of the others it gives one that holds,
    /// and one that is next.
    fn clear_way(&self, span: Span, rank: u32) -> [Option<Other<'a, T>>; 2] {
        loop {
            let (mut holder, mut next, mut has_missed) = (None, None, false);
            self.all.for_each(span, |other| match other.stage() {
                _ if other.number == self.number() => {}
                Stage::Idle | Stage::Observing => {}
                Stage::Holding if holder.as_ref().is_some_and(Other::is_own) => {}
                Stage::Holding => holder = Some(other),
                Stage::Next if other.slot.losses.load(Acquire) >= rank && !other.is_own() => {
                    next = Some(other);
                }
                Stage::Next | Stage::Trying => has_missed |= !other.revoke(),
            });
            if !has_missed {
                return [holder, next];
            }
        }
    }

    /// A call may be overtaken once for each other that waits, and then becomes next. So a crowd
    /// does not take turns one context switch at a time, and yet nobody starves.
    #[inline(never)]
    fn await_turn(&mut self, span: Span, wait: Wait, losses: u32) -> Result<Turn<'a, T>, Span> {
        let is_due = losses >= self.all.sleepers.load(Relaxed);
        self.slot.losses.store(losses, Release);
        loop {
            match self.clear_way(span, if is_due { losses } else { 0 }) {
                [Some(other), Some(_)] | [None, Some(other)] => return Ok(Turn::After(other)),
                [Some(holder), None] if !is_due => return Ok(Turn::After(holder)),
                _ if is_due && !self.advance(Stage::Next, 0) => return Ok(Turn::Revoked),
                [Some(holder), None] => self.all.outlast(&holder, wait)?,
                [None, None] => return Ok(Turn::Now),
            }
            if self.is_revoked() {
                return Ok(Turn::Revoked);
            }
        }
    }

    #[inline(always)]
    fn advance(&mut self, stage: Stage, flags: u32) -> bool {
        loop {
            let next = self.state.with_stage(stage).0 | flags;
            match self.slot.state.compare_exchange(self.state.0, next, SeqCst, SeqCst) {
                Ok(_) => {
                    self.state = State(next);
                    return true;
                }
                Err(now) if State(now).is_same_use(self.state) => self.state = State(now),
                Err(_) => return false,
            }
        }
    }

    /// Takes the range, once nobody was in the way. It fails if a rival has revoked this since, and
    /// whatever was read of the range meanwhile is then void.
    #[inline(always)]
    pub fn hold(&mut self, is_unstoppable: bool) -> bool {
        self.advance(Stage::Holding, if is_unstoppable { State::UNSTOPPABLE } else { 0 })
    }

    pub fn is_revoked(&self) -> bool {
        !State(self.slot.state.load(SeqCst)).is_same_use(self.state)
    }

    pub fn is_disturbed(&self) -> bool {
        State(self.slot.state.load(SeqCst)).has(State::DISTURBED)
    }
}

impl<T: Zeroed> Drop for Ticket<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        let was = State(self.slot.state.swap(self.state.ended().0, SeqCst));
        match self.all.groups.get(0) {
            Some(first) if self.number() < GROUP => _ = first.busy.fetch_and(!self.bit, Release),
            _ => self.all.give_elsewhere(self.number() / GROUP, self.bit),
        }
        if was.has(State::AWAITED) {
            sync::wake_all(&self.slot.state);
        }
    }
}
