//! A set of offsets, kept as ranges.

use std::ops::Range;

/// Ascending, and apart from each other. It allocates only once something is inserted.
#[derive(Debug)]
pub(super) struct RangeSet(Vec<Range<usize>>);

impl RangeSet {
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// The indexes of the members that overlap `range`.
    #[inline]
    fn overlapping(&self, range: &Range<usize>) -> Range<usize> {
        let first = self.0.partition_point(|member| member.end <= range.start);
        if range.is_empty() {
            return first..first;
        }
        first..self.0.partition_point(|member| member.start < range.end)
    }

    /// The parts of `range` that are in the set.
    #[inline]
    pub fn within(&self, range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let members = self.0[self.overlapping(&range)].iter();
        members.map(move |member| member.start.max(range.start)..member.end.min(range.end))
    }

    /// The parts of `range` that are not in the set.
    pub fn outside(&self, range: Range<usize>) -> Vec<Range<usize>> {
        let mut rest = Self(vec![range.clone()]);
        self.within(range).for_each(|member| rest.remove(member));
        rest.0.retain(|part| !part.is_empty());
        rest.0
    }

    pub fn insert(&mut self, range: Range<usize>) {
        let touching = self.overlapping(&(range.start.saturating_sub(1)..range.end + 1));
        let joined = (self.0[touching.clone()].iter())
            .fold(range, |all, member| all.start.min(member.start)..all.end.max(member.end));
        self.0.splice(touching, [joined]);
    }

    #[inline]
    pub fn remove(&mut self, range: Range<usize>) {
        let hit = self.overlapping(&range);
        if !hit.is_empty() {
            let ends = [self.0[hit.start].start..range.start, range.end..self.0[hit.end - 1].end];
            self.0.splice(hit, ends.into_iter().filter(|end| !end.is_empty()));
        }
    }
}
