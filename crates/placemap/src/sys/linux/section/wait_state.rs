//! The shared page of an event, a mutex or a semaphore, and the steps that change it.
//!
//! Nothing here is a lock that a killed process could leave held, and no count that it could leave
//! too high does more harm than a needless wake.

use crate::model::{Error, ErrorKind, Result, WaitableKind};
use rustix::thread::futex;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

const MAGIC: u32 = u32::from_le_bytes(*b"wait");
const VERSION: u32 = 1;

pub const AUTO_EVENT: u32 = 1;
pub const MANUAL_EVENT: u32 = 2;
pub const MUTEX: u32 = 3;
pub const SEMAPHORE: u32 = 4;

/// The value of a mutex whose owner has ended.
pub const ABANDONED: u32 = u32::MAX;

/// In the machine's byte order. The first four words are written before anyone else can see it.
#[repr(C)]
pub struct State {
    magic: AtomicU32,
    version: AtomicU32,
    pub kind: AtomicU32,
    pub maximum: AtomicU32,
    /// An event: 1 while it is set. A semaphore: its count. A mutex: 0, [`ABANDONED`], or the
    /// token of its owner's process, which keeps a lock on the byte of that number.
    pub value: AtomicU32,
    /// How often a manual event has been set, so that a waiter notices one that was reset at once.
    pub sets: AtomicU32,
    /// Sets of an automatic event that belong to waiters who have been woken.
    pub grants: AtomicU32,
    /// The tokens given out.
    pub tokens: AtomicU32,
    /// Threads that wait for this alone, and those that wait for several objects.
    pub queues: [Queue; 2],
    /// The process and thread id of a mutex's owner, and how often it has taken it.
    pub owner: AtomicU64,
    pub depth: AtomicU32,
}

#[repr(C)]
pub struct Queue {
    /// Threads sleep on this, and it changes before they are woken.
    pub turn: AtomicU32,
    pub sleepers: AtomicU32,
}

impl Queue {
    /// Tells whether a thread was woken.
    pub fn wake(&self, most: u32) -> bool {
        self.sleepers.load(SeqCst) != 0 && {
            self.turn.fetch_add(1, SeqCst);
            futex::wake(&self.turn, futex::Flags::empty(), most.min(i32::MAX as u32))
                .is_ok_and(|woken| woken != 0)
        }
    }
}

/// The leading words of a new object's page.
pub fn first_words(kind: WaitableKind) -> Result<[u32; 5]> {
    let (kind, maximum, value) = match kind {
        WaitableKind::Event { manual_reset, set } => {
            (if manual_reset { MANUAL_EVENT } else { AUTO_EVENT }, 1, set.into())
        }
        WaitableKind::Mutex { .. } => (MUTEX, 1, 0),
        WaitableKind::Semaphore { count, maximum } if maximum == 0 || count > maximum => {
            return Err(Error::invalid(
                "a semaphore's maximum is at least 1, and at least its count",
            )
            .beyond(count.into(), maximum.into()));
        }
        WaitableKind::Semaphore { count, maximum } => (SEMAPHORE, maximum, count),
    };
    Ok([MAGIC, VERSION, kind, maximum, value])
}

impl State {
    /// Gives the kind.
    pub fn check(&self) -> Result<u32> {
        match [&self.magic, &self.version, &self.kind].map(|word| word.load(SeqCst)) {
            [MAGIC, VERSION, kind @ AUTO_EVENT..=SEMAPHORE] => Ok(kind),
            [MAGIC, version, _] if version != VERSION => {
                Err(Error::from(ErrorKind::UnknownVersion).with_value(version as usize))
            }
            _ => Err(ErrorKind::Corrupt.into()),
        }
    }

    /// Tells that `value` has risen, which `most` waiters can use.
    pub fn announce(&self, most: u32) {
        self.queues[0].wake(most);
        self.queues[1].wake(u32::MAX);
    }

    pub fn take_one(word: &AtomicU32) -> bool {
        word.fetch_update(SeqCst, SeqCst, |count| count.checked_sub(1)).is_ok()
    }

    /// Gives a set of an automatic event to a thread that sleeps on it, if there is one. Then two
    /// sets in a row end two waits, and the setter cannot take its own signal back.
    pub fn grant(&self) -> bool {
        if self.queues[0].sleepers.load(SeqCst) == 0 {
            return false;
        }
        self.grants.fetch_add(1, SeqCst);
        self.queues[0].wake(1) || !Self::take_one(&self.grants)
    }

    /// Gives the count that the semaphore had.
    pub fn post(&self, count: u32) -> Result<u32> {
        let maximum = self.maximum.load(SeqCst);
        let raised = self.value.fetch_update(SeqCst, SeqCst, |now| {
            now.checked_add(count).filter(|&sum| sum <= maximum)
        });
        let before = raised.map_err(|now| {
            Error::from(ErrorKind::TooManyPosts)
                .beyond(u64::from(now) + u64::from(count), maximum.into())
        })?;
        // All are woken, since one that is killed on its way would take its wake along.
        self.announce(u32::MAX);
        Ok(before)
    }
}
