//! The memory of an event, a mutex or a semaphore: a header and the slots of its waiters.
//!
//! This is version 2, in the machine's byte order. Any bytes are safe to read as it, since another
//! process may have written them.

use super::sync::{AtomicU8, AtomicU32, AtomicU64};
use crate::model::{Error, ErrorKind, Result, WaitableKind};
use std::sync::atomic::Ordering::{Acquire, Relaxed};

const MAGIC: u32 = u32::from_le_bytes(*b"wait");
const VERSION: u32 = 2;
/// That of the file that processes share. Only the pages that have had waiters take RAM.
pub const LEN: usize = 128 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    AutoEvent = 1,
    ManualEvent,
    Mutex,
    Semaphore,
}

/// What never changes.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub kind: Kind,
    pub maximum: u32,
}

impl Shape {
    /// Also gives the first value. A mutex starts free.
    pub fn of(kind: WaitableKind) -> Result<(Self, u64)> {
        let (kind, maximum, value) = match kind {
            WaitableKind::Event { manual_reset: true, set } => (Kind::ManualEvent, 1, set.into()),
            WaitableKind::Event { set, .. } => (Kind::AutoEvent, 1, set.into()),
            WaitableKind::Mutex { .. } => (Kind::Mutex, 1, 0),
            WaitableKind::Semaphore { count, maximum } if maximum == 0 || count > maximum => {
                let why = "a semaphore's maximum is at least 1, and at least its count";
                return Err(Error::invalid(why).beyond(count.into(), maximum.into()));
            }
            WaitableKind::Semaphore { count, maximum } => (Kind::Semaphore, maximum, count),
        };
        Ok((Self { kind, maximum }, value.into()))
    }

    pub fn to_label(self) -> [u32; 4] {
        [MAGIC, VERSION, self.kind as u32, self.maximum]
    }

    pub fn from_label(label: [u32; 4]) -> Result<Self> {
        let kinds = [Kind::AutoEvent, Kind::ManualEvent, Kind::Mutex, Kind::Semaphore];
        match (label, kinds.into_iter().find(|&kind| kind as u32 == label[2])) {
            ([MAGIC, VERSION, _, maximum], Some(kind)) => Ok(Self { kind, maximum }),
            ([MAGIC, version, ..], _) if version != VERSION => {
                Err(Error::from(ErrorKind::UnknownVersion).with_value(version as usize))
            }
            _ => Err(ErrorKind::Corrupt.into()),
        }
    }

    /// The state once that thread has taken the object, if it can. It may be a mutex's owner.
    pub fn take(self, state: State, thread: Thread) -> Option<State> {
        match self.kind {
            Kind::Mutex => (state.value == 0 || state.value == thread.0).then_some(State {
                value: thread.0,
                is_abandoned: false,
                ..state
            }),
            Kind::ManualEvent => (state.value != 0).then_some(state),
            _ => state.value.checked_sub(1).map(|value| State { value, ..state }),
        }
    }

    /// The state once a [`take`](Self::take) has been given back.
    pub fn untake(self, state: State) -> State {
        match self.kind {
            Kind::Mutex => State { value: 0, ..state },
            Kind::ManualEvent => state,
            _ => State { value: (state.value + 1).min(self.maximum.into()), ..state },
        }
    }
}

/// A thread's id, under the token that its process has for this object. It is never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thread(pub u64);

impl Thread {
    const ID_BITS: u32 = 22;
    /// Every token is below this.
    pub const TOKENS: u32 = 1 << (VALUE_BITS - Self::ID_BITS);
    /// The token of a process that cannot show that it lives.
    pub const ANONYMOUS: u32 = 0;

    pub fn new(token: u32, id: u32) -> Self {
        Self(u64::from(token) << Self::ID_BITS | u64::from(id))
    }

    pub fn token(self) -> u32 {
        (self.0 >> Self::ID_BITS) as u32
    }

    pub fn id(self) -> u32 {
        (self.0 % (1 << Self::ID_BITS)) as u32
    }

    pub fn is_in_process_of(self, other: Self) -> bool {
        self == other || self.token() == other.token() && self.token() != Self::ANONYMOUS
    }
}

const VALUE_BITS: u32 = 46;

/// One word, so that each step changes all of it or none, wherever a process is killed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct State {
    /// An event: 1 while it is set. A semaphore: its count. A mutex: its owning [`Thread`], or 0.
    pub value: u64,
    /// The mutex's last owner has ended without releasing it.
    pub is_abandoned: bool,
    /// Only the holder of the lock changes the word. It stays so while anybody waits.
    pub is_busy: bool,
    /// The event is reset once its waiters have had their turn.
    pub is_pulsing: bool,
    /// The object has been taken for the waiter in this slot, which may not say so yet.
    pub taken_for: Option<usize>,
}

impl State {
    #[inline]
    pub fn from_word(word: u64) -> Self {
        let flag = |bit: u32| word >> (VALUE_BITS + bit) & 1 != 0;
        Self {
            value: word % (1 << VALUE_BITS),
            is_abandoned: flag(0),
            is_busy: flag(1),
            is_pulsing: flag(2),
            taken_for: ((word >> (VALUE_BITS + 3)) as usize).checked_sub(1),
        }
    }

    #[inline]
    pub fn to_word(self) -> u64 {
        let flags = u64::from(self.is_abandoned)
            | u64::from(self.is_busy) << 1
            | u64::from(self.is_pulsing) << 2
            | self.taken_for.map_or(0, |slot| slot as u64 + 1) << 3;
        self.value | flags << VALUE_BITS
    }
}

#[derive(Debug, Default)]
#[repr(C)]
pub struct Header {
    /// From [`Shape::to_label`], in a file.
    pub label: [AtomicU32; 4],
    /// The [`State`].
    pub word: AtomicU64,
    /// The [`Thread`] that has the lock, or 0. The lock guards all that follows, and the slots.
    pub holder: AtomicU64,
    /// The [`demand`] for the lock. Threads sleep on this word until that is free.
    pub demand: AtomicU32,
    /// It counts the signals. Each waiter has one turn in each round.
    pub round: AtomicU32,
    /// One more than the slot whose waiter must answer before anything else happens, or 0.
    pub asked: AtomicU32,
    /// When it was asked, in milliseconds.
    pub asked_at: AtomicU32,
    /// All slots from this one on are free.
    pub used: AtomicU32,
    /// The last token that was given out. It needs no lock.
    pub tokens: AtomicU32,
    /// The token of the file's maker, if that could not show that it lives.
    pub unshown_token: AtomicU32,
    /// The last ticket that was given out. When it wraps, some waiters are served out of turn.
    pub tickets: AtomicU32,
}

/// What the next unlock must do.
pub mod demand {
    pub const NONE: u32 = 0;
    /// It wakes the sleepers.
    pub const WANTED: u32 = 1;
    /// A wait that ends also leaves its processor to them.
    pub const STARVED: u32 = 2;
}

/// What a slot's waiter has.
pub mod standing {
    pub const FREE: u8 = 0;
    pub const WAITING: u8 = 1;
    pub const GRANTED: u8 = 2;
    pub const GRANTED_ABANDONED: u8 = 3;
    /// It has stopped waiting without the lock, whose next holder frees the slot.
    pub const LEFT: u8 = 4;
    /// Likewise, and that holder also gives back what had been granted.
    pub const RETURNED: u8 = 5;
    pub const RETURNED_ABANDONED: u8 = 6;

    /// Whether it is a grant, and whether that is of an abandoned mutex.
    pub fn grant_in(standing: u8) -> Option<bool> {
        matches!(standing, GRANTED | GRANTED_ABANDONED).then_some(standing == GRANTED_ABANDONED)
    }

    pub fn returned(is_abandoned: bool) -> u8 {
        if is_abandoned { RETURNED_ABANDONED } else { RETURNED }
    }
}

/// What it waits for.
pub mod manner {
    pub const THIS_ALONE: u8 = 0;
    pub const ANY: u8 = 1;
    pub const ALL: u8 = 2;
}

#[derive(Debug, Default)]
#[repr(C)]
pub struct Slot {
    /// The waiter sleeps on this, and it changes before each wake.
    pub bell: AtomicU32,
    /// It is written last, so the rest counts only while this is not free.
    pub standing: AtomicU8,
    pub manner: AtomicU8,
    /// The object's index in the wait.
    pub index: AtomicU8,
    /// 1 if the waiter has left a question unanswered, and has not run since.
    pub is_stalled: AtomicU8,
    /// The number of the wait's decision in the waiter's process.
    pub decision: AtomicU32,
    /// The last round in which it has had its turn.
    pub round: AtomicU32,
    /// The [`Thread`].
    pub waiter: AtomicU64,
    /// The lowest comes first.
    pub ticket: AtomicU64,
}

#[derive(Clone, Copy)]
pub struct Page<'a> {
    pub header: &'a Header,
    pub slots: &'a [Slot],
}

impl<'a> Page<'a> {
    #[inline]
    pub fn state(self) -> State {
        State::from_word(self.header.word.load(Acquire))
    }

    /// The slot whose waiter must answer.
    pub fn asked(self) -> Option<usize> {
        (self.header.asked.load(Relaxed) as usize).checked_sub(1)
    }

    pub fn used_slots(self) -> &'a [Slot] {
        &self.slots[..self.slots.len().min(self.header.used.load(Relaxed) as usize)]
    }

    /// The caller has the lock of this one. Nobody else knows `to`, which is zeroed and no shorter.
    /// There the caller has the lock too.
    pub fn copy_to(self, to: Page) {
        macro_rules! copy {
            ($from:expr, $to:expr; $($field:ident),*) => {
                $($to.$field.store($from.$field.load(Relaxed), Relaxed);)*
            };
        }
        copy!(self.header, to.header; word, holder, round, asked, asked_at, used, tickets);
        for (from, to) in self.used_slots().iter().zip(to.slots) {
            copy!(from, to; standing, manner, index, is_stalled, decision, round, waiter, ticket);
        }
    }
}
