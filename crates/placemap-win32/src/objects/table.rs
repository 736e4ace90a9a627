//! The table of handles. It takes no lock, so a stopped thread keeps nobody from using it.
//!
//! A value is a multiple of four, below 2^29. It names a slot and counts that slot's uses, so a
//! stale handle is an error and not another object. The first 256 slots take turns, and give 2^26
//! values before one comes again.

use super::object::{Handle, Object};
use crate::abi::error::fail;
use placemap::{Result, os::Descriptor};
use std::cell::UnsafeCell;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};
use windows_sys::Win32::Foundation::ERROR_NO_SYSTEM_RESOURCES;

const FIRST_SLOTS: usize = 256;
const SLOTS: usize = 1 << 20;
const CHUNK: usize = 256;
/// This bit of a value says that its slot is a later one.
const LATER: usize = 1 << 28;

/// A slot's state: its last value in the upper half, then these, then the count of its readers.
const OPEN: u64 = 1 << 31;
const TAKEN: u64 = 1 << 30;
const READERS: u64 = TAKEN - 1;

/// The descriptors that carry an inheritable handle across `exec`.
pub type Bequest = [Option<Descriptor>; 3];

pub struct Entry {
    pub object: Object,
    pub bequest: Mutex<Option<Bequest>>,
}

#[derive(Default)]
struct Slot {
    state: AtomicU64,
    entry: UnsafeCell<Option<Entry>>,
}

// SAFETY: the entry is written only while the slot is taken, is not open, and has no reader.
unsafe impl Sync for Slot {}

static CHUNKS: [AtomicPtr<[Slot; CHUNK]>; SLOTS / CHUNK] =
    [const { AtomicPtr::new(std::ptr::null_mut()) }; SLOTS / CHUNK];
/// Where the search for a free slot goes on, and how many slots it may use.
static NEXT: AtomicUsize = AtomicUsize::new(0);
static IN_PLAY: AtomicUsize = AtomicUsize::new(FIRST_SLOTS);

#[inline]
fn slot(index: usize) -> Option<&'static Slot> {
    // SAFETY: the pointer is null, or to a chunk that is never freed.
    unsafe { CHUNKS[index / CHUNK].load(Acquire).as_ref() }.map(|chunk| &chunk[index % CHUNK])
}

fn make_slot(index: usize) -> &'static Slot {
    slot(index).unwrap_or_else(|| {
        let chunk = Box::into_raw(Box::new(std::array::from_fn(|_| Slot::default())));
        if CHUNKS[index / CHUNK]
            .compare_exchange(std::ptr::null_mut(), chunk, AcqRel, Acquire)
            .is_err()
        {
            // SAFETY: the box was made just now, and nobody else has seen it.
            drop(unsafe { Box::from_raw(chunk) });
        }
        make_slot(index)
    })
}

#[inline]
fn index_of(handle: Handle) -> usize {
    handle / 4 % if handle & LATER == 0 { FIRST_SLOTS } else { SLOTS }
}

/// Fills the slot if it is free, under the value that `choose` makes of its last one.
fn try_fill(
    index: usize,
    choose: impl Fn(Handle) -> Handle,
    entry: &mut Option<Entry>,
) -> Option<Handle> {
    let slot = make_slot(index);
    let take = |state: u64| {
        (state as u32 == 0).then(|| (choose((state >> 32) as Handle) as u64) << 32 | TAKEN)
    };
    let handle = choose((slot.state.fetch_update(Acquire, Relaxed, take).ok()? >> 32) as Handle);
    // SAFETY: this thread has taken the slot, and it is not open yet.
    unsafe { *slot.entry.get() = entry.take() };
    slot.state.fetch_or(OPEN, Release);
    Some(handle)
}

pub fn insert(object: Object) -> Result<Handle> {
    let mut entry = Some(Entry { object, bequest: Mutex::new(None) });
    loop {
        let in_play = IN_PLAY.load(Relaxed);
        // A crowded table grows before the search gets long.
        for _ in 0..if in_play < SLOTS { FIRST_SLOTS } else { SLOTS } {
            let index = NEXT.fetch_add(1, Relaxed) % in_play;
            let (class, step) =
                if index < FIRST_SLOTS { (0, 4 * FIRST_SLOTS) } else { (LATER, 4 * SLOTS) };
            // The count skips 0, so no value is null or a small number.
            let next = |last: Handle| {
                class | ((last % LATER / step % (LATER / step - 1) + 1) * step) | (4 * index)
            };
            if let Some(handle) = try_fill(index, next, &mut entry) {
                return Ok(handle);
            }
        }
        if in_play == SLOTS {
            return fail(ERROR_NO_SYSTEM_RESOURCES);
        }
        if is_crowded(in_play)
            && IN_PLAY.compare_exchange(in_play, 2 * in_play, Relaxed, Relaxed).is_ok()
        {
            NEXT.store(in_play, Relaxed);
        }
    }
}

fn is_crowded(in_play: usize) -> bool {
    let is_taken = |index| slot(index).is_some_and(|slot| slot.state.load(Relaxed) as u32 != 0);
    (0..in_play).step_by(in_play / FIRST_SLOTS).filter(|&index| is_taken(index)).count()
        > FIRST_SLOTS / 2
}

/// Enters an inherited object under the value that it had in the parent.
pub fn insert_at(handle: Handle, object: Object) -> Option<Handle> {
    IN_PLAY.fetch_max((index_of(handle) + 1).next_power_of_two(), Relaxed);
    try_fill(index_of(handle), |_| handle, &mut Some(Entry { object, bequest: Mutex::new(None) }))
}

/// Keeps an entry alive, even if its handle is closed meanwhile.
pub struct Reading(&'static Slot);

impl std::ops::Deref for Reading {
    type Target = Entry;

    #[inline]
    fn deref(&self) -> &Entry {
        // SAFETY: the slot was open when this reader came, and is not emptied before it has gone.
        unsafe { (*self.0.entry.get()).as_ref().unwrap_unchecked() }
    }
}

impl Drop for Reading {
    #[inline]
    fn drop(&mut self) {
        if self.0.state.fetch_sub(1, AcqRel) & (OPEN | READERS) == 1 {
            // SAFETY: the slot is closed, so no reader can come, and this was the last.
            let entry = unsafe { (*self.0.entry.get()).take() };
            self.0.state.fetch_and(!TAKEN, Release);
            drop(entry);
        }
    }
}

#[inline]
fn read(slot: &'static Slot, wanted: impl Fn(Handle) -> bool) -> Option<Reading> {
    let enter =
        |state: u64| (state & OPEN != 0 && wanted((state >> 32) as Handle)).then_some(state + 1);
    slot.state.fetch_update(Acquire, Relaxed, enter).ok().map(|_| Reading(slot))
}

/// The two lowest bits of a handle are the program's.
#[inline]
pub fn untagged(handle: Handle) -> Handle {
    handle & !3
}

#[inline]
pub fn get(handle: Handle) -> Option<Reading> {
    read(slot(index_of(handle))?, |value| value == untagged(handle))
}

/// Tells whether the handle was open.
pub fn remove(handle: Handle) -> bool {
    get(handle).is_some_and(|reading| reading.0.state.fetch_and(!OPEN, AcqRel) & OPEN != 0)
}

pub fn all() -> impl Iterator<Item = Reading> {
    (0..IN_PLAY.load(Relaxed)).filter_map(|index| read(slot(index)?, |_| true))
}
