//! What features note about pages, and must forget when those go.

use crate::model::Span;
use crate::sys::linux::kernel::machine::{page_number, page_numbers};
use crate::sys::linux::ledger::sparse::Sparse;

/// By page number: proof that a reset page still has its data.
pub static RESET_PROOFS: Sparse = Sparse::new();

/// One bit for each 16 bytes whose validity as a call target is not that of its run.
pub static TARGET_EXCEPTIONS: Sparse = Sparse::new();
/// The bytes that one word of those covers.
pub const TARGET_WORD: usize = 16 * 64;

/// By the page number of each reserved view's start: its attachment.
pub static RESERVED_VIEWS: Sparse = Sparse::new();

/// By the page number of its start: the end of a range that may have stale or abandoned runs.
pub static UNFINISHED: Sparse = Sparse::new();

#[inline]
pub fn forget_targets(span: Span) {
    TARGET_EXCEPTIONS.clear(span.start / TARGET_WORD..span.end / TARGET_WORD);
}

#[inline]
pub fn forget_contents(span: Span) {
    RESET_PROOFS.clear(page_numbers(span));
    forget_targets(span);
}

pub fn add_unfinished(span: Span) {
    UNFINISHED.update(page_number(span.start), |end| end.max(span.end as u64));
}
