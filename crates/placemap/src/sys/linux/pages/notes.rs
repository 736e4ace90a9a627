//! What features note about pages, and must forget when those go.

use crate::model::Span;
use crate::sys::linux::kernel::machine::page_numbers;
use crate::sys::linux::ledger::sparse::Sparse;

/// The width of a page number.
pub const PAGE_BITS: usize = 36;

/// By page number: proof that a reset page still has its data.
pub static RESET_PROOFS: Sparse = Sparse::new(PAGE_BITS);

/// One bit for each 16 bytes whose validity as a call target is not that of its run.
pub static TARGET_EXCEPTIONS: Sparse = Sparse::new(38);
/// The bytes that one word of those covers.
pub const TARGET_WORD: usize = 16 * 64;

/// By the page number of each reserved view's start: 1. It only says where to look.
pub static RESERVED_VIEWS: Sparse = Sparse::new(PAGE_BITS);

/// By the block that it starts in: the end of a range that may have stale or abandoned pages.
pub static UNFINISHED: Sparse = Sparse::new(27);
/// It is large, so that the list stays short when there is no memory for a longer one.
pub const UNFINISHED_BLOCK: usize = 2 << 20;

#[inline]
pub fn forget_targets(span: Span) {
    TARGET_EXCEPTIONS.clear(|| span.start / TARGET_WORD..span.end / TARGET_WORD);
}

#[inline]
pub fn forget_contents(span: Span) {
    RESET_PROOFS.clear(|| page_numbers(span));
    forget_targets(span);
}

pub fn add_unfinished(span: Span) {
    UNFINISHED.update(span.start / UNFINISHED_BLOCK, |end| end.max(span.end as u64));
}
