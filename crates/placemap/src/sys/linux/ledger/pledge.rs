//! Room for committed pages that cannot be written now: guard, no-access and read-only pages, and
//! those that the write-watch fallback has armed.
//!
//! `RLIMIT_DATA` and strict overcommit do not count those, and could refuse them once they are
//! opened. So a [`Standin`] holds their place, and each change passes room to or from it.
//!
//! - Under such a limit the stand-in is exact. Each change that takes room or passes it on has the
//!   lock until it ends, so no other gets the room on its way.
//! - Without one it follows loosely and takes no lock, for a limit that the program may set later.

use super::calls::Hold;
use super::charge::{UNCOUNTED, Weight};
use super::{lock::Lock, pool::Need, sync};
use crate::model::{Error, ErrorKind, Result};
use crate::sys::linux::kernel::standin::{Fallback, Standin};
use crate::sys::linux::kernel::{machine::page_size, proc};
use rustix::process::{Resource, getrlimit};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// The stand-in is longer by this. Foreign code takes no lock, and what it gets comes out of here.
const CUSHION: usize = 64 << 10;
/// Without a limit it provides for this much more, and keeps a few times that. So most calls leave
/// it alone.
const SLACK: usize = 1 << 20;
/// A limit that comes later counts the stand-in too, and must leave the program room beside it.
const MOST_UNASKED: usize = 128 << 20;
/// Foreign code may have the room only for a moment, so a page that is refused is tried so often.
const TRIES: usize = 64;

/// The stand-in changes only under this. No claim on pages is taken meanwhile.
static LOCK: Lock = Lock::new();
static STANDIN: Standin = Standin::new();
/// The most that [`UNCOUNTED`] may be with the stand-in as it is, or [`LIMITED`]. It is 0 only until
/// [`prepare`].
static PROVIDED: AtomicUsize = AtomicUsize::new(0);
/// The last look has found a limit.
const LIMITED: usize = usize::MAX;
/// Pages are watched by faults. The program takes those for writable, so all are provided for.
static HAS_WATCH: AtomicBool = AtomicBool::new(false);

/// A limit on data that is no lower than that on address space is never reached.
fn is_limited() -> bool {
    let limit = |resource| getrlimit(resource).current.unwrap_or(u64::MAX);
    getrlimit(Resource::Data).current.is_some_and(|data| data < limit(Resource::As))
        || proc::is_overcommit_strict(false)
}

/// It is refused only to the thread that has it, whose outer call then keeps the others out.
fn lock() -> Option<Hold> {
    LOCK.take().ok()
}

/// Under the lock: fits the stand-in to the sum, as far as the kernel lets it. It tells whether there
/// is a limit. `pending` bytes of the sum are the caller's, who sees to them.
fn fit(pending: usize) -> bool {
    let needed = UNCOUNTED.total().saturating_sub(pending);
    if is_limited() {
        PROVIDED.store(LIMITED, Relaxed);
        // A limit that has come later may be too low for all. Each later change tries again.
        _ = STANDIN.resize(needed + CUSHION, Fallback::Anonymous);
        return true;
    }
    let provided = if needed <= CUSHION { CUSHION } else { needed + SLACK };
    let (len, fallback) = if getrlimit(Resource::As).current.is_some() {
        // A limit that may never come is not worth address space, of which the program has little.
        (CUSHION, Fallback::Shorter)
    } else if HAS_WATCH.load(Relaxed) {
        (provided, Fallback::Anonymous)
    } else {
        (provided.min(MOST_UNASKED), Fallback::Shorter)
    };
    // Nothing depends on it yet.
    _ = STANDIN.resize(len, fallback);
    PROVIDED.store(provided, Relaxed);
    false
}

#[cold]
pub fn refit() {
    let _lock = lock();
    fit(0);
}

/// Makes the stand-in, so that a program's first change of protection is as quick as the next.
#[cold]
pub fn prepare() {
    if PROVIDED.load(Relaxed) == 0 {
        refit();
    }
}

pub fn note_watch_by_faults() {
    HAS_WATCH.store(true, Relaxed);
}

/// In a forked child, takes over the stand-in that another thread was changing.
pub fn recover() {
    STANDIN.recover();
}

/// Whether the kernel's mapping that starts there is the stand-in.
pub fn starts_at(address: usize) -> bool {
    STANDIN.starts_at(address)
}

/// Keeps the room of pages that the caller closes for a moment, and does not record as closed.
pub fn hold_off_others() -> Option<Hold> {
    if is_limited() { lock() } else { None }
}

/// Lends the cushion's address space to `work`.
pub fn lend_addresses<T>(work: impl FnOnce() -> T) -> T {
    let (lock, due) = (lock(), STANDIN.span().len());
    let _loan = Exclusive { _lock: lock, due };
    // If it fails, `work` makes do with what is free.
    _ = resize(due, -(CUSHION as isize));
    work()
}

/// One change's part in the room. Dropping it takes that back, unless it has been [kept](Self::keep).
#[derive(Default)]
pub struct Pledge {
    weight: Weight,
    /// What it has added to [`UNCOUNTED`]. As with a charge, a gain counts from before the change, and
    /// a loss only after it.
    added: isize,
    /// It has this under a limit.
    exclusive: Option<Exclusive>,
}

struct Exclusive {
    _lock: Option<Hold>,
    /// The length that the stand-in gets when the change ends, which is without it until it is kept.
    due: usize,
}

impl Pledge {
    pub(super) fn new(weight: Weight) -> Self {
        Self { weight, added: 0, exclusive: None }
    }

    /// It fails only if a limit would refuse the new pages, once they were opened.
    #[inline(always)]
    pub(super) fn take(&mut self, need: Need) -> Result<()> {
        let (weight, provided) = (self.weight, PROVIDED.load(Relaxed));
        let may_meet_limit = if weight.uncounted > 0 {
            // The kernel will not refuse such pages now, so this is when a new limit is looked for.
            weight.room > 0
                || provided == LIMITED
                || UNCOUNTED.total() + weight.uncounted as usize > provided
        } else {
            provided == LIMITED && weight.room > weight.uncounted
        };
        if may_meet_limit {
            self.make_room(need)?;
        }
        self.add(weight.uncounted.max(0));
        Ok(())
    }

    /// Lends the room of `len` uncounted bytes to a caller who opens them only for a moment.
    pub fn borrow(len: usize) -> Result<Self> {
        let mut pledge = Self::new(Weight { uncounted: -(len as isize), ..Weight::default() });
        pledge.take(Need::Relief).map(|()| pledge)
    }

    #[inline(always)]
    fn add(&mut self, total: isize) {
        UNCOUNTED.add(total - self.added);
        self.added = total;
    }

    /// If there is a limit, takes the lock, and gives the stand-in its length for the system calls.
    #[cold]
    fn make_room(&mut self, need: Need) -> Result<()> {
        if PROVIDED.load(Relaxed) != LIMITED && !is_limited() {
            return Ok(());
        }
        let lock = lock();
        if !fit(self.added as usize) {
            return Ok(());
        }
        let before = STANDIN.span().len();
        self.exclusive = Some(Exclusive { _lock: lock, due: before });
        // Pages that the kernel counts now bring their room along, once they are closed.
        let least = self.weight.uncounted.min(self.weight.room.max(0));
        match resize(before, self.weight.uncounted).or_else(|_| resize(before, least)) {
            Err(error) if least > 0 && need == Need::Growth => Err(error),
            _ => Ok(()),
        }
    }

    /// Runs the system calls of the change, and again if a limit has refused them without need.
    #[inline(always)]
    pub fn attempt<T>(&mut self, mut step: impl FnMut() -> Result<T>) -> Result<T> {
        step().or_else(|error| self.attempt_again(error, &mut step))
    }

    #[cold]
    fn attempt_again<T>(&mut self, error: Error, step: &mut dyn FnMut() -> Result<T>) -> Result<T> {
        let is_refusal =
            |result: &Result<T>| matches!(result, Err(it) if it.kind() == ErrorKind::CommitLimit);
        let mut result = Err(error);
        if is_refusal(&result) && self.exclusive.is_none() {
            self.make_room(Need::Growth)?;
            if self.exclusive.is_some() {
                result = step();
            }
        }
        let only_opens = self.weight.uncounted < 0 && self.weight.room <= 0;
        let tries = if only_opens && self.exclusive.is_some() { TRIES } else { 0 };
        // Foreign code has their room, or the limit has come too late for it. Other pages lend theirs.
        let mut loan = page_size() as isize;
        for _ in 0..tries {
            if !is_refusal(&result) {
                break;
            }
            match STANDIN.span().len() {
                0 => sync::pause(),
                // If it fails, so does the step.
                len => _ = resize(len, -loan),
            }
            loan = loan.saturating_mul(2);
            result = step();
        }
        result
    }

    /// The change has been made. This leaves nothing to drop.
    #[inline(always)]
    pub(super) fn keep(&mut self) {
        self.add(self.weight.uncounted);
        self.added = 0;
        if let Some(mut exclusive) = self.exclusive.take() {
            exclusive.due = exclusive.due.saturating_add_signed(self.weight.uncounted);
        } else if self.weight.uncounted != 0 {
            let needed = UNCOUNTED.total();
            if !(needed..=needed + 4 * SLACK).contains(&PROVIDED.load(Relaxed)) {
                refit();
            }
        }
    }
}

fn resize(from: usize, by: isize) -> Result<()> {
    STANDIN.resize(from.saturating_add_signed(by), Fallback::Anonymous)
}

impl Drop for Pledge {
    #[inline(always)]
    fn drop(&mut self) {
        self.add(0);
    }
}

impl Drop for Exclusive {
    #[cold]
    fn drop(&mut self) {
        // It fails if foreign code has taken the room. Each later change tries again.
        _ = resize(self.due, 0);
    }
}
