//! Start-up, and what `fork` does to the library.

use super::book::Held;
use super::engine::{self, Writing};
use super::{fault, frames, remote, section};
use std::cell::UnsafeCell;

/// It runs before other constructors. Handlers that are registered first prepare last, so an
/// allocator built on this library takes its own locks before ours, as it does everywhere else.
#[used]
#[unsafe(link_section = ".init_array.00100")]
static CONSTRUCTOR: extern "C" fn() = start;

/// Keeps the constructor in programs that link the static library.
pub(super) fn link_constructor() {
    std::hint::black_box(&CONSTRUCTOR);
}

extern "C" fn start() {
    // SAFETY: the three handlers are functions of this library, which the C library unregisters
    // if it is unloaded.
    unsafe { libc::pthread_atfork(Some(prepare), Some(in_parent), Some(in_child)) };
    remote::serve_if_asked();
}

/// Every lock of the library.
struct Locks {
    _names: Held<'static>,
    engine: Writing,
    _leaves: [Held<'static>; 3],
}

struct Stash(UnsafeCell<Option<Locks>>);

// SAFETY: only the thread that holds the locks touches it.
unsafe impl Sync for Stash {}

static STASH: Stash = Stash(UnsafeCell::new(None));

extern "C" fn prepare() {
    let locks = Locks {
        _names: section::names::LOCK.take(),
        engine: engine::write(),
        _leaves: [
            section::OBJECTS.hold(),
            section::names::HOLDERS.hold(),
            fault::INSTALLING.take(),
        ],
    };
    // SAFETY: this thread holds the locks.
    unsafe { *STASH.0.get() = Some(locks) };
}

fn unstash() -> Option<Locks> {
    // SAFETY: this thread ran `prepare`, and still holds the locks.
    unsafe { (*STASH.0.get()).take() }
}

extern "C" fn in_parent() {
    unstash();
}

extern "C" fn in_child() {
    if let Some(mut locks) = unstash() {
        locks.engine.forget_readers();
        locks.engine.watcher.note_fork();
        frames::disown(&mut locks.engine);
        super::residency::forget_locks(&mut locks.engine);
    }
    remote::stop_in_child();
    section::names::rejoin_in_child();
}
