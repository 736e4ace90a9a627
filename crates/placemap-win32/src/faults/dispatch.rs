//! The way of an exception: to the vectored handlers, the blocks, the host, and the filter of last resort.

use super::record::{self, Handler};
use super::{blocks, blocks::Verdict, context, vectored};
use crate::abi::{error::reply, export::companions};
use placemap::Result;
use placemap::os::{self, Exception};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering::SeqCst};
use windows_sys::Win32::System::Diagnostics::Debug::*;

companions!(SetUnhandledExceptionFilter, UnhandledExceptionFilter);

static IS_ASKED_FOR: AtomicBool = AtomicBool::new(false);
static LAST_RESORT: AtomicPtr<()> = AtomicPtr::new(std::ptr::null_mut());

/// Whether the program has asked for exceptions. Until then, it keeps the signals of instructions.
pub fn is_asked_for() -> bool {
    IS_ASKED_FOR.load(SeqCst)
}

/// Makes this thread's faults raise exceptions. Only its first call makes a system call.
#[inline]
pub fn ask_for_exceptions() -> Result<()> {
    thread_local! {
        static HAS_ASKED: Cell<bool> = const { Cell::new(false) };
    }
    if !HAS_ASKED.get() {
        // SAFETY: the handler takes no lock, and does not unwind.
        unsafe { os::handle_exceptions(on_exception) }?;
        IS_ASKED_FOR.store(true, SeqCst);
        HAS_ASKED.set(true);
    }
    Ok(())
}

/// Vectored handlers have seen a memory fault already, among the Rust ones.
fn on_exception(exception: &Exception) -> bool {
    let Some(record) = record::of_exception(exception) else { return false };
    // SAFETY: the context is that of the signal.
    if unsafe { context::has_overwritten(exception.context().cast(), blocks::innermost_address()) }
    {
        blocks::forget_all();
    }
    let is_for_vectored = exception.fault.is_none() && !exception.is_last_chance;
    // The blocks come after the host if a fault seems to be its own.
    let is_for_blocks = blocks::innermost()
        .is_some_and(|frame| exception.seems_managed(frame) == exception.is_last_chance);
    let is_for_last_resort = exception.is_last_chance && !LAST_RESORT.load(SeqCst).is_null();
    if !(is_for_vectored || is_for_blocks || is_for_last_resort) {
        return false;
    }
    // SAFETY: the context is that of the signal, and `present` gives live pointers.
    unsafe {
        record::present(record, exception.context(), |pointers| {
            if is_for_vectored && vectored::resumes(pointers) {
                return true;
            }
            match if is_for_blocks { blocks::search(pointers) } else { Verdict::Unhandled } {
                Verdict::Handle(place) => {
                    place.aim(&mut *(*pointers).ContextRecord, blocks::RUN_HANDLER)
                }
                Verdict::Continue => {}
                Verdict::Unhandled => return is_for_last_resort && last_resort_resumes(pointers),
            }
            true
        })
    }
}

/// # Safety
/// The pointers are live.
unsafe fn last_resort_resumes(pointers: *mut EXCEPTION_POINTERS) -> bool {
    // SAFETY: the conditions are the same.
    unsafe {
        match UnhandledExceptionFilter(pointers) {
            1.. => libc::_exit((*(*pointers).ExceptionRecord).ExceptionCode),
            verdict => verdict < 0,
        }
    }
}

/// Raises an exception in software. It returns only if a handler continues execution.
///
/// # Safety
/// The callers up to the nearest `__try` have nothing to drop.
pub unsafe fn raise(mut record: EXCEPTION_RECORD) {
    const NONCONTINUABLE: u32 = 1;
    let mut context = context::Context(CONTEXT::default());
    let pointers =
        &mut EXCEPTION_POINTERS { ExceptionRecord: &mut record, ContextRecord: &mut context.0 };
    // SAFETY: the pointers are to locals, and the caller allows its frames to be left.
    unsafe {
        if vectored::resumes(pointers) {
            return;
        }
        let continues = match blocks::search(pointers) {
            Verdict::Handle(place) => place.resume(blocks::RUN_HANDLER),
            Verdict::Continue => true,
            Verdict::Unhandled => last_resort_resumes(pointers),
        };
        if !continues || (*pointers.ExceptionRecord).ExceptionFlags & NONCONTINUABLE != 0 {
            std::process::abort();
        }
    }
}

extern "C" fn SetUnhandledExceptionFilter(filter: *mut ()) -> *mut () {
    reply(ask_for_exceptions);
    LAST_RESORT.swap(filter, SeqCst)
}

unsafe extern "C" fn UnhandledExceptionFilter(pointers: *mut EXCEPTION_POINTERS) -> i32 {
    // SAFETY: the value is null, or a filter that the program has set.
    unsafe {
        std::mem::transmute::<*mut (), Option<Handler>>(LAST_RESORT.load(SeqCst))
            .map_or(0, |filter| filter(pointers))
    }
}
