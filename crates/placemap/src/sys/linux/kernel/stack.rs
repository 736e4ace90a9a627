//! The room that the main stack may grow into. Windows reserves it, so it is never handed out.

use super::machine::{page_size, stack_top};
use super::maps::Maps;
use crate::model::{GRANULARITY, Result, Span, align_down};
use rustix::process::{Resource, getrlimit};

/// The most that is kept, and what is kept for a stack with no limit.
const MOST: usize = 64 << 30;
const UNLIMITED: usize = 1 << 30;
/// The kernel keeps so many pages free below a stack.
const GAP: usize = 256;

fn for_limit(limit: usize) -> Span {
    let lowest = stack_top().saturating_sub(limit + GAP * page_size());
    Span::new(align_down(lowest, GRANULARITY), stack_top())
}

/// All that the limit gives the stack now, if that has a part of `span`.
pub fn reach_in(span: Span) -> Option<Span> {
    if !for_limit(MOST).overlaps(span) {
        return None;
    }
    let limit = getrlimit(Resource::Stack).current.map_or(UNLIMITED, |limit| limit as usize);
    Some(for_limit(limit.min(MOST))).filter(|room| room.overlaps(span))
}

/// The same, but only as far as the stack can really grow. It asks the kernel.
pub fn room_in(span: Span) -> Option<Span> {
    let room = reach_in(span)?;
    let start = Maps::open().and_then(|maps| above_others(&maps, room)).unwrap_or(room.start);
    Some(Span { start, ..room }).filter(|room| room.overlaps(span))
}

/// Where the highest other mapping in `room` ends. A limit that was raised can reach past some, and
/// the stack cannot.
fn above_others(maps: &Maps, room: Span) -> Result<usize> {
    if maps.at_or_after(room.start)?.is_none_or(|first| first.span.end >= room.end) {
        return Ok(room.start);
    }
    // A lock or a change of protection cuts the stack into several mappings.
    let mut bottom = room.end;
    while bottom > room.start
        && let Some(part) = maps.at(bottom - 1)?.filter(|part| part.inode == 0)
    {
        bottom = part.span.start;
    }
    let (mut low, mut high) = (room.start, bottom);
    while low < high {
        let middle = align_down(low + (high - low) / 2, page_size());
        match maps.at_or_after(middle)?.filter(|other| other.span.start < bottom) {
            Some(other) => low = other.span.end,
            None => high = middle,
        }
    }
    Ok(low)
}
