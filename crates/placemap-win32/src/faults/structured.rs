//! What the `__try` and `__except` macros call, and the filter of last resort.
//!
//! A `__try` saves its place in a frame on the stack. To run its filter, the fault handler visits
//! that place on its own stack. Nothing is unwound, so the filter can still continue execution.

use super::jump::{self, Place};
use super::record::{self, Handler};
use crate::abi::error::reply;
use crate::abi::export::companions;
use placemap::Result;
use placemap::raw::{self, Fault, FaultHandler, HandlerOrder};
use std::cell::Cell;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering::SeqCst};
use windows_sys::Win32::System::Diagnostics::Debug::*;

companions!(
    SehEnter,
    SehLeave,
    SehVerdict,
    SehCode,
    SetUnhandledExceptionFilter,
    UnhandledExceptionFilter
);

/// What `SehEnter` returns after its first time.
const RUN_FILTER: i32 = 1;
const RUN_HANDLER: i32 = 2;

/// `PLACEMAP_SEH_FRAME`.
#[repr(C)]
struct Frame {
    place: Place,
    outer: *mut Frame,
    back: *const Place,
    site: Site,
    pointers: *mut EXCEPTION_POINTERS,
}

/// The frame address of a function, and a number that rises with each `__try` in its text.
#[derive(Clone, Copy)]
#[repr(C)]
struct Site(usize, usize);

/// In place of a frame: `PlacemapTry` takes what gets this far.
const BARRIER: *mut Frame = std::ptr::dangling_mut();

thread_local! {
    static INNERMOST: Cell<*mut Frame> = const { Cell::new(null_mut()) };
    /// The codes of the exceptions that filters have seen, latest first.
    static SEEN: Cell<[(Site, i32); 8]> = const { Cell::new([(Site(0, 0), 0); 8]) };
}

static LAST_RESORT: AtomicPtr<()> = AtomicPtr::new(null_mut());

#[inline]
fn install() -> Result<()> {
    static CLAIMED: AtomicBool = AtomicBool::new(false);
    static ADDED: AtomicBool = AtomicBool::new(false);
    raw::prepare_thread()?;
    if !ADDED.load(SeqCst) {
        // A thread that loses the race waits a while, since the winner may be gone after a fork.
        let lost = CLAIMED.swap(true, SeqCst);
        if lost
            && (0..1000).any(|_| {
                crate::time::clock::Sleep(1);
                ADDED.load(SeqCst)
            })
        {
            return Ok(());
        }
        // SAFETY: the handler takes no lock, and does not unwind.
        unsafe { FaultHandler::add(HandlerOrder::Fallback, on_fault, 0) }?.into_token();
        ADDED.store(true, SeqCst);
    }
    Ok(())
}

#[unsafe(naked)]
unsafe extern "C" fn SehEnter(frame: *mut Frame, function: usize, number: usize) -> i32 {
    #[cfg(target_arch = "x86_64")]
    std::arch::naked_asm!(jump::save!(), "jmp {}", sym link);
    #[cfg(target_arch = "aarch64")]
    std::arch::naked_asm!(jump::save!(), "b {}", sym link);
}

unsafe extern "C" fn link(frame: *mut Frame, function: usize, number: usize) -> i32 {
    reply(install);
    // SAFETY: the macro passes a local, which it unlinks as it leaves its scope.
    unsafe { ((*frame).site, (*frame).outer) = (Site(function, number), INNERMOST.replace(frame)) };
    0
}

unsafe extern "C" fn SehLeave(frame: *mut Frame) {
    // SAFETY: the macro passes the frame that it has linked.
    INNERMOST.set(unsafe { (*frame).outer });
}

unsafe extern "C" fn SehVerdict(frame: *mut Frame, verdict: i32) {
    // SAFETY: the macro calls this only in a visit, whose place `search` has left in the frame.
    unsafe { (*(*frame).back).resume(verdict) }
}

/// A `__try` within a handler comes later in the text, so its exception is passed over.
extern "C" fn SehCode(function: usize, number: usize) -> i32 {
    SEEN.get()
        .iter()
        .find(|(site, _)| site.0 == function && site.1 <= number)
        .map_or(0, |seen| seen.1)
}

/// Runs `work`, in which the enclosing `__try` blocks catch nothing.
pub fn hide_frames<T>(work: impl FnOnce() -> T) -> T {
    let outer = INNERMOST.replace(BARRIER);
    let result = work();
    INNERMOST.set(outer);
    result
}

enum Verdict<'a> {
    Continue,
    Handle(&'a Place),
    Unhandled,
}

/// # Safety
/// The pointers are live.
unsafe fn search<'a>(pointers: *mut EXCEPTION_POINTERS) -> Verdict<'a> {
    let innermost = INNERMOST.get();
    let mut frame = innermost;
    // SAFETY: linked frames are locals of functions that this thread is inside.
    unsafe {
        let code = (*(*pointers).ExceptionRecord).ExceptionCode;
        while !frame.is_null() && frame != BARRIER {
            let (mut back, mut seen, site) = (Place::default(), SEEN.get(), (*frame).site);
            let stale = seen.iter().position(|(old, _)| (old.0, old.1) == (site.0, site.1));
            seen[..=stale.unwrap_or(7)].rotate_right(1);
            seen[0] = (site, code);
            SEEN.set(seen);
            let back = &raw mut back;
            ((*frame).back, (*frame).pointers) = (back, pointers);
            // A fault in the filter goes to the blocks around it.
            INNERMOST.set((*frame).outer);
            let verdict = jump::visit(back, RUN_FILTER, &raw const (*frame).place);
            INNERMOST.set(innermost);
            match verdict {
                ..0 => return Verdict::Continue,
                0 => frame = (*frame).outer,
                1.. => return Verdict::Handle(&(*frame).place),
            }
        }
        match if frame.is_null() { UnhandledExceptionFilter(pointers) } else { 0 } {
            ..0 => Verdict::Continue,
            0 => Verdict::Unhandled,
            1.. => libc::_exit(code),
        }
    }
}

fn on_fault(fault: &Fault, _: usize) -> bool {
    // SAFETY: `present` gives live pointers.
    record::present(fault, |pointers| unsafe {
        match search(pointers) {
            Verdict::Handle(place) => place.aim(&mut *(*pointers).ContextRecord, RUN_HANDLER),
            Verdict::Continue => {}
            Verdict::Unhandled => return false,
        }
        true
    })
}

/// # Safety
/// The pointers are live, and the callers up to the nearest `__try` have nothing to drop.
pub unsafe fn raise(pointers: *mut EXCEPTION_POINTERS) {
    const NONCONTINUABLE: u32 = 1;
    // SAFETY: the caller gives live pointers, and allows its frames to be left.
    unsafe {
        match search(pointers) {
            Verdict::Handle(place) => place.resume(RUN_HANDLER),
            Verdict::Continue
                if (*(*pointers).ExceptionRecord).ExceptionFlags & NONCONTINUABLE == 0 => {}
            _ => std::process::abort(),
        }
    }
}

extern "C" fn SetUnhandledExceptionFilter(filter: *mut ()) -> *mut () {
    reply(install);
    LAST_RESORT.swap(filter, SeqCst)
}

unsafe extern "C" fn UnhandledExceptionFilter(pointers: *mut EXCEPTION_POINTERS) -> i32 {
    // SAFETY: the value is null, or a filter that the program has set.
    unsafe {
        std::mem::transmute::<*mut (), Option<Handler>>(LAST_RESORT.load(SeqCst))
            .map_or(0, |filter| filter(pointers))
    }
}
