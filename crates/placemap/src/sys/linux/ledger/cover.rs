//! Room for committed pages that cannot be written now: guard, no-access and read-only pages, and
//! those that the write-watch fallback has armed.
//!
//! `RLIMIT_DATA` and strict overcommit do not count those, and could refuse them once they are
//! opened. So a [`Standin`] holds their place, and each change passes room to or from it.
//!
//! - Under such a limit the stand-in is exact. Each change that takes room or passes it on has the
//!   lock until it ends, so no other gets the room on its way.
//! - Without one it follows loosely and takes no lock, for a limit that the program may set later.

use super::charge::{UNCOUNTED, Weight};
use super::{lock::Held, lock::Lock, pool::Need};
use crate::model::{Error, ErrorKind, Result};
use crate::sys::linux::kernel::standin::{Fallback, Standin};
use crate::sys::linux::kernel::{machine::page_size, proc};
use rustix::process::{Resource, getrlimit};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// The stand-in is longer by this. Foreign code takes no lock, and what it gets comes out of here.
pub const CUSHION: usize = 64 << 10;
/// Without a limit it provides for this much more, and keeps a few times that. So most calls leave
/// it alone.
pub(super) const SLACK: usize = 1 << 20;
/// A limit that comes later counts the stand-in too, and must leave the program room beside it.
const MOST_UNASKED: usize = 128 << 20;

/// The stand-in changes only under this. No claim on pages is taken meanwhile.
static LOCK: Lock = Lock::new();
pub(super) static STANDIN: Standin = Standin::new();
/// The most that [`UNCOUNTED`] may be with the stand-in as it is, or [`LIMITED`]. It is 0 only until
/// [`prepare`].
pub(super) static PROVIDED: AtomicUsize = AtomicUsize::new(0);
/// What the stand-in lacks, since other code has taken that room on its way, or there are no addresses
/// for it. No commit gets it. It changes only under the lock.
static OWED: AtomicUsize = AtomicUsize::new(0);
/// The most that the stand-in has had of what is [`due`] to it. It changes only under the lock.
static LONGEST: AtomicUsize = AtomicUsize::new(0);
/// The last look has found a limit.
pub(super) const LIMITED: usize = usize::MAX;
/// Pages are watched by faults. The program takes those for writable, so all are provided for.
static HAS_WATCH: AtomicBool = AtomicBool::new(false);

/// A limit on data that is no lower than that on address space is never reached.
fn is_limited() -> bool {
    let limit = |resource| getrlimit(resource).current.unwrap_or(u64::MAX);
    getrlimit(Resource::Data).current.is_some_and(|data| data < limit(Resource::As))
        || proc::is_overcommit_strict(false)
}

/// It is refused only to the thread that has it, whose outer call then keeps the others out.
fn lock() -> Option<Held> {
    LOCK.take().ok()
}

/// Under the lock: fits the stand-in to the sum, as far as the kernel lets it. It tells whether there
/// is a limit. `pending` bytes of the sum are the caller's, who sees to them.
fn fit(pending: usize) -> bool {
    let needed = UNCOUNTED.total().saturating_sub(pending);
    if is_limited() {
        PROVIDED.store(LIMITED, Relaxed);
        // A limit that has come later may be too low for all, and must not be filled for nothing.
        let (whole, had) = (needed + CUSHION, due());
        let fits = STANDIN.resize(whole, Fallback::Anonymous).is_ok();
        settle(if fits { whole } else { had.min(whole) });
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
    OWED.store(0, Relaxed);
    LONGEST.store(STANDIN.span().len(), Relaxed);
    PROVIDED.store(provided, Relaxed);
    false
}

/// The length that the stand-in has a right to.
fn due() -> usize {
    STANDIN.span().len() + OWED.load(Relaxed)
}

/// Under the lock: gives the stand-in a right to `len` bytes, and what `RLIMIT_DATA` has free of them.
/// Of the last addresses, or the last of the machine's memory, it takes only what it has had.
fn settle(len: usize) {
    let (whole, had) = (STANDIN.resize(len, Fallback::Anonymous), LONGEST.load(Relaxed).min(len));
    let is_only_data = is_refusal(&whole) && !proc::is_overcommit_strict(false);
    STANDIN.approach(if is_only_data { len } else { had });
    LONGEST.store(had.max(STANDIN.span().len()), Relaxed);
    OWED.store(len.saturating_sub(STANDIN.span().len()), Relaxed);
}

/// Fails unless `RLIMIT_DATA` has `len` bytes free beside what is owed. The kernel sees to that if
/// nothing is, unless there is an `RLIMIT_AS` too: it then lets a long `mprotect` pass.
fn check_free(len: usize) -> Result<()> {
    let owed = OWED.load(Relaxed);
    if owed == 0 && getrlimit(Resource::As).current.is_none() {
        return Ok(());
    }
    let limit = getrlimit(Resource::Data).current;
    let Some((limit, used)) = limit.and_then(|limit| Some((limit, proc::data_bytes()?))) else {
        return Ok(());
    };
    let free = limit.saturating_sub((used + owed) as u64);
    if len as u64 > free {
        let why = "RLIMIT_DATA has no room for that much; commit less or raise the limit";
        return Err(Error::new(ErrorKind::CommitLimit, why).beyond(len as u64, free));
    }
    Ok(())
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
pub fn hold_off_others() -> Option<Held> {
    if is_limited() { lock() } else { None }
}

/// Lends `work` the address space of one page of the cushion.
pub fn lend_page<T>(work: impl FnOnce() -> T) -> T {
    let turn = Turn { _lock: lock(), due: due() };
    // If it fails, `work` makes do with what is free.
    _ = STANDIN.resize(STANDIN.span().len().saturating_sub(page_size()), Fallback::Anonymous);
    let result = work();
    turn.end(0);
    result
}

/// Runs `map`, and if a new limit on address space refuses it, again without what is held only for a
/// limit on data that may come.
#[inline(always)]
pub fn with_addresses<T>(mut map: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match map() {
            Err(error) if error.kind() == ErrorKind::OutOfAddressSpace && give_up_addresses() => {}
            result => return result,
        }
    }
}

#[cold]
fn give_up_addresses() -> bool {
    let before = STANDIN.span().len();
    if before > CUSHION && getrlimit(Resource::As).current.is_some() {
        refit();
    }
    STANDIN.span().len() < before
}

/// A change's time with the stand-in, under a limit.
pub(super) struct Turn {
    _lock: Option<Held>,
    /// What is [`due`] without this change.
    due: usize,
}

impl Turn {
    /// If there is a limit, takes the lock, and gives the stand-in its length for the system calls.
    /// `added` bytes of the weight are in the sum already.
    #[cold]
    pub(super) fn begin(weight: Weight, added: usize, need: Need) -> Result<Option<Self>> {
        if PROVIDED.load(Relaxed) != LIMITED && !is_limited() {
            return Ok(None);
        }
        let lock = lock();
        if !fit(added) {
            return Ok(None);
        }
        let turn = Self { _lock: lock, due: due() };
        match make_room(weight) {
            Err(error) if need == Need::Growth => {
                turn.end(0);
                Err(error)
            }
            _ => Ok(Some(turn)),
        }
    }

    #[cold]
    pub(super) fn end(self, uncounted: isize) {
        settle(self.due.saturating_add_signed(uncounted));
    }
}

/// Under the lock: gives the stand-in its length for the system calls of a change.
fn make_room(weight: Weight) -> Result<()> {
    let before = STANDIN.span().len();
    let resize = |by| STANDIN.resize(before.saturating_add_signed(by), Fallback::Anonymous);
    // Pages that the kernel counts now bring their room along, once they are closed.
    let least = weight.uncounted.min(weight.room.max(0));
    if weight.room > 0 {
        check_free(weight.room as usize)?;
    }
    if least < 0 {
        // If it fails, so may the system calls.
        _ = resize(least);
    }
    if weight.arms {
        // Others may take that room on its way, so armed pages risk no more than the cushion.
        let may_risk = weight.uncounted <= CUSHION as isize && OWED.load(Relaxed) == 0;
        return resize(weight.uncounted)
            .or_else(|error| if may_risk { Ok(()) } else { Err(error) });
    }
    if least > 0 { resize(least) } else { Ok(()) }
}

pub(super) fn is_refusal<T>(result: &Result<T>) -> bool {
    matches!(result, Err(error) if error.kind() == ErrorKind::CommitLimit)
}
