//! Address space for the records that allocations may come to need, so that `RLIMIT_AS` does not
//! keep their parts from being given back. It takes no RAM until it is used.

use super::allocation::{self, Allocation, Shape};
use super::table;
use crate::model::Span;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

/// Few machines can commit more.
const MOST: usize = 64 << 30;
/// Less needs no more than is always kept.
const LEAST: usize = 16 << 20;

/// The length of all allocations together. A `fork` can leave it a little off.
static SPANNED: AtomicIsize = AtomicIsize::new(0);

/// Call this once the kernel has granted the range, so that a refusal takes nothing.
#[inline]
pub fn note_arrival(new: &Allocation) {
    let len = new.span.len();
    let total = SPANNED.fetch_add(len as isize, Relaxed) + len as isize;
    if total >= LEAST as isize {
        table::set_aside_for(MOST.min(total as usize));
    }
    if len >= LEAST && new.shape == Shape::Placeholder {
        allocation::set_aside_for(MOST.min(len));
    }
}

#[inline]
pub fn note_departure(span: Span) {
    SPANNED.fetch_sub(span.len() as isize, Relaxed);
}
