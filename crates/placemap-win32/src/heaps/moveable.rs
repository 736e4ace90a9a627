//! The handles of moveable blocks. It takes no lock, so a forked child can use it.
//!
//! The entries take turns, so a freed handle stays wrong for long.

use super::process::ProcessHeap;
use crate::abi::error::fail;
use placemap::Result;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicUsize};
use windows_sys::Win32::Foundation::ERROR_NOT_ENOUGH_MEMORY;

/// As on Windows.
const MOST: usize = 1 << 16;
const MOST_LOCKS: u32 = 0xFF;
/// The first entry's handle. It is no address, so a program that takes it for the block faults at once.
const FIRST_HANDLE: usize = (1 << 55) + 8;

#[repr(C, align(16))]
pub struct Moveable {
    /// 0 while it is discarded. Otherwise a block of the process heap, whose tag is this entry's index.
    block: AtomicUsize,
    /// 0 while the entry is free. Otherwise [`IN_USE`], and the flags that the block was given.
    flags: AtomicU32,
    locks: AtomicU32,
}

const IN_USE: u32 = 1;

static TABLE: AtomicPtr<[Moveable; MOST]> = AtomicPtr::new(std::ptr::null_mut());
static NEXT: AtomicUsize = AtomicUsize::new(0);

fn table() -> &'static [Moveable] {
    // SAFETY: the pointer is null, or to a table that is never freed.
    unsafe { TABLE.load(SeqCst).as_ref() }.map_or(&[], |table| table)
}

fn make_table() -> &'static [Moveable] {
    if table().is_empty() {
        let layout = std::alloc::Layout::new::<[Moveable; MOST]>();
        // SAFETY: the layout is not empty, and zeros are free entries. Nobody has seen one that is freed.
        unsafe {
            let new = std::alloc::alloc_zeroed(layout);
            if !new.is_null()
                && TABLE.compare_exchange(std::ptr::null_mut(), new.cast(), SeqCst, SeqCst).is_err()
            {
                std::alloc::dealloc(new, layout);
            }
        }
    }
    table()
}

impl Moveable {
    /// A discarded one.
    pub fn new(flags: u32) -> Result<&'static Self> {
        let table = make_table();
        let mut turns = table.iter().map(|_| &table[NEXT.fetch_add(1, SeqCst) % MOST]);
        let take =
            |entry: &&Self| entry.flags.compare_exchange(0, flags | IN_USE, SeqCst, SeqCst).is_ok();
        turns.find(take).map_or_else(|| fail(ERROR_NOT_ENOUGH_MEMORY), Ok)
    }

    pub fn may_be_handle(value: usize) -> bool {
        value >= FIRST_HANDLE && value - FIRST_HANDLE < MOST * size_of::<Self>()
    }

    pub fn of_handle(handle: usize) -> Option<&'static Self> {
        let entry = table().get(handle.wrapping_sub(FIRST_HANDLE) / size_of::<Self>())?;
        (entry.handle() == handle && entry.flags.load(SeqCst) != 0).then_some(entry)
    }

    /// # Safety
    /// The block is a live one of the process heap.
    pub unsafe fn of_block(block: usize) -> Option<&'static Self> {
        // SAFETY: it is live.
        table().get(unsafe { ProcessHeap::tag(block) }).filter(|entry| entry.block() == block)
    }

    fn index(&self) -> usize {
        (std::ptr::from_ref(self).addr() - table().as_ptr().addr()) / size_of::<Self>()
    }

    pub fn handle(&self) -> usize {
        FIRST_HANDLE + self.index() * size_of::<Self>()
    }

    pub fn block(&self) -> usize {
        self.block.load(SeqCst)
    }

    /// # Safety
    /// The block is 0, or a live one from [`ProcessHeap::allocate`].
    pub unsafe fn set_block(&self, block: usize) {
        if block != 0 {
            // SAFETY: the conditions are the same.
            unsafe { ProcessHeap::set_tag(block, self.index() as u16) };
        }
        self.block.store(block, SeqCst);
    }

    pub fn flags(&self) -> u32 {
        self.flags.load(SeqCst) & !IN_USE
    }

    pub fn add_flags(&self, flags: u32) {
        self.flags.fetch_or(flags, SeqCst);
    }

    pub fn locks(&self) -> u32 {
        self.locks.load(SeqCst)
    }

    pub fn lock(&self) {
        // The count stops at its highest.
        _ = self
            .locks
            .fetch_update(SeqCst, SeqCst, |locks| (locks < MOST_LOCKS).then(|| locks + 1));
    }

    /// Gives the locks that are left, or `None` if there was none.
    pub fn unlock(&self) -> Option<u32> {
        self.locks
            .fetch_update(SeqCst, SeqCst, |locks| locks.checked_sub(1))
            .ok()
            .map(|before| before - 1)
    }

    /// Frees the entry, and gives its block.
    pub fn end(&self) -> usize {
        let block = self.block.swap(0, SeqCst);
        self.locks.store(0, SeqCst);
        self.flags.store(0, SeqCst);
        block
    }
}
