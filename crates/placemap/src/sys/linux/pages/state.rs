//! What the kernel must be told for each state of a page.

use crate::model::{Error, ErrorKind, Mapping, PageProtection, Result, Span};
use crate::sys::linux::kernel::memory::{self, Hint, READ_WRITE};
use crate::sys::linux::kernel::{numa, userfault::Tracker};
use crate::sys::linux::ledger::allocation::{Allocation, Shape, Traits};
use crate::sys::linux::ledger::page::{Edit, Pages};
use rustix::mm::ProtFlags;

/// Makes sure that faults reach the engine. The layer above supplies it.
pub type CatchFaults = fn() -> Result<()>;

/// Gives pages a protection. An executable one makes them call targets, unless it asks not to.
#[inline]
pub fn protected(protection: PageProtection) -> Edit {
    let mut pages = Pages::with_protection(protection);
    pages.set(Pages::TARGETS, protection.base().is_executable() && !protection.withholds_targets());
    Edit::clear(Pages::PROTECTION | Pages::MARKER | Pages::SWITCHED).and_set(pages)
}

/// The state of the reserved pages of `allocation`.
#[inline]
pub fn reserved(allocation: &Allocation) -> Pages {
    if allocation.has(Traits::WATCHED_BY_KERNEL) {
        Pages::ATTENDED | Pages::ARMED_IN_KERNEL
    } else if allocation.has(Traits::WATCHED_BY_FAULTS) {
        Pages::ATTENDED | Pages::ARMED_TO_FAULT
    } else if allocation.has(Traits::RESERVED_VIEW) || allocation.shape == Shape::Window {
        Pages::ATTENDED
    } else {
        Pages::empty()
    }
}

impl Pages {
    /// What the kernel must allow.
    #[inline]
    pub fn prot(self) -> ProtFlags {
        let mut prot = ProtFlags::empty();
        prot.set(ProtFlags::READ, self.intersects(Self::READ | Self::EXECUTE));
        prot.set(ProtFlags::WRITE, self.contains(Self::WRITE));
        prot.set(ProtFlags::EXEC, self.contains(Self::EXECUTE));
        if !self.intersects(Self::MARKER | Self::GUARD | Self::ARMED_TO_FAULT) {
            prot
        } else if self.contains(Self::MARKER) {
            READ_WRITE
        } else if self.contains(Self::GUARD) {
            ProtFlags::empty()
        } else {
            prot - ProtFlags::WRITE
        }
    }

    /// The advice that the kernel must have. Only attended pages need any.
    pub fn advice(self, allocation: &Allocation) -> Option<Hint> {
        if allocation.has(Traits::WATCHED_BY_FAULTS) {
            // This keeps the kernel from joining armed pages to really read-only ones. So they can
            // always be opened as whole mappings, which needs no new one.
            return Some(if self.contains(Self::WRITE) { Hint::Random } else { Hint::Normal });
        }
        // A core dump would give every page of shared memory its RAM.
        let is_sparse =
            allocation.has(Traits::RESERVED_VIEW) && allocation.shape == Shape::MemoryView;
        // It leaves markers out by itself.
        let is_open = self.intersects(Self::COMMITTED | Self::MARKER);
        is_sparse.then_some(if is_open { Hint::Dump } else { Hint::NoDump })
    }
}

/// Gives a part of `allocation` that was mapped anew the preferences that it had.
#[inline]
pub fn restore_preferences(allocation: &Allocation, span: Span) {
    numa::prefer(span, allocation.node.map(u32::from));
    if allocation.has(Traits::PREFERS_LARGE) {
        memory::suggest(span, Hint::HugePage);
    }
}

/// Has the kernel note the next write to pages that have never been touched.
pub fn arm_fresh(span: Span) -> Result<()> {
    let why = "userfaultfd or the page map has become unavailable since the memory was allocated";
    memory::defer_locking(span);
    Tracker::open()?.ok_or(Error::new(ErrorKind::Unsupported, why))?.arm(span)
}

pub fn mapping_of(allocation: &Allocation, len: usize) -> Mapping {
    Mapping {
        address: allocation.span.start,
        len,
        node: allocation.node.map(u32::from),
        large_pages: allocation.has(Traits::LARGE | Traits::PREFERS_LARGE),
    }
}
