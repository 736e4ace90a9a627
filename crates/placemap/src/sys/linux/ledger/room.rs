//! Address space for the records that allocations may come to need. It takes no RAM until it is used.
//!
//! A decommit or a store cannot be refused, and could get none at `RLIMIT_AS`. So the room is a part
//! of an allocation's price: under that limit, the allocation is refused without it.

use super::allocation::{Allocation, RECORDS, Shape};
use super::table::{DEPTH, NODES, nodes_for};
use crate::model::{Error, GRANULARITY, Result, Span};
use crate::sys::linux::kernel::table::Room;
use rustix::process::{Resource, getrlimit};
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

/// It provides for no more bytes. Their nodes hold more runs than a process has mappings by default.
const MOST: usize = 64 << 30;
/// Less needs no more than is always kept.
const LEAST: usize = 16 << 20;

/// The length of all allocations together. A `fork` can leave it a little off.
static SPANNED: AtomicIsize = AtomicIsize::new(0);

/// The nodes for all allocations to differ page by page, once there are `more` bytes of them.
#[inline]
fn nodes(more: usize) -> usize {
    // Those that are in use count only as far as they may lead to an allocation. The others are
    // inside one, and if they counted again, what is released could not be allocated again.
    let leading = NODES.used().min(DEPTH as usize * RECORDS.used());
    leading + nodes_for(more.saturating_add_signed(SPANNED.load(Relaxed)).min(MOST))
}

/// The records for cutting `new` into blocks, if it is a large placeholder.
#[inline]
fn records(new: &Allocation) -> usize {
    let is_large_placeholder = new.span.len() >= LEAST && new.shape == Shape::Placeholder;
    if is_large_placeholder { RECORDS.used() + new.span.len().min(MOST) / GRANULARITY } else { 0 }
}

#[inline(always)]
pub fn suffices_for(new: &Allocation) -> bool {
    let len = new.span.len();
    (len as isize).wrapping_add(SPANNED.load(Relaxed)) < LEAST as isize
        || NODES.has_room_for(nodes(len)) && (len < LEAST || RECORDS.has_room_for(records(new)))
}

/// Takes the room for `new`, and keeps it only if `place` succeeds.
#[cold]
pub fn extend_for(new: Allocation, place: &mut dyn FnMut() -> Result<()>) -> Result<()> {
    let (nodes, records) = (nodes(new.span.len()), records(&new));
    let take = || Ok::<_, Error>([NODES.room_for(nodes)?, RECORDS.room_for(records)?]);
    // With no limit, the room comes second, so that it cannot lie in the way of a huge allocation.
    let first = getrlimit(Resource::As).current.map(|_| take()).transpose()?;
    place()?;
    first.or_else(|| take().ok()).iter_mut().flatten().for_each(Room::keep);
    Ok(())
}

/// Makes up for allocations that arrived together, each unaware of the others. For small ones the
/// nodes that are always kept do that.
#[inline(always)]
pub fn catch_up(arrived: usize) {
    if arrived >= LEAST / 16 && !NODES.has_room_for(nodes(0)) {
        take_if_possible();
    }
}

#[cold]
fn take_if_possible() {
    if let Ok(mut room) = NODES.room_for(nodes(0)) {
        room.keep();
    }
}

#[inline]
pub fn note_arrival(span: Span) {
    SPANNED.fetch_add(span.len() as isize, Relaxed);
}

#[inline]
pub fn note_departure(span: Span) {
    SPANNED.fetch_sub(span.len() as isize, Relaxed);
}
