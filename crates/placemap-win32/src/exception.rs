//! Vectored exception handlers, and the stand-in for `__try`.

use crate::argument::Pointer;
use crate::context::{self, Callback, Context, Landing};
use crate::error::fail;
use placemap::raw::{Fault, FaultAccess, FaultHandler, FaultKind, HandlerOrder};
use placemap::{Result, os::internal};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Diagnostics::Debug::*;

pub type Handler = unsafe extern "C" fn(*mut EXCEPTION_POINTERS) -> i32;

fn record_of(fault: &Fault) -> EXCEPTION_RECORD {
    let mut record = EXCEPTION_RECORD {
        ExceptionCode: match fault.kind {
            FaultKind::GuardPage => EXCEPTION_GUARD_PAGE,
            FaultKind::InPage => EXCEPTION_IN_PAGE_ERROR,
            _ => EXCEPTION_ACCESS_VIOLATION,
        },
        ExceptionAddress: std::ptr::with_exposed_provenance_mut(fault.instruction()),
        NumberParameters: 2,
        ..EXCEPTION_RECORD::default()
    };
    record.ExceptionInformation[0] = match fault.access {
        FaultAccess::Read => 0,
        FaultAccess::Write => 1,
        FaultAccess::Execute => 8,
    };
    record.ExceptionInformation[1] = fault.address;
    if fault.kind == FaultKind::InPage {
        // Linux does not say why the page could not be had.
        record.NumberParameters = 3;
        record.ExceptionInformation[2] = STATUS_UNEXPECTED_IO_ERROR as u32 as usize;
    }
    record
}

fn machine_of(fault: &Fault) -> *mut libc::mcontext_t {
    // SAFETY: a fault's context is a live `ucontext_t`.
    unsafe { &raw mut (*fault.context().cast::<libc::ucontext_t>()).uc_mcontext }
}

fn call_handler(fault: &Fault, handler: usize) -> bool {
    let (mut record, mut context) = (record_of(fault), Context(CONTEXT::default()));
    // SAFETY: the registers are those of this fault, and the data is the `Handler` from `add`.
    unsafe {
        context::transfer(&mut context.0, &mut *machine_of(fault), false);
        let mut pointers =
            EXCEPTION_POINTERS { ExceptionRecord: &mut record, ContextRecord: &mut context.0 };
        let verdict = std::mem::transmute::<usize, Handler>(handler)(&mut pointers);
        let resumes = verdict == EXCEPTION_CONTINUE_EXECUTION;
        if resumes {
            context::transfer(&mut context.0, &mut *machine_of(fault), true);
        }
        resumes
    }
}

/// # Safety
/// The handler is fit to interrupt any code.
pub unsafe fn add(first: u32, handler: Option<Handler>) -> Result<isize> {
    let Some(handler) = handler else { return fail(ERROR_INVALID_PARAMETER) };
    let order = if first != 0 { HandlerOrder::First } else { HandlerOrder::Last };
    // SAFETY: passed on to the caller.
    unsafe { FaultHandler::add(order, call_handler, handler as usize) }
        .map(internal::handler_into_token)
}

/// One running call of [`attempt`].
struct Attempt {
    landing: Landing,
    caught: Option<EXCEPTION_RECORD>,
}

thread_local! {
    static INNERMOST: Cell<*mut Attempt> = const { Cell::new(std::ptr::null_mut()) };
}

fn abandon(fault: &Fault, _: usize) -> bool {
    // SAFETY: the pointer is null, or to the attempt whose callback this thread is inside.
    unsafe {
        let Some(attempt) = INNERMOST.get().as_mut() else { return false };
        attempt.caught = Some(record_of(fault));
        attempt.landing.redirect(&mut *machine_of(fault));
    }
    true
}

/// `PlacemapTry`.
///
/// # Safety
/// The callback can be left at any faulting instruction, and leaves in no other unusual way.
pub unsafe fn attempt(
    callback: Option<Callback>,
    argument: usize,
    out: Pointer<EXCEPTION_RECORD>,
) -> Result<()> {
    static ADDED: AtomicBool = AtomicBool::new(false);
    out.set_if_given(EXCEPTION_RECORD::default())?;
    let Some(callback) = callback else { return fail(ERROR_INVALID_PARAMETER) };
    internal::catch_faults()?;
    // Threads that race here each add one, which does no harm.
    if !ADDED.load(Ordering::Acquire) {
        // SAFETY: the handler takes no lock, and does not unwind.
        std::mem::forget(unsafe { FaultHandler::add(HandlerOrder::Fallback, abandon, 0) }?);
        ADDED.store(true, Ordering::Release);
    }
    let mut attempt = Attempt { landing: Landing::default(), caught: None };
    let shared = &raw mut attempt;
    let outer = INNERMOST.replace(shared);
    // SAFETY: the attempt outlives the call, and the caller vouches for the callback.
    unsafe { context::call_with_landing(argument, callback, &raw mut (*shared).landing) };
    INNERMOST.set(outer);
    let Some(record) = attempt.caught else { return Ok(()) };
    out.set_if_given(record)?;
    fail(match record.ExceptionCode {
        EXCEPTION_ACCESS_VIOLATION => ERROR_NOACCESS,
        EXCEPTION_IN_PAGE_ERROR => ERROR_SWAPERROR,
        guard => guard as u32,
    })
}
