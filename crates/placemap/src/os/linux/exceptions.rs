//! Windows' exceptions, for a layer that gives them to C.
#![allow(unsafe_code, reason = "the handler interrupts arbitrary code")]

use crate::Result;
use crate::sys::native;

pub use native::Exception;

/// Takes `SIGILL`, `SIGFPE` and `SIGTRAP` too, and [prepares](crate::raw::prepare_thread) this thread.
///
/// `handler` then gets each signal that an instruction raises, unless a
/// [`FaultHandler`](crate::raw::FaultHandler) has taken it. It returns `true` to resume the thread. If it
/// does not, it gets a last chance once the process's earlier handler has declined. Only the first
/// handler that is given counts.
///
/// # Safety
/// The handler interrupts arbitrary code. It does not unwind, and takes no lock that this may hold.
pub unsafe fn handle_exceptions(handler: fn(&Exception) -> bool) -> Result<()> {
    native::handle_exceptions(handler)
}
