//! The list of fault handlers. It takes no lock, since it is read inside faults.

use crate::model::{Error, ErrorKind, FaultAccess, FaultKind, Result};
use std::ffi::c_void;
use std::sync::atomic::{AtomicI64, AtomicPtr, AtomicUsize, Ordering::SeqCst};

/// A memory fault, as a handler sees it.
#[doc(alias = "EXCEPTION_POINTERS")]
#[derive(Debug)]
#[non_exhaustive]
pub struct Fault {
    /// Why the access faulted.
    pub kind: FaultKind,
    /// What the instruction tried to do.
    pub access: FaultAccess,
    /// The address that it tried to reach.
    pub address: usize,
    pub(super) context: *mut c_void,
}

impl Fault {
    /// The address of the faulting instruction.
    pub fn instruction(&self) -> usize {
        // SAFETY: a `Fault` exists only while the context that the system gave is live.
        unsafe { *super::instruction_pointer(self.context) }
    }

    /// Whether the thread has run out of stack. On Windows such a fault reaches no handler.
    #[doc(alias = "EXCEPTION_STACK_OVERFLOW")]
    pub fn is_stack_overflow(&self) -> bool {
        super::is_stack_overflow(self)
    }

    /// Makes the thread go on at `address`, once the handler has returned `true`.
    ///
    /// # Safety
    /// The code there can take over from the faulting instruction, with its registers and stack.
    pub unsafe fn set_instruction(&self, address: usize) {
        // SAFETY: a `Fault` exists only while the context that the system gave is live.
        unsafe { *super::instruction_pointer(self.context) = address };
    }

    /// The thread's registers: a `ucontext_t` on Linux, a `CONTEXT` on Windows. Changes take
    /// effect when the thread resumes.
    pub fn context(&self) -> *mut c_void {
        self.context
    }
}

/// Where a new handler goes among the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HandlerOrder {
    /// Before all present handlers.
    First,
    /// After all present handlers, apart from the fallbacks.
    Last,
    /// After every handler that is not a fallback, whenever that is added.
    Fallback,
}

pub(crate) type Callback = fn(&Fault, usize) -> bool;

/// A rank is used once, so a rank that reads the same twice vouches for the fields between.
struct Slot {
    rank: AtomicI64,
    callback: AtomicPtr<()>,
    data: AtomicUsize,
}

const FREE: i64 = 0;
const FILLING: i64 = i64::MIN;

static SLOTS: [Slot; 128] = [const {
    Slot {
        rank: AtomicI64::new(FREE),
        callback: AtomicPtr::new(std::ptr::null_mut()),
        data: AtomicUsize::new(0),
    }
}; 128];
static ADDED: AtomicI64 = AtomicI64::new(0);

/// Returns the rank that identifies the handler.
pub(crate) fn add(order: HandlerOrder, callback: Callback, data: usize) -> Result<i64> {
    let claim = |slot: &&Slot| slot.rank.compare_exchange(FREE, FILLING, SeqCst, SeqCst).is_ok();
    let full = Error::new(ErrorKind::Busy, "128 fault handlers are installed; remove one");
    let slot = SLOTS.iter().find(claim).ok_or(full)?;
    let serial = ADDED.fetch_add(1, SeqCst) + 1;
    let rank = match order {
        HandlerOrder::First => -serial,
        HandlerOrder::Last => serial,
        HandlerOrder::Fallback => i64::MAX / 2 + serial,
    };
    slot.callback.store(callback as *mut (), SeqCst);
    slot.data.store(data, SeqCst);
    slot.rank.store(rank, SeqCst);
    Ok(rank)
}

/// Tells whether a handler had that rank.
pub(crate) fn remove(rank: i64) -> bool {
    let free = |slot: &Slot| slot.rank.compare_exchange(rank, FREE, SeqCst, SeqCst).is_ok();
    rank != FREE && rank != FILLING && SLOTS.iter().any(free)
}

/// Offers the fault to each handler in order, until one resumes it.
pub(super) fn offer(fault: &Fault) -> bool {
    let mut done = FILLING;
    loop {
        let ranked = SLOTS.iter().map(|slot| (slot.rank.load(SeqCst), slot));
        let waiting = ranked.filter(|&(rank, _)| rank != FREE && rank > done);
        let Some((rank, slot)) = waiting.min_by_key(|&(rank, _)| rank) else {
            return false;
        };
        done = rank;
        let (callback, data) = (slot.callback.load(SeqCst), slot.data.load(SeqCst));
        // SAFETY: a slot that has had a rank holds a `Callback`, stored by `add`.
        let callback = unsafe { std::mem::transmute::<*mut (), Callback>(callback) };
        if slot.rank.load(SeqCst) == rank && callback(fault, data) {
            return true;
        }
    }
}
