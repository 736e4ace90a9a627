//! A thread's values of the slots, and what becomes of them as it ends. The first lie in its `TEB`,
//! and the others in a block.

use super::record::Key;
use super::teb::{self, DIRECT};
use super::teb_pool::map_zeros;
use crate::abi::argument::pointer;
use crate::abi::error::{keeping_errno, os_error};
use placemap::Result;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::{cell::Cell, ops::Range};

/// The places of each kind of slot.
pub const TLS: Range<usize> = 0..1088;
pub const FLS: Range<usize> = TLS.end..TLS.end + 4080;

/// For each slot 0 if it is free, or else this, or its callback.
pub const PLAIN: usize = 1;
pub static SLOTS: [AtomicUsize; FLS.end] = [const { AtomicUsize::new(0) }; FLS.end];

/// It comes straight from the kernel, since allocators are the callers, and is kept for the next
/// thread.
#[repr(C)]
struct Block {
    next: AtomicUsize,
    /// No thread has the block, and its values are 0.
    is_spare: AtomicBool,
    /// Those of the places from [`DIRECT`] on.
    values: [AtomicUsize; FLS.end - DIRECT],
}

static FIRST: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// The `TEB` points to its values for as long as it is here.
    static OWN: Cell<Option<&'static Block>> = const { Cell::new(None) };
    /// Whether [`thread_ends`] is going to run, or is running.
    static IS_WATCHED: Cell<bool> = const { Cell::new(false) };
}

impl Block {
    /// Gives a value to its slot's callback, and then forgets it.
    fn retire(&self, place: usize) {
        let (callback, own) = (SLOTS[place].load(SeqCst), &self.values[place - DIRECT]);
        let value = own.load(Relaxed);
        if value != 0 && own.swap(0, SeqCst) != 0 && callback > PLAIN {
            // SAFETY: the number is the callback that `FlsAlloc` was given.
            unsafe { std::mem::transmute::<usize, extern "C" fn(usize)>(callback)(value) };
        }
    }
}

fn block_at(address: usize) -> Option<&'static Block> {
    // SAFETY: callers pass 0 or a block's mapping, which stays. All zeros is a valid block.
    unsafe { pointer::<Block>(address).as_ref() }
}

fn all() -> impl Iterator<Item = &'static Block> {
    std::iter::successors(block_at(FIRST.load(SeqCst)), |block| block_at(block.next.load(SeqCst)))
}

/// Ends every thread's value of a slot that is being freed.
pub fn retire_everywhere(place: usize) {
    if place < DIRECT {
        return teb::expire(place);
    }
    for block in all() {
        block.retire(place);
    }
}

/// For a TLS slot, the caller has [caught up](teb::catch_up).
#[inline]
pub fn load(place: usize) -> usize {
    match place.checked_sub(DIRECT) {
        None => teb::value(place),
        Some(later) => OWN.get().map_or(0, |block| block.values[later].load(Relaxed)),
    }
}

/// For a TLS slot, the caller has [caught up](teb::catch_up).
#[inline]
pub fn store(place: usize, value: usize) -> Result<()> {
    match place.checked_sub(DIRECT) {
        None => teb::set_value(place, value),
        Some(later) => OWN.get().map_or_else(adopt, Ok)?.values[later].store(value, Relaxed),
    }
    // This may call `malloc`, so it comes once an allocator can find its value.
    if IS_WATCHED.get() { Ok(()) } else { keeping_errno(watch) }
}

/// Arranges for [`thread_ends`], after a thread's first store. If it fails, that store is undone.
#[cold]
fn watch() -> Result<()> {
    static KEY: Key = Key::new(thread_ends);
    // An allocator that stores a value meanwhile must not come here again.
    IS_WATCHED.set(true);
    let key = KEY.get().inspect_err(|_| forget_values())?;
    // SAFETY: the key is live. Any value but null makes its destructor run, which ignores the value.
    let failure = unsafe { libc::pthread_setspecific(key, pointer(1)) };
    // If memory is short, the next store tries again.
    IS_WATCHED.set(failure == 0);
    Ok(())
}

extern "C" fn thread_ends(_: *mut libc::c_void) {
    teb::catch_up();
    if TLS.into_iter().any(|place| load(place) != 0) {
        super::callbacks::thread_ends();
    }
    if let Some(block) = OWN.get() {
        // A callback may set a value again.
        for place in FLS.chain(FLS) {
            block.retire(place);
        }
    }
    forget_values();
}

/// Leaves the thread as it was before its first store.
fn forget_values() {
    for index in 0..DIRECT {
        teb::set_value(index, 0);
    }
    teb::set_expansion(0);
    if let Some(block) = OWN.take() {
        for value in &block.values {
            // Untouched pages stay so.
            if value.load(Relaxed) != 0 {
                value.store(0, Relaxed);
            }
        }
        block.is_spare.store(true, SeqCst);
    }
    IS_WATCHED.set(false);
}

#[cold]
fn adopt() -> Result<&'static Block> {
    let spare = all().find(|block| block.is_spare.swap(false, SeqCst));
    let block = spare.map_or_else(new_block, Ok)?;
    OWN.set(Some(block));
    teb::set_expansion(block.values.as_ptr().expose_provenance());
    Ok(block)
}

fn new_block() -> Result<&'static Block> {
    let address = map_zeros(size_of::<Block>()).map_err(os_error)?;
    // SAFETY: the mapping stays, and all zeros is a valid block.
    let block = unsafe { &*pointer::<Block>(address) };
    let link = |first| {
        block.next.store(first, SeqCst);
        Some(address)
    };
    // It cannot fail, since `link` always gives a value.
    _ = FIRST.fetch_update(SeqCst, SeqCst, link);
    Ok(block)
}
