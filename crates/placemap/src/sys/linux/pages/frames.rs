//! Address Windowing Extensions. One lock covers all frames, and what every window shows.

use super::{frame_file, notes::PAGE_BITS};
use crate::model::{Error, ErrorKind, Result, Span};
use crate::sys::linux::kernel::machine::{page_number, page_numbers, page_size};
use crate::sys::linux::kernel::memory::{self, Contents, READ_WRITE};
use crate::sys::linux::kernel::{cgroup, numa, spare};
use crate::sys::linux::ledger::charge::{self, Charge};
use crate::sys::linux::ledger::sparse::{self, Sparse};
use crate::sys::linux::ledger::{allocation::Shape, lock::Held, lock::Lock, page::Pages, runs};
use rustix::mm::MapFlags;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The home of a frame that is not mapped.
const UNMAPPED: u64 = 1;

pub static LOCK: Lock = Lock::new();
/// By frame: the address that it is mapped at, or `UNMAPPED`.
static HOMES: Sparse = Sparse::new(PAGE_BITS);
/// By page number: the frame that is mapped there.
static TENANTS: Sparse = Sparse::new(PAGE_BITS);
/// By page number of a start: the end of pages that may not show their tenants, since the kernel
/// refused an undo. They are not lent until they do.
static DOUBTFUL: Sparse = Sparse::new(PAGE_BITS);
pub static CHARGE: Charge = Charge::new();
static HAS_MAPPED: AtomicBool = AtomicBool::new(false);

fn tenant(address: usize) -> usize {
    TENANTS.get(page_number(address)) as usize
}

fn evict(address: usize) {
    match TENANTS.update(page_number(address), |_| 0) {
        0 => {}
        frame => HOMES.set(frame as usize, UNMAPPED),
    }
}

/// Maps frames from `first` on at `span`, or with 0 makes it fault.
///
/// # Safety
/// The span lies in windows, and nothing relies on what it shows now.
unsafe fn show(span: Span, first: usize) -> Result<()> {
    let mut contents = Contents::RESERVED;
    if first != 0 {
        let (fd, offset) = frame_file::find(first)?;
        contents =
            Contents { may_fail_late: false, ..Contents::file(fd, offset, READ_WRITE, false) };
        contents.flags |= MapFlags::POPULATE;
    }
    // SAFETY: a window is ours, and the caller gives up what it shows.
    unsafe { contents.map_over(span) }
}

/// Shows the recorded tenants of `span`, which lies in windows: one mapping for each stretch.
fn show_tenants(mut span: Span) -> Result<()> {
    while span.len() > 0 {
        let first = tenant(span.start);
        let follows = |&(index, at): &(usize, usize)| {
            tenant(at) == if first == 0 { 0 } else { first + index }
        };
        let part = Span::at(
            span.start,
            (span.start..span.end).step_by(page_size()).enumerate().take_while(follows).count()
                * page_size(),
        );
        // SAFETY: this is what every user of the pages expects.
        spare::retry(|| unsafe { show(part, first) })?;
        span.start = part.end;
    }
    Ok(())
}

#[cold]
fn restore(span: Span) {
    if show_tenants(span).is_err() {
        DOUBTFUL.update(page_number(span.start), |end| end.max(span.end as u64));
    }
}

/// Repeats the undos that have failed, and fails if one in `span` does again. The lock is held.
fn repair(span: Span) -> Result<()> {
    let (mut starts, mut result) = (0..usize::MAX, Ok(()));
    while let Some((page, end)) = DOUBTFUL.take_next(&mut starts) {
        let part = Span::new(page * page_size(), end as usize);
        match part.overlaps(span).then(|| show_tenants(part)) {
            Some(Ok(())) => DOUBTFUL.set(page, 0),
            Some(error) => result = error,
            None => {}
        }
    }
    result
}

/// Makes sure that each page of `span` shows its frame.
pub fn ensure(span: Span) -> Result<()> {
    if DOUBTFUL.is_empty() { Ok(()) } else { LOCK.take().and_then(|_lock| repair(span)) }
}

pub fn allocate_frames(numbers: &mut [usize], node: Option<u32>) -> Result<usize> {
    // Frames take their RAM at once, so no more are granted than fit in half of what is free.
    let room = charge::limit().saturating_sub(charge::total()).min(cgroup::ram().available / 2);
    let (wanted, mut granted) = (numbers.len().min(room / page_size()), 0);
    while granted < wanted {
        match numa::with_thread_preference(node, || take(wanted - granted)) {
            // The caller's memory is touched without the lock.
            Ok(frames) => {
                frames.for_each(|frame| (numbers[granted], granted) = (frame, granted + 1))
            }
            Err(error) if granted == 0 => return Err(error),
            Err(_) => break,
        }
    }
    if granted == 0 { Err(ErrorKind::CommitLimit.into()) } else { Ok(granted) }
}

fn take(most: usize) -> Result<std::ops::Range<usize>> {
    // Short steps keep the lock, and the blocked signals, short.
    let most = most.min(512);
    let _lock = LOCK.take()?;
    CHARGE.grow(most * page_size())?;
    let taken = frame_file::open().and_then(|()| frame_file::take(most));
    let frames = taken.clone().unwrap_or_default();
    CHARGE.shrink((most - frames.len()) * page_size());
    frames.for_each(|frame| HOMES.set(frame, UNMAPPED));
    taken
}

/// `pairs` is the library's own copy, so reading it under the lock cannot fault.
///
/// # Safety
/// The caller owns the windows and the frames, and nothing borrows those pages.
pub unsafe fn map_frames(pairs: &[(usize, usize)]) -> Result<()> {
    let (_lock, page) = (LOCK.take()?, page_size());
    spare::refill();
    let window = |address| {
        let is_owned = runs::get(address).is_some_and(|run| !run.has(Pages::ABANDONED));
        runs::allocation(address).filter(|found| is_owned && found.shape == Shape::Window)
    };
    for &(address, frame) in pairs {
        if window(address).is_none() {
            return Err(Error::invalid("the address is not in a window").with_address(address));
        }
        let home = HOMES.get(frame);
        let moves = || pairs.binary_search_by_key(&(home as usize), |pair| pair.0).is_ok();
        if frame != 0 && home != UNMAPPED && !(home != 0 && moves()) {
            return Err(
                Error::invalid("the frame is not ours, or is mapped elsewhere").with_value(frame)
            );
        }
    }
    sparse::prepare_for(pairs.iter().map(|&(address, _)| page_number(address)))?;
    HAS_MAPPED.store(true, Relaxed);
    let adjacent = |a: &(usize, usize), b: &(usize, usize)| {
        b.0 == a.0 + page
            && b.1 == a.1 + usize::from(a.1 != 0)
            && window(a.0).is_some_and(|window| window.span.contains(b.0))
    };
    let (span_of, mut done) =
        (|group: &[(usize, usize)]| Span::at(group[0].0, group.len() * page), 0);
    for group in pairs.chunk_by(adjacent) {
        // SAFETY: each address lies in a window, and the caller gives up what it showed.
        if let Err(error) = unsafe { show(span_of(group), group[0].1) } {
            // Backward, the undo passes through the same counts of mappings as the way here.
            pairs[..done].chunk_by(adjacent).rev().for_each(|group| restore(span_of(group)));
            return Err(error);
        }
        done += group.len();
    }
    pairs.iter().for_each(|&(address, _)| evict(address));
    for &(address, frame) in pairs.iter().filter(|pair| pair.1 != 0) {
        HOMES.set(frame, address as u64);
        TENANTS.set(page_number(address), frame as u64);
    }
    Ok(())
}

/// # Safety
/// The caller owns the frame, and nothing borrows it.
pub unsafe fn free_frame(frame: usize) -> Result<()> {
    let _lock = LOCK.take()?;
    let home = match HOMES.get(frame) {
        0 => return Err(Error::invalid("the frame is not ours").with_value(frame)),
        home => (home != UNMAPPED).then(|| Span::at(home as usize, page_size())),
    };
    // SAFETY: a frame's home is in a window, and the caller gives the frame up.
    home.map_or(Ok(()), |page| unsafe { show(page, 0) })?;
    frame_file::give(frame..frame + 1).inspect_err(|_| home.into_iter().for_each(restore))?;
    home.into_iter().for_each(|page| evict(page.start));
    HOMES.set(frame, 0);
    CHARGE.shrink(page_size());
    Ok(())
}

/// For a window that goes, under the [`LOCK`]. Its frames live on, unmapped.
pub fn evict_all(_lock: &Held, span: Span) {
    let mut pages = page_numbers(span);
    while let Some((page, _)) = TENANTS.take_next(&mut pages) {
        evict(page * page_size());
    }
    DOUBTFUL.clear(|| page_numbers(span));
}

/// Frames belong to one process, so a forked child's windows are empty.
pub fn disown_in_child() {
    if HAS_MAPPED.swap(false, Relaxed) {
        for run in
            runs::overlapping(Span::ALL).filter(|run| run.allocation().shape == Shape::Window)
        {
            // SAFETY: the span is a window, whose frames are the parent's. Above the mapping limit
            // they can still be closed.
            let hide = || unsafe {
                show(run.span, 0).or_else(|_| memory::protect(run.span, Contents::RESERVED.prot))
            };
            if spare::retry(hide).is_err() {
                DOUBTFUL.set(page_number(run.span.start), run.span.end as u64);
            }
        }
    }
    [&HOMES, &TENANTS].into_iter().for_each(|words| words.clear(|| 0..usize::MAX));
    CHARGE.shrink(usize::MAX);
}
