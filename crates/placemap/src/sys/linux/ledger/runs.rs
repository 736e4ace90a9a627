//! Every run of every allocation. Runs never overlap, the runs of an allocation cover it, and
//! neighbours in one allocation differ in state. Reading never waits.

use super::leaf::Leaf;
use super::pool::Pool;
use super::run::Run;
use super::slots::{Scratch, Slots};
use super::sync::Table;
use super::tree::{Entry, MOST_NEW, Nodes, Tree};
use crate::model::{Result, Span};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering};

/// The nodes of all trees.
pub(super) static NODES: Nodes =
    Pool { cells: Table::new(), free: AtomicU64::new(0), used: AtomicU32::new(0) };
// SAFETY: it holds only numbers, and zeros mean that every slot is free.
pub(super) static SLOTS: Slots = unsafe { std::mem::zeroed() };
static RUNS: Tree = Tree { nodes: &NODES, root: AtomicU64::new(0) };
static COUNT: AtomicUsize = AtomicUsize::new(0);
static DEFERRED: AtomicUsize = AtomicUsize::new(0);

/// The most runs that [`replace`] takes, besides what is left of the two neighbours.
pub(super) const BATCH: usize = MOST_NEW - 2;

/// Call this before changing the kernel's mappings: recording the change then cannot fail.
#[inline]
pub fn prepare() -> Result<()> {
    NODES.prepare(256)
}

/// Like [`prepare`], for that many new entries in any tree.
pub fn prepare_for(entries: usize) -> Result<()> {
    let last = 256 + (entries / 4).min(1 << 24) as u32;
    // Each chunk on the way is at least this long.
    (256..last).step_by(512).chain([last]).try_for_each(|headroom| NODES.prepare(headroom))
}

/// About how many runs there are.
pub fn count() -> usize {
    (COUNT.load(Ordering::Relaxed) as isize).max(0) as usize
}

/// The sum of [`Run::deferred`].
pub fn deferred() -> usize {
    DEFERRED.load(Ordering::Relaxed)
}

/// A number that each change makes different.
#[inline]
pub fn version() -> u64 {
    RUNS.version()
}

#[inline]
fn holds(entry: &Entry, address: usize) -> bool {
    (entry.key..entry.value[0]).contains(&(address as u64))
}

/// The run that holds `address`.
#[inline(always)]
pub fn get(address: usize) -> Option<Run> {
    let entry = RUNS.with(|tree| tree.at_or_before(address as u64))?;
    holds(&entry, address).then(|| Run::from_entry(entry))
}

/// The last run that starts below `address`.
pub fn before(address: usize) -> Option<Run> {
    let key = (address as u64).checked_sub(1)?;
    RUNS.with(|tree| tree.at_or_before(key)).map(Run::from_entry)
}

/// The first run that starts at or above `address`.
pub fn from(address: usize) -> Option<Run> {
    RUNS.with(|tree| tree.at_or_after(address as u64)).map(Run::from_entry)
}

/// The runs that overlap `span`, lowest first, across any gaps.
pub fn overlapping(mut span: Span) -> impl Iterator<Item = Run> {
    std::iter::from_fn(move || {
        let run =
            (span.start < span.end).then(|| get(span.start).or_else(|| from(span.start)))??;
        span.start = run.span.end;
        (run.span.start < span.end).then_some(run)
    })
}

#[inline(always)]
fn are_alike(one: &Entry, other: &Entry) -> bool {
    (1..one.value.len()).all(|at| one.value[at] == other.value[at])
}

/// Appends `entry`, or lengthens the last one if nothing tells them apart.
#[inline]
pub(super) fn append(entries: &mut [Entry], len: &mut usize, entry: Entry) {
    match entries[..*len].last_mut() {
        Some(last) if last.value[0] == entry.key && are_alike(last, &entry) => {
            last.value[0] = entry.value[0]
        }
        _ => (entries[*len], *len) = (entry, *len + 1),
    }
}

/// What a change has added to the commit charge, the count of runs and the deferred bytes.
#[derive(Default)]
struct Totals {
    charge: isize,
    count: isize,
    deferred: isize,
}

impl Totals {
    /// Runs outside the changed `span` are only cut or joined, and weigh the same afterwards.
    #[inline(always)]
    fn weigh(&mut self, sign: isize, entry: Entry, span: Span) {
        let inside =
            Span::new(span.start.max(entry.key as usize), span.end.min(entry.value[0] as usize));
        if inside.start < inside.end {
            let run = Run { span: inside, ..Run::from_entry(entry) };
            self.charge += sign * run.charge() as isize;
            self.deferred += sign * run.deferred() as isize;
        }
    }
}

/// Puts `new` in the place of whatever `span` holds, in one step, and gives the change in the
/// commit charge. The caller has claimed the span. Its neighbours may be changing meanwhile.
#[inline(always)]
pub(super) fn replace(span: Span, new: &[Entry], scratch: &Scratch) -> isize {
    let quick = replace_in_leaf(span, new, &scratch.spare_nodes);
    let mut totals = quick.unwrap_or_else(|| replace_anywhere(span, new));
    new.iter().for_each(|&entry| totals.weigh(1, entry, span));
    let count = totals.count + scratch.uncounted.load(Ordering::Relaxed) as i32 as isize;
    scratch.uncounted.store((count % 16) as u32, Ordering::Relaxed);
    for (total, change) in [(&COUNT, count - count % 16), (&DEFERRED, totals.deferred)] {
        if change != 0 {
            total.fetch_add(change as usize, Ordering::Relaxed);
        }
    }
    totals.charge
}

/// Gives `None`, and changes nothing, if more than one leaf would change. `new` is all of `span`.
fn replace_in_leaf(span: Span, new: &[Entry], spare: &AtomicU32) -> Option<Totals> {
    let (start, end) = (span.start as u64, span.end as u64);
    RUNS.with(|tree| {
        let Some(leaf) = Leaf::find(tree, end)? else { return Ok(None) };
        let (old, to) = (leaf.node, leaf.rank);
        let mut from = to;
        while from > 0 && old.key(from - 1) >= start {
            from -= 1;
        }
        let starts_anew = || {
            old.key(0) == start
                && new
                    .first()
                    .is_none_or(|new| Run::from_entry(*new).allocation.span.start == span.start)
        };
        if from == 0 && !leaf.is_first && !starts_anew() {
            return Ok(None);
        }
        let joins =
            |at: usize, new: Option<&Entry>| new.is_some_and(|new| are_alike(new, &old.entry(at)));
        let end_of = |at: usize| old.first_value(at).load(Ordering::Relaxed);
        // The run that goes on above the span, and the two seams.
        let upper = to.checked_sub(1).filter(|&at| end_of(at) > end);
        let joins_lower = from > 0 && joins(from - 1, new.first());
        let joins_upper = upper.is_some_and(|at| joins(at, new.last()));
        let (added, kept) = (&new[usize::from(joins_lower)..], upper.filter(|_| !joins_upper));
        let after = from + added.len();
        let rest = after + usize::from(kept.is_some());
        let len = rest + leaf.len.saturating_sub(to);
        if !leaf.may_have(len) {
            return Ok(None);
        }
        leaf.rewrite(len, spare, |made| {
            let set_end = |at: usize, end| made.first_value(at).store(end, Ordering::Relaxed);
            for at in 0..from {
                made.put(at, old.entry(at));
            }
            if from > 0 {
                set_end(
                    from - 1,
                    if joins_lower { new[0].value[0] } else { end_of(from - 1).min(start) },
                );
            }
            for (entry, at) in added.iter().zip(from..) {
                made.put(at, *entry);
            }
            match upper {
                Some(at) if joins_upper => set_end(after - 1, end_of(at)),
                Some(at) => made.put(after, Entry { key: end, ..old.entry(at) }),
                None => {}
            }
            for at in rest..len {
                made.put(at, old.entry(at - rest + to));
            }
        })?;
        let mut totals = Totals { count: len as isize - leaf.len as isize, ..Totals::default() };
        for at in from.saturating_sub(1)..to {
            totals.weigh(-1, old.entry(at), span);
        }
        Ok(Some(totals))
    })
}

#[cold]
fn replace_anywhere(span: Span, new: &[Entry]) -> Totals {
    let (start, end) = (span.start as u64, span.end as u64);
    RUNS.with(|tree| {
        let (mut all, mut len, mut keys) = ([Entry::default(); MOST_NEW], 0, start..end);
        // A neighbour matters if it reaches into the span, or may join a new run.
        let joins = |old: &Entry, new: Option<&Entry>| new.is_some_and(|new| are_alike(new, old));
        let last = tree.at_or_before(end)?;
        let lower = match last {
            Some(last) if last.key >= start => tree.at_or_before(start - 1)?,
            other => other,
        };
        if let Some(mut lower) =
            lower.filter(|lower| lower.value[0] > start || joins(lower, new.first()))
        {
            (keys.start, lower.value[0]) = (lower.key, lower.value[0].min(start));
            append(&mut all, &mut len, lower);
        }
        new.iter().for_each(|&entry| append(&mut all, &mut len, entry));
        if let Some(upper) =
            last.filter(|last| last.value[0] > end && (last.key < end || joins(last, new.last())))
        {
            keys.end = end + 1;
            append(&mut all, &mut len, Entry { key: end, ..upper });
        }
        let mut totals = Totals { count: len as isize, ..Totals::default() };
        tree.replace(keys, &all[..len], &mut |entry| {
            totals.count -= 1;
            totals.weigh(-1, entry, span);
        })?;
        Ok(totals)
    })
}
