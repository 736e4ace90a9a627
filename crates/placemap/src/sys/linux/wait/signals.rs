//! Signalling.

use super::object::Object;
use super::obstacle::Obstacle;
use super::page::{Kind, State, Thread};
use super::queue::with_lock;
use crate::model::{Error, ErrorKind, Result};
use std::sync::atomic::Ordering::{AcqRel, Acquire};

#[derive(Clone, Copy, Debug)]
pub enum Signal {
    Set,
    Reset,
    Pulse,
    /// To a semaphore.
    Post(u32),
    /// The last release of a mutex, by its owner.
    Release {
        is_abandoned: bool,
    },
}

impl Signal {
    #[inline]
    fn applied_to(self, state: State, maximum: u32) -> Result<State> {
        Ok(match self {
            Self::Set => State { value: 1, ..state },
            Self::Reset => State { value: 0, ..state },
            Self::Pulse => {
                State { value: state.is_busy.into(), is_pulsing: state.is_busy, ..state }
            }
            Self::Post(count) => match state.value + u64::from(count) {
                sum if sum > maximum.into() => {
                    return Err(Error::from(ErrorKind::TooManyPosts).beyond(sum, maximum.into()));
                }
                value => State { value, ..state },
            },
            Self::Release { is_abandoned } => State { value: 0, is_abandoned, ..state },
        })
    }
}

/// Makes a change if nobody waits, and gives the state before. `change` may refuse.
#[inline]
pub fn change_if_idle(object: &Object, change: impl Fn(State) -> Option<State>) -> Option<State> {
    let step = |word| {
        Some(State::from_word(word))
            .filter(|state| !state.is_busy)
            .and_then(&change)
            .map(State::to_word)
    };
    object.page().header.word.fetch_update(AcqRel, Acquire, step).ok().map(State::from_word)
}

/// Gives the value that the object had.
#[inline]
pub fn signal(object: &Object, signal: Signal) -> Result<u64> {
    match change_if_idle(object, |state| signal.applied_to(state, object.shape.maximum).ok()) {
        Some(before) => Ok(before.value),
        None => signal_waiters(object, signal),
    }
}

#[inline(never)]
fn signal_waiters(object: &Object, signal: Signal) -> Result<u64> {
    let (before, open_round) = with_lock(object, |locked| {
        let locked = locked.if_settled()?;
        let before = locked.page.state();
        // A grant that this thread has returned looks like its own until the lock is next taken.
        if matches!(signal, Signal::Release { .. })
            && object.is_public()
            && !is_owner(object, before, locked.me)
        {
            return Ok(Err(ErrorKind::NotOwner.into()));
        }
        Ok(signal.applied_to(before, object.shape.maximum).map(|after| {
            if after != before {
                locked.signal(after);
            }
            (before.value, (!locked.is_settled()).then(|| locked.round()))
        }))
    })??;
    // The caller may next change another object of a waiter, which must have answered by then.
    if let Some(round) = open_round {
        Obstacle::Question.outwait(object);
        // The signal stands, whether or not the answer comes.
        _ = with_lock(
            object,
            |it| if it.round() == round { it.if_settled().map(drop) } else { Ok(()) },
        );
    }
    Ok(before)
}

pub fn is_owner(object: &Object, state: State, me: Thread) -> bool {
    object.shape.kind == Kind::Mutex && state.value == me.0
}
