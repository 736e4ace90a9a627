//! What one change takes of the commit charge, and of the [room](super::cover) for closed pages.

use super::charge::{UNCOUNTED, Weight};
use super::cover::{LIMITED, PROVIDED, SLACK, STANDIN, Turn, is_refusal, refit};
use super::{pool::Need, sync};
use crate::model::Result;
use crate::sys::linux::kernel::{machine::page_size, standin::Fallback};
use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::Relaxed;

/// A commit of so many bytes looks for a new limit, which the kernel might let it pass.
const LONG: isize = 16 << 20;
/// Foreign code may have the room only for a moment, so a page that is refused is tried so often.
const TRIES: usize = 64;

/// One change's charge and room. Dropping it takes them back, unless it is [kept](Self::keep).
///
/// Nothing that is cold borrows it, so it stays in registers.
#[derive(Default)]
pub struct Pledge {
    /// A gain is in [`UNCOUNTED`] from before the change, and a loss only after it, as with a charge.
    weight: Weight,
    turn: ManuallyDrop<Option<Turn>>,
}

impl Pledge {
    /// It fails if a limit refuses the new pages, or would once they were opened.
    #[inline(always)]
    pub(super) fn take(weight: Weight, need: Need) -> Result<Self> {
        let may_meet_limit = if weight.uncounted > 0 {
            let provided = PROVIDED.load(Relaxed);
            // The kernel will not refuse such pages now, so this is when a new limit is looked for.
            weight.room > 0
                || provided == LIMITED
                || UNCOUNTED.total() + weight.uncounted as usize > provided
        } else {
            weight.room > weight.uncounted && PROVIDED.load(Relaxed) == LIMITED
                || weight.room >= LONG
        };
        weight.begin(need)?;
        let turn = match may_meet_limit {
            true => Turn::begin(weight, 0, need).inspect_err(|_| weight.cancel())?,
            false => None,
        };
        UNCOUNTED.add(weight.uncounted.max(0));
        Ok(Self { weight, turn: ManuallyDrop::new(turn) })
    }

    /// Lends the room of `len` uncounted bytes to a caller who opens them only for a moment.
    pub fn borrow(len: usize) -> Result<Self> {
        Self::take(Weight { uncounted: -(len as isize), ..Weight::default() }, Need::Relief)
    }

    /// Runs the system calls of the change, and again if a limit has refused them without need.
    #[inline(always)]
    pub fn attempt<T>(&mut self, step: impl Fn() -> Result<T>) -> Result<T> {
        let result = step();
        if !is_refusal(&result) {
            return result;
        }
        let (turn, result) = attempt_again(self.weight, self.turn.take(), result, &step);
        self.turn = ManuallyDrop::new(turn);
        result
    }

    /// The change has been made.
    #[inline(always)]
    pub(super) fn keep(self) {
        let mut this = ManuallyDrop::new(self);
        let uncounted = this.weight.uncounted;
        this.weight.publish();
        UNCOUNTED.add(uncounted.min(0));
        if let Some(turn) = this.turn.take() {
            turn.end(uncounted);
        } else if uncounted != 0 {
            let needed = UNCOUNTED.total();
            if !(needed..=needed + 4 * SLACK).contains(&PROVIDED.load(Relaxed)) {
                refit();
            }
        }
    }
}

impl Drop for Pledge {
    #[inline(always)]
    fn drop(&mut self) {
        self.weight.cancel();
        UNCOUNTED.add(-self.weight.uncounted.max(0));
        if let Some(turn) = self.turn.take() {
            turn.end(0);
        }
    }
}

#[cold]
fn attempt_again<T>(
    weight: Weight,
    mut turn: Option<Turn>,
    mut result: Result<T>,
    step: &dyn Fn() -> Result<T>,
) -> (Option<Turn>, Result<T>) {
    if turn.is_none() {
        match Turn::begin(weight, weight.uncounted.max(0) as usize, Need::Growth) {
            Ok(Some(begun)) => (turn, result) = (Some(begun), step()),
            _ => return (None, result),
        }
    }
    // Foreign code has their room, or the limit has come too late for it. Other pages lend theirs.
    let only_opens = weight.uncounted < 0 && weight.room <= 0;
    let (mut tries, mut loan) = (0, page_size());
    while only_opens && tries < TRIES && is_refusal(&result) {
        match STANDIN.span().len() {
            0 => sync::pause(),
            // If it fails, so does the step.
            len => _ = STANDIN.resize(len.saturating_sub(loan), Fallback::Anonymous),
        }
        (tries, loan, result) = (tries + 1, loan.saturating_mul(2), step());
    }
    (turn, result)
}
