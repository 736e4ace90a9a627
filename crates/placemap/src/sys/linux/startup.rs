//! Start-up, and what `fork` does to the library.
//!
//! Nothing is locked across a `fork`, so it waits for no other thread. The child settles whatever
//! those were doing.

use super::kernel::{descriptor::kept, machine};
use super::ledger::charge;
use super::pages::fork;
use super::{remote::server, section::names::holder, wait};
use crate::model::SystemInfo;

/// It runs before other constructors, so a child is in order before their fork handlers run.
#[used]
#[unsafe(link_section = ".init_array.00100")]
static CONSTRUCTOR: extern "C" fn() = start;

/// Every call asks for this, which keeps the constructor in programs that link statically.
#[inline]
pub fn system() -> SystemInfo {
    std::hint::black_box(&CONSTRUCTOR);
    machine::system()
}

extern "C" fn start() {
    // SAFETY: the three handlers are functions of this library, which the C library unregisters
    // if it is unloaded.
    unsafe { libc::pthread_atfork(Some(prepare), Some(in_parent), Some(in_child)) };
    if let Err(error) = charge::setting() {
        eprintln!("placemap: PLACEMAP_COMMIT_LIMIT is ignored: {error}");
    }
    server::serve_if_asked();
}

extern "C" fn prepare() {
    wait::handle::prepare_fork();
    holder::prepare_fork();
}

extern "C" fn in_parent() {
    holder::resume_parent();
}

extern "C" fn in_child() {
    machine::note_fork();
    kept::close_in_child();
    holder::rejoin_in_child();
    fork::settle_child();
    wait::handle::settle_child();
}
