//! The memory of `TEB`s. It comes straight from the kernel, since allocators are the callers.
//!
//! A thread needs its `TEB` through the C library's last `free`, which comes after every destructor.
//! So nobody gives one back: a new thread takes that of a thread which the kernel says is gone.

use crate::abi::argument::{join_halves, pointer};
use rustix::mm::{Advice, MapFlags, ProtFlags};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

pub const WORDS: usize = 0x1788 / 8;
/// How many owners a new thread asks after. With more than one, the list stops growing.
const PROBES: usize = 4;

#[repr(C)]
struct Entry {
    words: [AtomicUsize; WORDS],
    next: AtomicUsize,
    /// The ids of the process and the thread.
    owner: AtomicU64,
}

/// A forked child finds it empty, since one of the parent's entries belongs to the thread that forked.
#[repr(C)]
struct List {
    first: AtomicUsize,
    /// The entry at which the search goes on, or 0 for the first.
    cursor: AtomicUsize,
}

/// Memory that no allocator knows of. It gives the address.
pub fn map_zeros(len: usize) -> rustix::io::Result<usize> {
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel picks the address.
    let mapping = unsafe { rustix::mm::mmap_anonymous(pointer(0), len, access, MapFlags::PRIVATE) };
    Ok(mapping?.expose_provenance())
}

fn list() -> Option<&'static List> {
    static ADDRESS: AtomicUsize = AtomicUsize::new(0);
    if ADDRESS.load(SeqCst) == 0 {
        let (len, made) = (size_of::<List>(), map_zeros(size_of::<List>()).ok()?);
        // SAFETY: the page is new, and nobody else has seen it. Without the advice, the process id
        // in each entry still keeps a child off it.
        unsafe {
            _ = rustix::mm::madvise(pointer(made), len, Advice::LinuxWipeOnFork);
            if ADDRESS.compare_exchange(0, made, SeqCst, SeqCst).is_err() {
                _ = rustix::mm::munmap(pointer(made), len);
            }
        }
    }
    // SAFETY: the mapping stays, and all zeros is a valid list.
    unsafe { pointer::<List>(ADDRESS.load(SeqCst)).as_ref() }
}

fn entry_at(address: usize) -> Option<&'static Entry> {
    // SAFETY: callers pass 0 or an entry's mapping, which stays. All zeros is a valid entry.
    unsafe { pointer::<Entry>(address).as_ref() }
}

fn is_gone(owner: u64) -> bool {
    let (process, thread) = ((owner >> 32) as u32, owner as u32);
    // SAFETY: signal 0 only looks for the thread.
    let is_missing = || unsafe { libc::syscall(libc::SYS_tgkill, process, thread, 0) } != 0;
    process == std::process::id()
        && is_missing()
        && std::io::Error::last_os_error().raw_os_error() == Some(libc::ESRCH)
}

fn reuse(list: &List, own: u64) -> Option<&'static Entry> {
    for _ in 0..PROBES {
        let entry =
            entry_at(list.cursor.load(SeqCst)).or_else(|| entry_at(list.first.load(SeqCst)))?;
        list.cursor.store(entry.next.load(SeqCst), SeqCst);
        let owner = entry.owner.load(SeqCst);
        if is_gone(owner) && entry.owner.compare_exchange(owner, own, SeqCst, SeqCst).is_ok() {
            entry.words.iter().for_each(|word| word.store(0, Relaxed));
            return Some(entry);
        }
    }
    None
}

fn map(list: &List, own: u64) -> Option<&'static Entry> {
    let address = map_zeros(size_of::<Entry>()).ok()?;
    let entry = entry_at(address)?;
    entry.owner.store(own, SeqCst);
    let link = |first| {
        entry.next.store(first, SeqCst);
        Some(address)
    };
    // It cannot fail, since `link` always gives a value.
    _ = list.first.fetch_update(SeqCst, SeqCst, link);
    Some(entry)
}

/// Zeroed words that are this thread's for the rest of its life. It may change `errno`.
pub fn take() -> Option<&'static [AtomicUsize; WORDS]> {
    // The cached id is the parent's in a child that ran no fork handler.
    let thread = rustix::thread::gettid().as_raw_nonzero().get() as u32;
    let (list, own) = (list()?, join_halves(std::process::id(), thread));
    reuse(list, own).or_else(|| map(list, own)).map(|entry| &entry.words)
}
