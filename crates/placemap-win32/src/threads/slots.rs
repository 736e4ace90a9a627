//! TLS and FLS slots. A fibre is a thread here, so they differ only in the callbacks.

use crate::abi::argument::{Bool, pointer};
use crate::abi::error::{self, fail, os_error, reply, reply_or, require, succeeds};
use crate::abi::export::companions;
use crate::abi::once::Once;
use placemap::Result;
use rustix::mm::{MapFlags, ProtFlags};
use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use windows_sys::Win32::Foundation::*;

companions!(
    TlsAlloc,
    TlsFree,
    TlsGetValue,
    TlsSetValue,
    FlsAlloc,
    FlsFree,
    FlsGetValue,
    FlsSetValue
);

/// The places of each kind in the tables. Index 0 is never given out: ports take it for none.
const TLS: Range<usize> = 0..1088;
const FLS: Range<usize> = TLS.end..TLS.end + 4080;

/// For each slot 0 if it is free, or else this, or its callback.
const PLAIN: usize = 1;
static SLOTS: [AtomicUsize; FLS.end] = [const { AtomicUsize::new(0) }; FLS.end];

/// One thread's values. It comes straight from the kernel, since allocators are the callers, and is
/// kept for the next thread.
#[repr(C)]
struct Block {
    next: AtomicUsize,
    is_spare: AtomicBool,
    values: [AtomicUsize; FLS.end],
}

static FIRST: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static OWN: Cell<Option<&'static Block>> = const { Cell::new(None) };
}

fn block_at(address: usize) -> Option<&'static Block> {
    // SAFETY: callers pass 0 or a block's mapping, which stays. All zeros is a valid block.
    unsafe { pointer::<Block>(address).as_ref() }
}

fn blocks() -> impl Iterator<Item = &'static Block> {
    std::iter::successors(block_at(FIRST.load(SeqCst)), |block| block_at(block.next.load(SeqCst)))
}

/// Gives a value to its slot's callback, and then forgets it.
fn retire(block: &Block, place: usize) {
    let (callback, value) = (SLOTS[place].load(SeqCst), block.values[place].load(Relaxed));
    if value != 0 && block.values[place].swap(0, SeqCst) != 0 && callback > PLAIN {
        // SAFETY: the number is the callback that `FlsAlloc` was given.
        unsafe { std::mem::transmute::<usize, extern "C" fn(usize)>(callback)(value) };
    }
}

extern "C" fn thread_ends(block: *mut libc::c_void) {
    let Some(block) = block_at(block.expose_provenance()) else { return };
    if TLS.into_iter().any(|place| block.values[place].load(Relaxed) != 0) {
        super::callbacks::thread_ends();
    }
    // A callback may set a value again.
    FLS.chain(FLS).chain(TLS).for_each(|place| retire(block, place));
    OWN.set(None);
    block.is_spare.store(true, SeqCst);
}

#[cold]
fn adopt() -> Result<&'static Block> {
    static KEY: Once<Option<libc::pthread_key_t>> = Once::new();
    let Some(key) = KEY.get_or_init(|| crate::threads::life::key_with(thread_ends)) else {
        return fail(ERROR_NO_SYSTEM_RESOURCES);
    };
    let block =
        blocks().find(|block| block.is_spare.swap(false, SeqCst)).map_or_else(new_block, Ok)?;
    OWN.set(Some(block));
    // SAFETY: the key was made above.
    unsafe { libc::pthread_setspecific(key, std::ptr::from_ref(block).cast()) };
    Ok(block)
}

fn new_block() -> Result<&'static Block> {
    // SAFETY: the kernel picks the address. The mapping stays, and all zeros is a valid block.
    let block = unsafe {
        &*rustix::mm::mmap_anonymous(
            pointer(0),
            size_of::<Block>(),
            ProtFlags::READ | ProtFlags::WRITE,
            MapFlags::PRIVATE,
        )
        .map_err(os_error)?
        .cast::<Block>()
    };
    let link = |first| {
        block.next.store(first, SeqCst);
        Some(std::ptr::from_ref(block).expose_provenance())
    };
    FIRST.fetch_update(SeqCst, SeqCst, link).unwrap_or(0);
    Ok(block)
}

#[inline]
fn place(kind: Range<usize>, index: u32) -> Result<usize> {
    let is_missing = index == 0 && kind == FLS;
    require((index as usize) < kind.len() && !is_missing, ERROR_INVALID_PARAMETER)
        .map(|()| kind.start + index as usize)
}

fn allocate(kind: Range<usize>, callback: usize) -> u32 {
    let free = SLOTS[kind]
        .iter()
        .skip(1)
        .position(|slot| slot.compare_exchange(0, callback.max(PLAIN), SeqCst, SeqCst).is_ok());
    reply_or(u32::MAX, || {
        free.map_or_else(|| fail(ERROR_NO_MORE_ITEMS), |index| Ok(index as u32 + 1))
    })
}

fn free(kind: Range<usize>, index: u32) -> Bool {
    succeeds(|| {
        let place = place(kind, index)?;
        require(SLOTS[place].load(SeqCst) != 0, ERROR_INVALID_PARAMETER)?;
        blocks().for_each(|block| retire(block, place));
        SLOTS[place].store(0, SeqCst);
        Ok(())
    })
}

#[inline]
fn get(kind: Range<usize>, index: u32) -> usize {
    error::set_last(0);
    reply(|| {
        place(kind, index)
            .map(|place| OWN.get().map_or(0, |block| block.values[place].load(Relaxed)))
    })
}

#[inline]
fn set(kind: Range<usize>, index: u32, value: usize) -> Bool {
    succeeds(|| {
        place(kind, index).and_then(|place| {
            OWN.get().map_or_else(adopt, Ok).map(|block| block.values[place].store(value, Relaxed))
        })
    })
}

extern "C" fn TlsAlloc() -> u32 {
    allocate(TLS, PLAIN)
}

extern "C" fn TlsFree(index: u32) -> Bool {
    free(TLS, index)
}

extern "C" fn TlsGetValue(index: u32) -> usize {
    get(TLS, index)
}

extern "C" fn TlsSetValue(index: u32, value: usize) -> Bool {
    set(TLS, index, value)
}

unsafe extern "C" fn FlsAlloc(callback: usize) -> u32 {
    allocate(FLS, callback)
}

extern "C" fn FlsFree(index: u32) -> Bool {
    free(FLS, index)
}

extern "C" fn FlsGetValue(index: u32) -> usize {
    get(FLS, index)
}

extern "C" fn FlsSetValue(index: u32, value: usize) -> Bool {
    set(FLS, index, value)
}
