//! The `Heap` functions, for both kinds of heap.

use super::private::{PrivateHeap, locked};
use crate::abi::argument::{Bool, Pointer, pointer};
use crate::abi::error::{fail, reply, reply_or, require, succeeds};
use crate::abi::{export::exports, forking::Forking, headroom, once::Once};
use crate::objects::object::Handle;
use crate::{heaps::process::ProcessHeap, sync::futex::CriticalSection};
use placemap::{Protection, Result};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockWriteGuard};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Diagnostics::Debug::EXCEPTION_RECORD;
use windows_sys::Win32::System::Memory::{
    HEAP_CREATE_ENABLE_EXECUTE, HEAP_GENERATE_EXCEPTIONS, HEAP_NO_SERIALIZE,
    HEAP_REALLOC_IN_PLACE_ONLY, HEAP_ZERO_MEMORY, PROCESS_HEAP_ENTRY,
};

exports!(GetProcessHeap, HeapAlloc, HeapFree);

pub mod more {
    use super::*;
    crate::abi::export::companions!(
        HeapCreate,
        HeapDestroy,
        HeapReAlloc,
        HeapSize,
        HeapValidate,
        HeapWalk,
        HeapLock,
        HeapUnlock,
        HeapCompact,
        HeapSetInformation,
        HeapQueryInformation,
        GetProcessHeaps
    );
}

/// It lies below the handles of objects, and is no address of a private heap.
pub const PROCESS_HEAP: Handle = 0x202;

struct Heap {
    flags: u32,
    is_bounded: bool,
    /// What the program has asked for, which changes nothing else.
    kind: AtomicU32,
    /// What `HeapLock` takes.
    gate: CriticalSection,
    inner: Mutex<PrivateHeap>,
}

const STANDARD: u32 = 0;
const LOW_FRAGMENTATION: u32 = 2;

type Heaps = BTreeMap<Handle, Arc<Heap>>;

static HEAPS: RwLock<Heaps> = RwLock::new(BTreeMap::new());
static PROCESS_KIND: AtomicU32 = AtomicU32::new(STANDARD);
static PROCESS_GATE: CriticalSection = CriticalSection::new(0);

/// Locks the list for a change. From the first, `fork` does so too, so that a child finds it free.
fn change() -> RwLockWriteGuard<'static, Heaps> {
    thread_local! {
        static FORKING: Forking<RwLockWriteGuard<'static, Heaps>> = const { Forking::new() };
    }
    extern "C" fn prepare() {
        FORKING.with(|forking| forking.hold(change));
    }
    extern "C" fn resume() {
        FORKING.with(Forking::release);
    }
    static REGISTERED: Once<i32> = Once::new();
    // SAFETY: the handlers are functions of this library, and go if it is unloaded.
    REGISTERED
        .get_or_init(|| unsafe { libc::pthread_atfork(Some(prepare), Some(resume), Some(resume)) });
    HEAPS.write().unwrap_or_else(PoisonError::into_inner)
}

fn find(heap: Handle) -> Result<Arc<Heap>> {
    HEAPS
        .read()
        .unwrap_or_else(PoisonError::into_inner)
        .get(&heap)
        .cloned()
        .map_or_else(|| fail(ERROR_INVALID_HANDLE), Ok)
}

/// Runs `act` with the heap locked. It gets `None` for the process heap.
fn with<T>(
    heap: Handle,
    flags: u32,
    act: impl FnOnce(Option<&mut PrivateHeap>) -> Result<T>,
) -> Result<T> {
    if heap == PROCESS_HEAP {
        return act(None);
    }
    let heap = find(heap)?;
    if (flags | heap.flags) & HEAP_NO_SERIALIZE != 0 {
        return act(Some(&mut locked(&heap.inner)));
    }
    heap.gate.enter();
    let result = act(Some(&mut locked(&heap.inner)));
    heap.gate.leave();
    result
}

/// # Safety
/// The callers have nothing to drop.
unsafe fn block_or_raise(heap: Handle, flags: u32, result: Result<usize>) -> usize {
    if result.is_err()
        && (flags | find(heap).map_or(0, |heap| heap.flags)) & HEAP_GENERATE_EXCEPTIONS != 0
    {
        // SAFETY: this function has nothing to drop either.
        unsafe {
            crate::faults::dispatch::raise(EXCEPTION_RECORD {
                ExceptionCode: STATUS_NO_MEMORY,
                ..Default::default()
            })
        };
    }
    reply(|| result)
}

extern "C" fn GetProcessHeap() -> Handle {
    PROCESS_HEAP
}

extern "C" fn HeapCreate(flags: u32, initial: usize, most: usize) -> Handle {
    let protection = if flags & HEAP_CREATE_ENABLE_EXECUTE != 0 {
        Protection::ExecuteReadWrite
    } else {
        Protection::ReadWrite
    };
    let most = if most == 0 {
        None
    } else {
        most.max(initial).checked_next_multiple_of(placemap::page_size())
    };
    if let Err(error) = headroom::check() {
        return reply(|| Err(error));
    }
    let heap = Arc::new(Heap {
        flags,
        is_bounded: most.is_some(),
        kind: AtomicU32::new(STANDARD),
        gate: CriticalSection::new(0),
        inner: Mutex::new(PrivateHeap::new(protection, most.unwrap_or(usize::MAX))),
    });
    let handle = Arc::as_ptr(&heap).addr() | 2;
    change().insert(handle, heap);
    handle
}

/// The process heap stays.
unsafe extern "C" fn HeapDestroy(heap: Handle) -> Bool {
    let removed = change().remove(&heap);
    succeeds(|| require(removed.is_some() || heap == PROCESS_HEAP, ERROR_INVALID_HANDLE))
}

pub unsafe extern "C" fn HeapAlloc(heap: Handle, flags: u32, size: usize) -> usize {
    let made = with(heap, flags, |own| {
        own.map_or_else(
            || ProcessHeap::allocate(size),
            |own| own.allocate(size, flags & HEAP_ZERO_MEMORY != 0),
        )
    });
    // SAFETY: C calls this, or a function that holds only numbers.
    unsafe { block_or_raise(heap, flags, made) }
}

unsafe extern "C" fn HeapFree(heap: Handle, flags: u32, block: usize) -> Bool {
    let free = |own: Option<&mut PrivateHeap>| match own {
        Some(own) => require(block == 0 || own.free(block), ERROR_INVALID_PARAMETER),
        None => {
            // SAFETY: the caller gives the block up.
            unsafe { ProcessHeap::free(block) };
            Ok(())
        }
    };
    succeeds(|| with(heap, flags, free))
}

/// # Safety
/// A block of the process heap is null or live.
unsafe fn size_of_block(own: Option<&PrivateHeap>, block: usize) -> Result<usize> {
    // SAFETY: it is live.
    let size = own.map_or_else(
        || (block != 0).then(|| unsafe { ProcessHeap::size(block) }),
        |own| own.blocks.get(&block).map(|block| block.size),
    );
    size.map_or_else(|| fail(ERROR_INVALID_PARAMETER), Ok)
}

pub unsafe extern "C" fn HeapSize(heap: Handle, flags: u32, block: usize) -> usize {
    // SAFETY: Windows too demands a live block.
    let size = |own: Option<&mut PrivateHeap>| unsafe { size_of_block(own.as_deref(), block) };
    reply_or(usize::MAX, || with(heap, flags, size))
}

pub unsafe extern "C" fn HeapReAlloc(heap: Handle, flags: u32, block: usize, size: usize) -> usize {
    // SAFETY: the block is live and the caller's, and each write stays within the new size.
    let made = with(heap, flags, |mut own| unsafe {
        let (before, must_stay) =
            (size_of_block(own.as_deref(), block)?, flags & HEAP_REALLOC_IN_PLACE_ONLY != 0);
        // A block that halves moves, so that the rest can be used again.
        let stays = (must_stay || size >= before / 2)
            && own.as_mut().map_or_else(
                || ProcessHeap::resize_in_place(block, size),
                |own| own.resize_in_place(block, size),
            );
        let mut made = block;
        if !stays {
            require(!must_stay, ERROR_NOT_ENOUGH_MEMORY)?;
            made = own
                .as_mut()
                .map_or_else(|| ProcessHeap::allocate(size), |own| own.allocate(size, false))?;
            pointer::<u8>(made).copy_from(pointer(block), before.min(size));
            own.map_or_else(|| ProcessHeap::free(block), |own| _ = own.free(block));
        }
        if flags & HEAP_ZERO_MEMORY != 0 && size > before {
            pointer::<u8>(made + before).write_bytes(0, size - before);
        }
        Ok(made)
    });
    // SAFETY: C calls this, or a function that holds only numbers.
    unsafe { block_or_raise(heap, flags, made) }
}

/// The C library lists no blocks, so one of the process heap is only checked to be memory.
extern "C" fn HeapValidate(heap: Handle, flags: u32, block: usize) -> Bool {
    let is_memory = || block.is_multiple_of(16) && placemap::os::probe(block, 1, true).is_ok();
    (with(heap, flags, |own| {
        Ok(block == 0 || own.map_or_else(is_memory, |own| own.blocks.contains_key(&block)))
    }) == Ok(true))
    .into()
}

extern "C" fn HeapWalk(heap: Handle, entry: Pointer<PROCESS_HEAP_ENTRY>) -> Bool {
    const BUSY: u16 = 4;
    succeeds(|| {
        with(heap, 0, |own| {
            let Some(own) = own else { return fail(ERROR_NOT_SUPPORTED) };
            let Some((&block, found)) =
                own.blocks.range(entry.get()?.lpData.addr().saturating_add(1)..).next()
            else {
                return fail(ERROR_NO_MORE_ITEMS);
            };
            entry.set(PROCESS_HEAP_ENTRY {
                lpData: pointer(block),
                cbData: found.size as u32,
                cbOverhead: 8,
                wFlags: BUSY,
                ..Default::default()
            })
        })
    })
}

fn at_gate(heap: Handle, act: fn(&CriticalSection)) -> Bool {
    succeeds(|| {
        (heap != PROCESS_HEAP)
            .then(|| find(heap))
            .transpose()
            .map(|own| act(own.as_ref().map_or(&PROCESS_GATE, |own| &own.gate)))
    })
}

extern "C" fn HeapLock(heap: Handle) -> Bool {
    at_gate(heap, CriticalSection::enter)
}

extern "C" fn HeapUnlock(heap: Handle) -> Bool {
    at_gate(heap, CriticalSection::leave)
}

/// Both allocators join free blocks at once, and neither tells the largest. 0 with no error says so.
extern "C" fn HeapCompact(heap: Handle, flags: u32) -> usize {
    crate::abi::error::set_last(0);
    reply(|| with(heap, flags, |_| Ok(0)))
}

/// The three classes tune Windows' allocator, and change no result.
extern "C" fn HeapSetInformation(
    heap: Handle,
    class: u32,
    value: Pointer<u32>,
    size: usize,
) -> Bool {
    succeeds(|| match class {
        0 => require(size >= 4, ERROR_INSUFFICIENT_BUFFER)
            .and_then(|()| set_kind(heap, value.get()?)),
        1 | 3 if heap == 0 => Ok(()),
        1 | 3 => with(heap, 0, |_| Ok(())),
        _ => fail(ERROR_INVALID_PARAMETER),
    })
}

fn set_kind(heap: Handle, wanted: u32) -> Result<()> {
    let own = (heap != PROCESS_HEAP).then(|| find(heap)).transpose()?;
    let is_excluded =
        own.as_ref().is_some_and(|own| own.is_bounded || own.flags & HEAP_NO_SERIALIZE != 0);
    let kind = own.as_ref().map_or(&PROCESS_KIND, |own| &own.kind);
    match wanted {
        LOW_FRAGMENTATION => {
            require(!is_excluded, ERROR_INVALID_PARAMETER).map(|()| kind.store(wanted, Relaxed))
        }
        // There is no way back.
        _ => require(wanted == STANDARD && kind.load(Relaxed) == STANDARD, ERROR_GEN_FAILURE),
    }
}

extern "C" fn HeapQueryInformation(
    heap: Handle,
    class: u32,
    out: Pointer<u32>,
    room: usize,
    needed: Pointer<usize>,
) -> Bool {
    succeeds(|| {
        let kind = if heap == PROCESS_HEAP {
            PROCESS_KIND.load(Relaxed)
        } else {
            find(heap)?.kind.load(Relaxed)
        };
        require(class == 0, ERROR_INVALID_PARAMETER)?;
        needed.set_if_given(4)?;
        require(room >= 4, ERROR_INSUFFICIENT_BUFFER).and_then(|()| out.set(kind))
    })
}

extern "C" fn GetProcessHeaps(room: u32, out: Pointer<Handle>) -> u32 {
    reply(|| {
        let heaps = HEAPS.read().unwrap_or_else(PoisonError::into_inner);
        headroom::for_units(heaps.len())?;
        let all = Vec::from_iter([PROCESS_HEAP].into_iter().chain(heaps.keys().copied()));
        drop(heaps);
        let out = out.output(all.len().min(room as usize))?;
        all.iter().enumerate().for_each(|(index, &heap)| out.set(index, heap));
        Ok(all.len() as u32)
    })
}
