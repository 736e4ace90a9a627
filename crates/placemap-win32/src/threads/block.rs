//! A thread's block: its `TEB`, and the values of its slots. Allocators read TLS values straight from
//! the `TEB`, so those lie where Windows has them.

use super::{life::stack, record::key_with};
use crate::abi::argument::pointer;
use crate::abi::error::{fail, os_error};
use crate::abi::{export::companions, once::Once};
use crate::sync::futex::thread_id;
use placemap::Result;
use rustix::mm::{MapFlags, ProtFlags};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::{cell::Cell, ops::Range};
use windows_sys::Win32::Foundation::ERROR_NO_SYSTEM_RESOURCES;

companions!(NtCurrentTeb);

/// The places of each kind of slot.
pub const TLS: Range<usize> = 0..1088;
pub const FLS: Range<usize> = TLS.end..TLS.end + 4080;
/// So many TLS values lie in the `TEB` itself.
const DIRECT: usize = 64;

/// The words of the `TEB` that have a value. The others are 0.
mod word {
    pub const STACK_BASE: usize = 1;
    pub const STACK_LIMIT: usize = 2;
    pub const SELF: usize = 6;
    pub const PROCESS_ID: usize = 8;
    pub const THREAD_ID: usize = 9;
    pub const TLS_SLOTS: usize = 0x1480 / 8;
    pub const TLS_EXPANSION_SLOTS: usize = 0x1780 / 8;
    pub const COUNT: usize = TLS_EXPANSION_SLOTS + 1;
}

/// It comes straight from the kernel, since allocators are the callers, and is kept for a later thread.
#[repr(C)]
pub struct Block {
    teb: [AtomicUsize; word::COUNT],
    next: AtomicUsize,
    /// The owner's id once its destructor has run, or else 0. The block stays that thread's until the
    /// thread is gone, since allocators take its address for the thread's identity.
    ended: AtomicU32,
    later_values: [AtomicUsize; FLS.end - DIRECT],
}

static FIRST: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static OWN: Cell<Option<&'static Block>> = const { Cell::new(None) };
}

impl Block {
    #[inline]
    pub fn value(&self, place: usize) -> &AtomicUsize {
        match place.checked_sub(DIRECT) {
            None => &self.teb[word::TLS_SLOTS + place],
            Some(later) => &self.later_values[later],
        }
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).expose_provenance()
    }

    /// Takes the block if its thread is gone.
    fn take(&self) -> bool {
        let owner = self.ended.load(SeqCst);
        // SAFETY: signal 0 only looks for the thread.
        let is_gone = || unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), owner, 0) } != 0;
        owner != 0 && is_gone() && self.ended.compare_exchange(owner, 0, SeqCst, SeqCst).is_ok()
    }
}

fn block_at(address: usize) -> Option<&'static Block> {
    // SAFETY: callers pass 0 or a block's address, and a block stays.
    unsafe { pointer::<Block>(address).as_ref() }
}

pub fn all() -> impl Iterator<Item = &'static Block> {
    std::iter::successors(block_at(FIRST.load(SeqCst)), |block| block_at(block.next.load(SeqCst)))
}

#[inline]
pub fn own() -> Option<&'static Block> {
    OWN.get()
}

/// This thread's block, whose values will be retired when the thread ends.
#[inline]
pub fn own_for_store() -> Result<&'static Block> {
    match OWN.get() {
        Some(block) if block.ended.load(Relaxed) == 0 => Ok(block),
        _ => adopt(),
    }
}

/// For each slot 0 if it is free, or else this, or its callback.
pub const PLAIN: usize = 1;
pub static SLOTS: [AtomicUsize; FLS.end] = [const { AtomicUsize::new(0) }; FLS.end];

/// Gives a value to its slot's callback, and then forgets it.
pub fn retire(block: &Block, place: usize) {
    let (callback, value) = (SLOTS[place].load(SeqCst), block.value(place).load(Relaxed));
    if value != 0 && block.value(place).swap(0, SeqCst) != 0 && callback > PLAIN {
        // SAFETY: the number is the callback that `FlsAlloc` was given.
        unsafe { std::mem::transmute::<usize, extern "C" fn(usize)>(callback)(value) };
    }
}

/// For a thread that ends.
fn retire_all(block: &Block) {
    if TLS.into_iter().any(|place| block.value(place).load(Relaxed) != 0) {
        super::callbacks::thread_ends();
    }
    // A callback may set a value again.
    FLS.chain(FLS).chain(TLS).for_each(|place| retire(block, place));
}

extern "C" fn thread_ends(block: *mut libc::c_void) {
    let Some(block) = block_at(block.expose_provenance()) else { return };
    retire_all(block);
    block.ended.store(thread_id(), SeqCst);
}

#[cold]
fn adopt() -> Result<&'static Block> {
    static KEY: Once<Option<libc::pthread_key_t>> = Once::new();
    let block = OWN.get().map_or_else(start_block, Ok)?;
    let Some(key) = KEY.get_or_init(|| key_with(thread_ends)) else {
        return fail(ERROR_NO_SYSTEM_RESOURCES);
    };
    block.ended.store(0, SeqCst);
    // SAFETY: the key was made above.
    unsafe { libc::pthread_setspecific(key, pointer(block.address())) };
    Ok(block)
}

fn start_block() -> Result<&'static Block> {
    let block = match all().find(|block| block.take()) {
        Some(used) => {
            // Its thread may have stored a value after its destructor. Untouched pages stay so.
            for word in used.teb.iter().chain(&used.later_values) {
                if word.load(Relaxed) != 0 {
                    word.store(0, Relaxed);
                }
            }
            used
        }
        None => new_block()?,
    };
    let (limit, base) = stack().unwrap_or_default();
    for (word, value) in [
        (word::STACK_BASE, base),
        (word::STACK_LIMIT, limit),
        (word::SELF, block.address()),
        (word::PROCESS_ID, std::process::id() as usize),
        (word::THREAD_ID, thread_id() as usize),
        (word::TLS_EXPANSION_SLOTS, block.later_values.as_ptr().expose_provenance()),
    ] {
        block.teb[word].store(value, Relaxed);
    }
    OWN.set(Some(block));
    Ok(block)
}

fn new_block() -> Result<&'static Block> {
    // `NtCurrentTeb` has no way to fail, so a few threads get a block at a memory limit too.
    // SAFETY: all zeros is a valid block.
    static LAST: [(AtomicBool, Block); 4] = unsafe { std::mem::zeroed() };
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel picks the address.
    let mapped = unsafe {
        rustix::mm::mmap_anonymous(pointer(0), size_of::<Block>(), access, MapFlags::PRIVATE)
    };
    let block = match mapped {
        // SAFETY: the mapping stays, and all zeros is a valid block.
        Ok(mapping) => unsafe { &*mapping.cast::<Block>() },
        Err(errno) => {
            let unused = LAST.iter().find(|(is_used, _)| !is_used.swap(true, SeqCst));
            &unused.ok_or_else(|| os_error(errno))?.1
        }
    };
    let link = |first| {
        block.next.store(first, SeqCst);
        Some(block.address())
    };
    // It cannot fail, since `link` always gives a value.
    _ = FIRST.fetch_update(SeqCst, SeqCst, link);
    Ok(block)
}

extern "C" fn NtCurrentTeb() -> usize {
    OWN.get().or_else(|| adopt().ok()).map_or(0, Block::address)
}
