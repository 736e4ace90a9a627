//! Every run of every allocation. Runs never overlap, the runs of an allocation cover it, and
//! neighbours in one allocation differ in state. Reading never waits.

use super::pool::Pool;
use super::run::Run;
use super::slots::Slots;
use super::sync::Table;
use super::tree::{Entry, MOST_NEW, Nodes, Tree};
use crate::model::{GRANULARITY, Result, Span};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering};

/// The nodes of all trees.
pub(super) static NODES: Nodes =
    Pool { cells: Table::new(), free: AtomicU64::new(0), used: AtomicU32::new(0) };
// SAFETY: it holds only numbers, and zeros mean that every slot is free.
pub(super) static SLOTS: Slots = unsafe { std::mem::zeroed() };
static RUNS: Tree = Tree { nodes: &NODES, root: AtomicU64::new(0) };
static COUNT: AtomicUsize = AtomicUsize::new(0);
static DEFERRED: AtomicUsize = AtomicUsize::new(0);

/// The entry last seen in each 64 KiB of address space, modulo 4 GiB. It spares the walk down.
static BOOKMARKS: [AtomicU64; 1 << 16] = [const { AtomicU64::new(0) }; 1 << 16];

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

pub fn count() -> usize {
    COUNT.load(Ordering::Relaxed)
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
    let bookmark = &BOOKMARKS[address / GRANULARITY % BOOKMARKS.len()];
    let marked = bookmark.load(Ordering::Acquire);
    // A change in progress may have replaced the leaf, and not yet have said so in it.
    let known = SLOTS.is_quiet().then(|| RUNS.revisit(marked)).flatten();
    known
        .filter(|entry| holds(entry, address))
        .or_else(|| look_up(address, bookmark))
        .map(Run::from_entry)
}

fn look_up(address: usize, bookmark: &AtomicU64) -> Option<Entry> {
    let (entry, place) = RUNS.with(|tree| tree.at_or_before(address as u64))?;
    holds(&entry, address).then(|| {
        // A bookmark for one part of a block would only drive out that for another.
        if SLOTS.is_quiet() && bookmark.load(Ordering::Relaxed) >> 4 != place >> 4 {
            bookmark.store(place, Ordering::Release);
        }
        entry
    })
}

/// The last run that starts below `address`.
pub fn before(address: usize) -> Option<Run> {
    let key = (address as u64).checked_sub(1)?;
    RUNS.with(|tree| tree.at_or_before(key)).map(|found| Run::from_entry(found.0))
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

/// Appends `entry`, or lengthens the last one if nothing tells them apart.
#[inline]
pub(super) fn append(entries: &mut [Entry], len: &mut usize, entry: Entry) {
    match entries[..*len].last_mut() {
        Some(last) if last.value[0] == entry.key && last.value[1..] == entry.value[1..] => {
            last.value[0] = entry.value[0]
        }
        _ => (entries[*len], *len) = (entry, *len + 1),
    }
}

/// Puts `new` in the place of whatever `span` holds, in one step, and gives the change in the
/// commit charge. The caller has claimed the span. Its neighbours may be changing meanwhile.
pub(super) fn replace(span: Span, new: &[Entry]) -> isize {
    // Most changes add one run, and clearing room for more would show in their time.
    if new.len() <= 1 {
        replace_within::<3>(span, new)
    } else {
        replace_within::<MOST_NEW>(span, new)
    }
}

#[inline]
fn replace_within<const ROOM: usize>(span: Span, new: &[Entry]) -> isize {
    let (start, end) = (span.start as u64, span.end as u64);
    let weigh = |totals: &mut [isize; 3], sign: isize, entry: Entry| {
        let run = Run::from_entry(entry);
        for (total, amount) in totals.iter_mut().zip([run.charge(), 1, run.deferred()]) {
            *total += sign * amount as isize;
        }
    };
    let [charge, count, deferred] = RUNS.with(|tree| {
        let (mut all, mut len, mut keys) = ([Entry::default(); ROOM], 0, start..end);
        // A neighbour matters if it reaches into the span, or may join a new run.
        let joins = |old: &Entry, new: Option<&Entry>| {
            new.is_some_and(|new| new.value[1..] == old.value[1..])
        };
        let last = tree.at_or_before(end)?.map(|found| found.0);
        let lower = match last {
            Some(last) if last.key >= start => tree.at_or_before(start - 1)?.map(|found| found.0),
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
        let mut totals = [0; 3];
        tree.replace(keys, &all[..len], &mut |entry| weigh(&mut totals, -1, entry))?;
        all[..len].iter().for_each(|&entry| weigh(&mut totals, 1, entry));
        Ok(totals)
    });
    for (total, change) in [(&COUNT, count), (&DEFERRED, deferred)] {
        if change != 0 {
            total.fetch_add(change as usize, Ordering::Relaxed);
        }
    }
    charge
}
