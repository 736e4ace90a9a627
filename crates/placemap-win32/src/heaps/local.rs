//! Local and global memory, in the process heap. The two families take each other's handles.

use super::calls::{HeapReAlloc, PROCESS_HEAP};
use super::{live, moveable::Moveable, process::ProcessHeap};
use crate::abi::argument::Bool;
use crate::abi::error::{self, fail, reply, reply_or, require};
use crate::abi::export::exports;
use placemap::Result;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::{HEAP_REALLOC_IN_PLACE_ONLY, HEAP_ZERO_MEMORY};
use {
    LocalFree as GlobalFree, LocalHandle as GlobalHandle, LocalLock as GlobalLock,
    LocalSize as GlobalSize,
};

exports!(LocalFree);

pub mod more {
    use super::*;
    crate::abi::export::companions!(
        LocalAlloc,
        LocalReAlloc,
        LocalSize,
        LocalLock,
        LocalUnlock,
        LocalHandle,
        LocalFlags,
        GlobalAlloc,
        GlobalReAlloc,
        GlobalSize,
        GlobalLock,
        GlobalUnlock,
        GlobalHandle,
        GlobalFlags,
        GlobalFree
    );
}

const MOVEABLE: u32 = 0x2;
const MODIFY: u32 = 0x80;
/// Any of these bits asks for it.
const DISCARDABLE: u32 = 0xF00;
const GLOBAL_DISCARDABLE: u32 = 0x100;
const SHARE: u32 = 0x2000;
const DISCARDED: u32 = 0x4000;
const INVALID_HANDLE: u32 = 0x8000;

enum Memory {
    /// A live block. It may be that of a moveable one, which the caller has locked.
    Block(usize),
    Handle(&'static Moveable),
}

impl Memory {
    /// # Safety
    /// No other thread frees that memory meanwhile, and `free` has not been given it.
    unsafe fn of(value: usize) -> Result<Self> {
        if Moveable::may_be_handle(value) {
            // `HeapFree` may have taken its block.
            let is_whole = |entry: &&Moveable| entry.block() == 0 || live::contains(entry.block());
            return Moveable::of_handle(value)
                .filter(is_whole)
                .map_or_else(|| fail(ERROR_INVALID_HANDLE), |it| Ok(Self::Handle(it)));
        }
        require(live::contains(value), ERROR_INVALID_HANDLE).map(|()| Self::Block(value))
    }

    /// It is 0 for a discarded one.
    fn block(&self) -> usize {
        match *self {
            Self::Block(block) => block,
            Self::Handle(entry) => entry.block(),
        }
    }

    fn entry(&self) -> Option<&'static Moveable> {
        match *self {
            // SAFETY: the block is live.
            Self::Block(block) => unsafe { Moveable::of_block(block) },
            Self::Handle(entry) => Some(entry),
        }
    }
}

/// Runs `act` on the memory that `value` names, or gives `failure`.
///
/// # Safety
/// As for [`Memory::of`].
unsafe fn with<T>(value: usize, failure: T, act: impl FnOnce(Memory) -> Result<T>) -> T {
    // SAFETY: the conditions are the same.
    reply_or(failure, || unsafe { Memory::of(value) }.and_then(act))
}

/// The flags that a moveable block remembers.
fn kept(flags: u32) -> u32 {
    flags & SHARE | if flags & DISCARDABLE != 0 { DISCARDABLE } else { 0 }
}

fn allocate(flags: u32, size: usize) -> usize {
    reply(|| {
        if flags & MOVEABLE == 0 {
            return ProcessHeap::allocate(size);
        }
        let entry = Moveable::new(kept(flags))?;
        if size > 0 {
            let block = ProcessHeap::allocate(size).inspect_err(|_| _ = entry.end())?;
            // SAFETY: the block is new.
            unsafe { entry.set_block(block) };
        }
        Ok(entry.handle())
    })
}

extern "C" fn LocalAlloc(flags: u32, size: usize) -> usize {
    allocate(flags & !SHARE, size)
}

extern "C" fn GlobalAlloc(flags: u32, size: usize) -> usize {
    allocate(flags, if flags & MOVEABLE == 0 { size.max(1) } else { size })
}

unsafe extern "C" fn LocalFree(value: usize) -> usize {
    let free = |memory: Memory| {
        let block = memory.entry().map_or(memory.block(), Moveable::end);
        // SAFETY: the caller gives the block up.
        unsafe { ProcessHeap::free(block) };
        Ok(0)
    };
    // SAFETY: Windows too demands that nothing else frees it.
    if value == 0 { 0 } else { unsafe { with(value, value, free) } }
}

/// Gives the block's new address.
fn resize(memory: &Memory, size: usize, may_move: bool) -> Result<usize> {
    let (entry, stay) = (memory.entry(), if may_move { 0 } else { HEAP_REALLOC_IN_PLACE_ONLY });
    let block = match memory.block() {
        0 => ProcessHeap::allocate(size)?,
        // SAFETY: the block is live and the caller's, and without the flag for it no exception is raised.
        block => unsafe { HeapReAlloc(PROCESS_HEAP, stay | HEAP_ZERO_MEMORY, block, size) },
    };
    require(block != 0, ERROR_NOT_ENOUGH_MEMORY)?;
    if let Some(entry) = entry {
        // SAFETY: the block has just been made or resized.
        unsafe { entry.set_block(block) };
    }
    Ok(block)
}

fn reallocate(memory: Memory, size: usize, flags: u32) -> Result<usize> {
    let is_moveable = flags & MOVEABLE != 0;
    match memory {
        Memory::Block(block) if flags & MODIFY != 0 => Ok(block),
        Memory::Handle(entry) if flags & MODIFY != 0 => {
            entry.add_flags(kept(flags) & DISCARDABLE);
            Ok(entry.handle())
        }
        _ if flags & DISCARDABLE != 0 => fail(ERROR_INVALID_PARAMETER),
        Memory::Block(_) => resize(&memory, size, is_moveable),
        Memory::Handle(entry) if size == 0 => {
            require(is_moveable && entry.locks() == 0, ERROR_INVALID_PARAMETER)?;
            // SAFETY: nobody has the block locked, and the caller gives its contents up.
            unsafe {
                let block = entry.block();
                entry.set_block(0);
                ProcessHeap::free(block);
            }
            Ok(entry.handle())
        }
        Memory::Handle(entry) => {
            resize(&memory, size, is_moveable || entry.locks() == 0).map(|_| entry.handle())
        }
    }
}

unsafe extern "C" fn LocalReAlloc(value: usize, size: usize, flags: u32) -> usize {
    // SAFETY: Windows too demands that nothing else frees it.
    unsafe { with(value, 0, |memory| reallocate(memory, size, flags)) }
}

/// Unlike the local call, it can make a fixed block moveable.
unsafe extern "C" fn GlobalReAlloc(value: usize, size: usize, flags: u32) -> usize {
    let act = |memory: Memory| {
        if flags & (MODIFY | MOVEABLE) != MODIFY | MOVEABLE || memory.entry().is_some() {
            return reallocate(memory, size, flags);
        }
        let entry = Moveable::new(kept(flags))?;
        // SAFETY: the block is live, and Windows too demands one of these calls' own.
        unsafe { entry.set_block(memory.block()) };
        Ok(entry.handle())
    };
    // SAFETY: Windows too demands that nothing else frees it.
    unsafe { with(value, 0, act) }
}

unsafe extern "C" fn LocalSize(value: usize) -> usize {
    let size = |memory: Memory| match memory.block() {
        0 => Ok(0),
        // SAFETY: the block is live.
        block => Ok(unsafe { ProcessHeap::size(block) }),
    };
    // SAFETY: Windows too demands that nothing else frees it.
    unsafe { with(value, 0, size) }
}

unsafe extern "C" fn LocalLock(value: usize) -> usize {
    let lock = |memory: Memory| {
        require(memory.block() != 0, ERROR_DISCARDED)?;
        if let Memory::Handle(entry) = memory {
            entry.lock();
        }
        Ok(memory.block())
    };
    // SAFETY: Windows too demands that nothing else frees it.
    if value == 0 { 0 } else { unsafe { with(value, 0, lock) } }
}

/// `FALSE` with no error: the block is not locked any more.
fn unlock(memory: Memory) -> Result<Bool> {
    let Memory::Handle(entry) = memory else { return fail(ERROR_NOT_LOCKED) };
    let Some(left) = entry.unlock() else { return fail(ERROR_NOT_LOCKED) };
    if left == 0 {
        error::set_last(0);
    }
    Ok((left > 0).into())
}

unsafe extern "C" fn LocalUnlock(value: usize) -> Bool {
    // SAFETY: Windows too demands that nothing else frees it.
    unsafe { with(value, 0, unlock) }
}

unsafe extern "C" fn GlobalUnlock(value: usize) -> Bool {
    let act = |memory| if matches!(memory, Memory::Block(_)) { Ok(1) } else { unlock(memory) };
    // SAFETY: Windows too demands that nothing else frees it.
    unsafe { with(value, 0, act) }
}

unsafe extern "C" fn LocalHandle(block: usize) -> usize {
    let find = |memory: Memory| match memory {
        Memory::Block(_) => Ok(memory.entry().map_or(block, Moveable::handle)),
        Memory::Handle(_) => fail(ERROR_INVALID_HANDLE),
    };
    if block == 0 {
        return reply(|| fail(ERROR_INVALID_PARAMETER));
    }
    // SAFETY: Windows too demands that nothing else frees it.
    unsafe { with(block, 0, find) }
}

/// `shown` are those of the remembered flags that the family reports.
fn flags(memory: Memory, shown: u32) -> Result<u32> {
    let Memory::Handle(entry) = memory else { return Ok(0) };
    Ok(entry.flags() & shown | entry.locks() | if entry.block() == 0 { DISCARDED } else { 0 })
}

unsafe extern "C" fn LocalFlags(value: usize) -> u32 {
    // SAFETY: Windows too demands that nothing else frees it.
    unsafe { with(value, INVALID_HANDLE, |memory| flags(memory, DISCARDABLE | SHARE)) }
}

unsafe extern "C" fn GlobalFlags(value: usize) -> u32 {
    // SAFETY: Windows too demands that nothing else frees it.
    unsafe { with(value, INVALID_HANDLE, |memory| flags(memory, GLOBAL_DISCARDABLE | SHARE)) }
}
