//! Vectored exception handlers, and `PlacemapTry`.

use super::record::{self, Handler};
use super::structured;
use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{fail, reply, succeeds};
use crate::abi::export::exports;
use placemap::raw::{self, Fault, FaultHandler, HandlerOrder};
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::SeqCst};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Diagnostics::Debug::*;

exports!(
    AddVectoredExceptionHandler,
    RemoveVectoredExceptionHandler,
    PlacemapTry,
    PlacemapPrepareThread
);

/// Each handler and its token, for exceptions that no fault has caused. Tokens rise in the order
/// in which handlers are called.
static ADDED: [(AtomicUsize, AtomicIsize); 128] =
    [const { (AtomicUsize::new(0), AtomicIsize::new(0)) }; 128];

/// # Safety
/// `handler` was given to `AddVectoredExceptionHandler`, and the pointers are live.
unsafe fn resumes(handler: usize, pointers: *mut EXCEPTION_POINTERS) -> bool {
    // SAFETY: the number was made from a `Handler`.
    unsafe {
        std::mem::transmute::<usize, Handler>(handler)(pointers) == EXCEPTION_CONTINUE_EXECUTION
    }
}

unsafe extern "C" fn AddVectoredExceptionHandler(first: u32, handler: Option<Handler>) -> isize {
    fn call(fault: &Fault, handler: usize) -> bool {
        // SAFETY: the data is the handler that was added with this function.
        record::present(fault, |pointers| unsafe { resumes(handler, pointers) })
    }
    reply(|| {
        let Some(handler) = handler else { return fail(ERROR_INVALID_PARAMETER) };
        let order = if first != 0 { HandlerOrder::First } else { HandlerOrder::Last };
        // SAFETY: Windows too demands a handler that is fit to interrupt any code.
        let token = unsafe { FaultHandler::add(order, call, handler as usize) }?.into_token();
        if let Some(slot) = ADDED
            .iter()
            .find(|slot| slot.0.compare_exchange(0, handler as usize, SeqCst, SeqCst).is_ok())
        {
            slot.1.store(token, SeqCst);
        }
        Ok(token)
    })
}

extern "C" fn RemoveVectoredExceptionHandler(token: isize) -> u32 {
    let slot = ADDED
        .iter()
        .find(|slot| token != 0 && slot.1.compare_exchange(token, 0, SeqCst, SeqCst).is_ok());
    // SAFETY: the token is of a handler that was added above, which no Rust value owns.
    slot.inspect(|slot| slot.0.store(0, SeqCst))
        .is_some_and(|_| unsafe { FaultHandler::remove(token) })
        .into()
}

/// Raises an exception in software. It returns only if a handler continues execution.
///
/// # Safety
/// The callers up to the nearest `__try` have nothing to drop.
pub unsafe fn raise(mut record: EXCEPTION_RECORD) {
    let mut context = super::context::Context(CONTEXT::default());
    let pointers =
        &mut EXCEPTION_POINTERS { ExceptionRecord: &mut record, ContextRecord: &mut context.0 };
    let mut done = isize::MIN;
    let tokens = || ADDED.iter().map(|slot| (slot.1.load(SeqCst), slot.0.load(SeqCst)));
    while let Some((token, handler)) =
        tokens().filter(|&(token, handler)| token != 0 && handler != 0 && token > done).min()
    {
        // SAFETY: the table holds only handlers that were added, and the pointers are to locals.
        if unsafe { resumes(handler, pointers) } {
            return;
        }
        done = token;
    }
    // SAFETY: the pointers are to locals, and the caller allows its frames to be left.
    unsafe { structured::raise(pointers) }
}

unsafe extern "C" fn PlacemapTry(
    callback: Option<unsafe extern "C" fn(usize)>,
    argument: usize,
    out: Pointer<EXCEPTION_RECORD>,
) -> Bool {
    succeeds(|| {
        out.set_if_given(EXCEPTION_RECORD::default())?;
        let Some(callback) = callback else { return fail(ERROR_INVALID_PARAMETER) };
        // SAFETY: the header asks for a callback that can be left at any faulting instruction.
        let Err(trap) = structured::hide_frames(|| unsafe { raw::catch(|| callback(argument)) })?
        else {
            return Ok(());
        };
        let record = record::record_of(trap.kind, trap.access, trap.address, trap.instruction);
        out.set_if_given(record)?;
        fail(crate::abi::status::to_code(record.ExceptionCode))
    })
}

extern "C" fn PlacemapPrepareThread() -> Bool {
    succeeds(raw::prepare_thread)
}
