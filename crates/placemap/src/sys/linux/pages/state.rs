//! What the kernel must be told for each state of a page.

use crate::model::{Mapping, PageProtection, Result, Span};
use crate::sys::linux::kernel::memory::{self, Hint, READ_WRITE};
use crate::sys::linux::kernel::numa;
use crate::sys::linux::ledger::run::{Allocation, Marks, Pages, Run, Shape, Traits};
use rustix::mm::ProtFlags;

/// Makes sure that faults reach the engine. The layer above supplies it.
pub type CatchFaults = fn() -> Result<()>;

impl Pages {
    /// The pages with a new protection. An executable one makes them call targets, unless it asks
    /// not to.
    #[inline]
    pub fn protected(self, protection: PageProtection, allocation: &Allocation) -> Self {
        let mut marks = self.marks - Marks::MARKER - Marks::STRAY_MARKER;
        if protection.base().is_executable() && !protection.withholds_targets() {
            marks |= Marks::TARGETS;
        }
        Self { protection: Some(protection.settled(allocation.protection.caching())), marks }
    }

    pub fn without(self, marks: Marks) -> Self {
        Self { marks: self.marks - marks, ..self }
    }
}

impl Run {
    #[inline]
    pub fn with(&self, pages: Pages) -> Self {
        Self { pages, ..*self }
    }

    /// What the kernel must allow.
    #[inline]
    pub fn prot(&self) -> ProtFlags {
        match self.pages.protection {
            None if self.has(Marks::MARKER) => READ_WRITE,
            Some(protection) if !protection.is_guard() => {
                let prot = memory::prot_of(protection.base());
                if self.traps_writes() { prot - ProtFlags::WRITE } else { prot }
            }
            _ => ProtFlags::empty(),
        }
    }

    #[inline]
    pub fn traps_writes(&self) -> bool {
        self.deferred() != 0
    }

    /// The advice that the kernel must have.
    #[inline]
    pub fn advice(&self) -> Option<Hint> {
        if self.allocation.has(Traits::WATCHED_BY_FAULTS) {
            // This keeps the kernel from joining armed pages to really read-only ones. So they can
            // always be opened as whole mappings, which needs no new one.
            let is_writable = self.pages.protection.is_some_and(|now| now.base().is_writable());
            return Some(if is_writable { Hint::Random } else { Hint::Normal });
        }
        // A core dump would give every page of shared memory its RAM.
        let is_sparse = self.allocation.has(Traits::RESERVED_VIEW)
            && self.allocation.shape == Shape::MemoryView;
        is_sparse.then_some(if self.is_committed() { Hint::Dump } else { Hint::NoDump })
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

/// Under `mlockall` the kernel writes to each private page as soon as it may. This makes it wait
/// for the program, and tells whether that was needed.
pub fn defer_locking(span: Span) -> bool {
    memory::is_locked(span.start) && memory::lock(span).is_ok()
}

/// Takes back the copies that `mlockall` has made of a new copy-on-write mapping.
///
/// # Safety
/// The program has written nothing to the mapping.
pub unsafe fn keep_unwritten(span: Span) {
    if defer_locking(span) {
        // SAFETY: the copies equal the section's pages. If they stay, they only take RAM.
        unsafe { memory::drop_pages(span) }.unwrap_or(());
    }
}

pub fn mapping_of(allocation: &Allocation, len: usize) -> Mapping {
    Mapping {
        address: allocation.span.start,
        len,
        node: allocation.node.map(u32::from),
        large_pages: allocation.has(Traits::LARGE | Traits::PREFERS_LARGE),
    }
}
