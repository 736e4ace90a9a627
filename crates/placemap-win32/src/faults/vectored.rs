//! The list of vectored handlers. Memory faults reach them as Rust's fault handlers, in one order.

use super::record::{self, Handler};
use placemap::Result;
use placemap::raw::{Fault, FaultHandler, HandlerOrder};
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::SeqCst};
use windows_sys::Win32::System::Diagnostics::Debug::*;

/// Each handler and its token, for the other exceptions. Tokens rise in the order
/// in which handlers are called.
static ADDED: [(AtomicUsize, AtomicIsize); 128] =
    [const { (AtomicUsize::new(0), AtomicIsize::new(0)) }; 128];

/// # Safety
/// `handler` was given to [`add`], and the pointers are live.
unsafe fn call(handler: usize, pointers: *mut EXCEPTION_POINTERS) -> bool {
    // SAFETY: the number was made from a `Handler`.
    unsafe {
        std::mem::transmute::<usize, Handler>(handler)(pointers) == EXCEPTION_CONTINUE_EXECUTION
    }
}

/// Gives its token.
///
/// # Safety
/// The handler is fit to interrupt any code.
pub unsafe fn add(is_first: bool, handler: Handler) -> Result<isize> {
    fn on_fault(fault: &Fault, handler: usize) -> bool {
        // SAFETY: a fault's context is live, and the data is the handler that was added with this.
        unsafe {
            record::present(record::of_fault(fault), fault.context(), |pointers| {
                call(handler, pointers)
            })
        }
    }
    let order = if is_first { HandlerOrder::First } else { HandlerOrder::Last };
    // SAFETY: the conditions are the same.
    let token = unsafe { FaultHandler::add(order, on_fault, handler as usize) }?.into_token();
    if let Some(slot) = ADDED
        .iter()
        .find(|slot| slot.0.compare_exchange(0, handler as usize, SeqCst, SeqCst).is_ok())
    {
        slot.1.store(token, SeqCst);
    }
    Ok(token)
}

/// Tells whether a handler had that token.
pub fn remove(token: isize) -> bool {
    let slot = ADDED
        .iter()
        .find(|slot| token != 0 && slot.1.compare_exchange(token, 0, SeqCst, SeqCst).is_ok());
    // SAFETY: the token is of a handler that was added above, which no Rust value owns.
    slot.inspect(|slot| slot.0.store(0, SeqCst))
        .is_some_and(|_| unsafe { FaultHandler::remove(token) })
}

/// Calls them in order, until one continues execution.
///
/// # Safety
/// The pointers are live.
pub unsafe fn resumes(pointers: *mut EXCEPTION_POINTERS) -> bool {
    let mut done = isize::MIN;
    let tokens = || ADDED.iter().map(|slot| (slot.1.load(SeqCst), slot.0.load(SeqCst)));
    while let Some((token, handler)) =
        tokens().filter(|&(token, handler)| token != 0 && handler != 0 && token > done).min()
    {
        // SAFETY: the table holds only handlers that were added, and the pointers are live.
        if unsafe { call(handler, pointers) } {
            return true;
        }
        done = token;
    }
    false
}
