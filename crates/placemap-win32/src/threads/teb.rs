//! A thread's `TEB`. Allocators take its address for the thread's identity, and read and write TLS
//! values straight in it.
//!
//! The C library takes thread-locals out of every thread's stack, so a whole `TEB` cannot be one. A
//! thread gets it at its first `NtCurrentTeb`, and until then its values lie in a small thread-local.
//! Neither needs a key or a lock, and only their own thread touches them.

use super::{life::stack, teb_pool};
use crate::abi::error::keeping_errno;
use crate::abi::export::companions;
use crate::sync::futex::thread_id;
use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

companions!(NtCurrentTeb);

/// So many TLS values lie in the `TEB` itself.
pub const DIRECT: usize = 64;

/// The words of the `TEB` that have a value. The others are 0.
mod word {
    pub const STACK_BASE: usize = 1;
    pub const STACK_LIMIT: usize = 2;
    pub const SELF: usize = 6;
    pub const PROCESS_ID: usize = 8;
    pub const THREAD_ID: usize = 9;
    pub const HEADER: usize = 16;
    pub const TLS_SLOTS: usize = 0x1480 / 8;
    pub const TLS_EXPANSION_SLOTS: usize = 0x1780 / 8;
}

/// How often each direct slot has been freed.
static STAMPS: [AtomicU32; DIRECT] = [const { AtomicU32::new(0) }; DIRECT];
/// It rises after a stamp has, and before that slot can be given out again.
static EPOCH: AtomicU64 = AtomicU64::new(0);

struct Own {
    teb: Cell<Option<&'static [AtomicUsize; teb_pool::WORDS]>>,
    /// These two hold the values while there is no `teb`.
    direct: [AtomicUsize; DIRECT],
    expansion: AtomicUsize,
    /// `NtCurrentTeb` cannot fail. It gives this where there is no memory for more.
    header: [AtomicUsize; word::HEADER],
    /// A direct value is stale if its stamp here differs from that in [`STAMPS`].
    stamps: [Cell<u32>; DIRECT],
    /// What [`EPOCH`] was before the stamps were last compared.
    epoch: Cell<u64>,
}

thread_local! {
    static OWN: Own = const {
        Own {
            teb: Cell::new(None),
            direct: [const { AtomicUsize::new(0) }; DIRECT],
            expansion: AtomicUsize::new(0),
            header: [const { AtomicUsize::new(0) }; word::HEADER],
            stamps: [const { Cell::new(0) }; DIRECT],
            epoch: Cell::new(0),
        }
    };
}

impl Own {
    fn slot(&self, index: usize) -> &AtomicUsize {
        self.teb.get().map_or(&self.direct[index], |teb| &teb[word::TLS_SLOTS + index])
    }

    #[cold]
    fn clear_stale(&self) {
        let epoch = EPOCH.load(Acquire);
        for (index, stamp) in STAMPS.iter().enumerate() {
            let stamp = stamp.load(Acquire);
            if self.stamps[index].get() != stamp {
                self.slot(index).store(0, Relaxed);
                self.stamps[index].set(stamp);
            }
        }
        self.epoch.set(epoch);
    }

    /// A thread that has had the header alone keeps it, since the address is its identity.
    #[cold]
    fn make_teb(&self) -> usize {
        if self.header[word::SELF].load(Relaxed) != 0 {
            return self.header[word::SELF].load(Relaxed);
        }
        let Some(teb) = teb_pool::take() else { return fill_header(&self.header) };
        let address = fill_header(teb);
        for (to, from) in teb[word::TLS_SLOTS..].iter().zip(&self.direct) {
            to.store(from.load(Relaxed), Relaxed);
        }
        teb[word::TLS_EXPANSION_SLOTS].store(self.expansion.load(Relaxed), Relaxed);
        self.teb.set(Some(teb));
        address
    }
}

/// Gives its address.
fn fill_header(teb: &[AtomicUsize]) -> usize {
    let (address, (limit, base)) = (teb.as_ptr().expose_provenance(), stack().unwrap_or_default());
    teb[word::STACK_BASE].store(base, Relaxed);
    teb[word::STACK_LIMIT].store(limit, Relaxed);
    teb[word::PROCESS_ID].store(std::process::id() as usize, Relaxed);
    teb[word::THREAD_ID].store(thread_id() as usize, Relaxed);
    teb[word::SELF].store(address, Relaxed);
    address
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
    OWN.with(|own| own.slot(index).load(Relaxed))
}

/// The caller has [caught up](catch_up), and the index is below [`DIRECT`].
pub fn set_value(index: usize, value: usize) {
    OWN.with(|own| own.slot(index).store(value, Relaxed));
}

/// Sets the address of the other TLS values, or 0.
pub fn set_expansion(address: usize) {
    OWN.with(|own| {
        let word = own.teb.get().map_or(&own.expansion, |teb| &teb[word::TLS_EXPANSION_SLOTS]);
        word.store(address, Relaxed);
    });
}

extern "C" fn NtCurrentTeb() -> usize {
    catch_up();
    OWN.with(|own| match own.teb.get() {
        Some(teb) => teb.as_ptr().expose_provenance(),
        None => keeping_errno(|| own.make_teb()),
    })
}
