//! A thread's `TEB`. Allocators take its address for the thread's identity, and read and write TLS
//! values straight in it.
//!
//! It is a thread-local with no destructor, so it needs no key, mapping or lock, and lasts through
//! the C library's last `free`. Nothing lists the `TEB`s, so only its own thread touches one.

use super::life::stack;
use crate::abi::error::keeping_errno;
use crate::abi::export::companions;
use crate::sync::futex::thread_id;
use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

companions!(NtCurrentTeb);

/// So many TLS values lie in the `TEB` itself.
pub const DIRECT: usize = 64;

/// The words of the `TEB` that have a value. The others are 0.
mod word {
    pub const STACK_BASE: usize = 1;
    pub const STACK_LIMIT: usize = 2;
    /// It is 0 until the header is filled.
    pub const SELF: usize = 6;
    pub const PROCESS_ID: usize = 8;
    pub const THREAD_ID: usize = 9;
    pub const TLS_SLOTS: usize = 0x1480 / 8;
    pub const TLS_EXPANSION_SLOTS: usize = 0x1780 / 8;
    pub const COUNT: usize = TLS_EXPANSION_SLOTS + 1;
}

/// How often each direct slot has been freed.
static STAMPS: [AtomicU64; DIRECT] = [const { AtomicU64::new(0) }; DIRECT];
/// It rises after a stamp has, and before that slot can be given out again.
static EPOCH: AtomicU64 = AtomicU64::new(0);

struct Own {
    teb: [Cell<usize>; word::COUNT],
    /// A direct value is stale if its stamp here differs from that in [`STAMPS`].
    stamps: [Cell<u64>; DIRECT],
    /// What [`EPOCH`] was before the stamps were last compared.
    epoch: Cell<u64>,
}

thread_local! {
    static OWN: Own = const {
        Own {
            teb: [const { Cell::new(0) }; word::COUNT],
            stamps: [const { Cell::new(0) }; DIRECT],
            epoch: Cell::new(0),
        }
    };
}

impl Own {
    #[cold]
    fn clear_stale(&self) {
        let epoch = EPOCH.load(Acquire);
        for (index, stamp) in STAMPS.iter().enumerate() {
            let stamp = stamp.load(Acquire);
            if self.stamps[index].get() != stamp {
                self.teb[word::TLS_SLOTS + index].set(0);
                self.stamps[index].set(stamp);
            }
        }
        self.epoch.set(epoch);
    }

    #[cold]
    fn fill_header(&self) {
        let (limit, base) = keeping_errno(stack).unwrap_or_default();
        self.teb[word::STACK_BASE].set(base);
        self.teb[word::STACK_LIMIT].set(limit);
        self.teb[word::PROCESS_ID].set(std::process::id() as usize);
        self.teb[word::THREAD_ID].set(thread_id() as usize);
        self.teb[word::SELF].set(self.teb.as_ptr().expose_provenance());
    }
}

/// Clears this thread's values of the direct slots that have been freed since it last did.
pub fn catch_up() {
    OWN.with(|own| {
        if own.epoch.get() != EPOCH.load(Acquire) {
            own.clear_stale();
        }
    });
}

/// Makes every thread's value of a direct slot stale.
pub fn expire(index: usize) {
    STAMPS[index].fetch_add(1, Release);
    EPOCH.fetch_add(1, Release);
    catch_up();
}

/// The caller has [caught up](catch_up), and the index is below [`DIRECT`].
pub fn value(index: usize) -> usize {
    OWN.with(|own| own.teb[word::TLS_SLOTS + index].get())
}

/// The caller has [caught up](catch_up), and the index is below [`DIRECT`].
pub fn set_value(index: usize, value: usize) {
    OWN.with(|own| own.teb[word::TLS_SLOTS + index].set(value));
}

/// Sets the address of the other TLS values, or 0.
pub fn set_expansion(address: usize) {
    OWN.with(|own| own.teb[word::TLS_EXPANSION_SLOTS].set(address));
}

extern "C" fn NtCurrentTeb() -> usize {
    catch_up();
    OWN.with(|own| {
        if own.teb[word::SELF].get() == 0 {
            own.fill_header();
        }
        own.teb[word::SELF].get()
    })
}
