//! The memory of `TEB`s. It comes straight from the kernel, since allocators are the callers.
//!
//! A thread needs its `TEB` through the C library's last `free`, which comes after every destructor.
//! So nobody gives one back: a new thread takes that of a thread which the kernel says is gone.

use crate::abi::argument::{join_halves, pointer};
use crate::sync::futex::thread_id;
use rustix::mm::{MapFlags, ProtFlags};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

pub const WORDS: usize = 0x1788 / 8;
/// How many owners a new thread asks after. With more than one, the list stops growing.
const PROBES: usize = 4;

#[repr(C)]
struct Entry {
    words: [AtomicUsize; WORDS],
    next: AtomicUsize,
    /// The ids of the process and the thread. A forked child takes none of its parent's entries,
    /// since one of those belongs to the thread that forked.
    owner: AtomicU64,
}

static FIRST: AtomicUsize = AtomicUsize::new(0);
/// The entry at which the search goes on, or 0 for the first.
static CURSOR: AtomicUsize = AtomicUsize::new(0);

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

fn reuse(own: u64) -> Option<&'static Entry> {
    for _ in 0..PROBES {
        let entry = entry_at(CURSOR.load(SeqCst)).or_else(|| entry_at(FIRST.load(SeqCst)))?;
        CURSOR.store(entry.next.load(SeqCst), SeqCst);
        let owner = entry.owner.load(SeqCst);
        if is_gone(owner) && entry.owner.compare_exchange(owner, own, SeqCst, SeqCst).is_ok() {
            entry.words.iter().for_each(|word| word.store(0, Relaxed));
            return Some(entry);
        }
    }
    None
}

fn map(own: u64) -> Option<&'static Entry> {
    let (len, access) = (size_of::<Entry>(), ProtFlags::READ | ProtFlags::WRITE);
    // SAFETY: the kernel picks the address.
    let mapping = unsafe { rustix::mm::mmap_anonymous(pointer(0), len, access, MapFlags::PRIVATE) };
    let address = mapping.ok()?.expose_provenance();
    let entry = entry_at(address)?;
    entry.owner.store(own, SeqCst);
    let link = |first| {
        entry.next.store(first, SeqCst);
        Some(address)
    };
    // It cannot fail, since `link` always gives a value.
    _ = FIRST.fetch_update(SeqCst, SeqCst, link);
    Some(entry)
}

/// Zeroed words that are this thread's for the rest of its life. It may change `errno`.
pub fn take() -> Option<&'static [AtomicUsize; WORDS]> {
    let own = join_halves(std::process::id(), thread_id());
    reuse(own).or_else(|| map(own)).map(|entry| &entry.words)
}
