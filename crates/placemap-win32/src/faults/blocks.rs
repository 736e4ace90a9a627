//! The `__try` blocks that a thread is inside.
//!
//! Each saves its place in a frame on the stack. To run its filter, the fault handler visits that
//! place on its own stack. Nothing is unwound, so the filter can still continue execution.

use super::jump::{self, Place};
use super::{caught, cleanups};
use std::cell::Cell;
use std::ptr::null_mut;
use windows_sys::Win32::System::Diagnostics::Debug::*;

/// What `SehEnter` returns after its first time.
const RUN_FILTER: i32 = 1;
pub const RUN_HANDLER: i32 = 2;

/// `PLACEMAP_SEH_FRAME`.
#[repr(C)]
pub struct Frame {
    place: Place,
    outer: *mut Frame,
    pub back: *const Place,
    site: Site,
    pointers: *mut EXCEPTION_POINTERS,
}

/// The frame address of a function, and a number that rises with each `__try` in its text.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Site(pub usize, pub usize);

thread_local! {
    static INNERMOST: Cell<*mut Frame> = const { Cell::new(null_mut()) };
    /// The codes that filters have seen, latest first. Programs built with earlier headers ask for them.
    pub static SEEN: Cell<[(Site, i32); 8]> = const { Cell::new([(Site(0, 0), 0); 8]) };
}

/// # Safety
/// The frame is a local, which is [unlinked](unlink) as it leaves its scope.
#[inline]
pub unsafe fn link(frame: *mut Frame, site: Site) {
    // SAFETY: the frame is the caller's.
    unsafe { ((*frame).site, (*frame).outer) = (site, INNERMOST.get()) };
    INNERMOST.set(frame);
}

/// # Safety
/// The frame is linked.
#[inline]
pub unsafe fn unlink(frame: *mut Frame) {
    // SAFETY: a linked frame is alive.
    INNERMOST.set(unsafe { (*frame).outer });
}

pub fn innermost_address() -> usize {
    INNERMOST.get().addr()
}

/// The stack pointer of the innermost block. A sanitizer may keep its frame elsewhere.
pub fn innermost() -> Option<usize> {
    // SAFETY: a linked frame is alive.
    unsafe { INNERMOST.get().as_ref() }.map(|frame| frame.place.stack())
}

/// For a thread that leaves them all.
pub fn forget_all() {
    INNERMOST.set(null_mut());
}

/// Runs `work`, in which the enclosing blocks catch nothing.
pub fn hide<T>(work: impl FnOnce() -> T) -> T {
    struct Hidden(*mut Frame);
    impl Drop for Hidden {
        fn drop(&mut self) {
            INNERMOST.set(self.0);
        }
    }
    let _hidden = Hidden(INNERMOST.replace(null_mut()));
    work()
}

pub enum Verdict<'a> {
    Continue,
    Handle(&'a Place),
    Unhandled,
}

fn remember(site: Site, code: i32) {
    let mut seen = SEEN.get();
    let stale = seen.iter().position(|(old, _)| (old.0, old.1) == (site.0, site.1));
    seen[..=stale.unwrap_or(7)].rotate_right(1);
    seen[0] = (site, code);
    SEEN.set(seen);
}

/// Asks the filters, from the innermost block outwards.
///
/// # Safety
/// The pointers are live.
pub unsafe fn search<'a>(pointers: *mut EXCEPTION_POINTERS) -> Verdict<'a> {
    let innermost = INNERMOST.get();
    let mut frame = innermost;
    // SAFETY: linked frames are locals of functions that this thread is inside.
    unsafe {
        let code = (*(*pointers).ExceptionRecord).ExceptionCode;
        while !frame.is_null() {
            let mut back = Place::default();
            let back = &raw mut back;
            remember((*frame).site, code);
            ((*frame).back, (*frame).pointers) = (back, pointers);
            // A fault in the filter goes to the blocks around it.
            INNERMOST.set((*frame).outer);
            let verdict = jump::visit(back, RUN_FILTER, &raw const (*frame).place);
            INNERMOST.set(innermost);
            match verdict {
                ..0 => return Verdict::Continue,
                0 => frame = (*frame).outer,
                1.. => {
                    // The way to the handler may overflow again, which is then for the next block.
                    unlink(frame);
                    cleanups::run_below((*frame).place.stack());
                    caught::FOR_HANDLER.set(code);
                    return Verdict::Handle(&(*frame).place);
                }
            }
        }
    }
    Verdict::Unhandled
}
