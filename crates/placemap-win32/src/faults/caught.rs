//! The code of the exception that a handler in C has caught.
//!
//! A macro can declare no variable for the statement that follows it. But a compound literal in an
//! `if` lives as long as that. So the code is kept in one, which is found by a search of the frame.

use crate::abi::argument::pointer;
use crate::abi::export::companions;
use std::cell::Cell;

companions!(SehCaught, SehKeep, SehFind);

/// One handler, in one call of its function.
#[derive(Clone, Copy, PartialEq)]
#[repr(C)]
struct Handler {
    /// The end of the function's frame.
    frame_end: usize,
    function_name: usize,
    number: usize,
}

/// `PLACEMAP_SEH_CODE`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Kept {
    /// It tells the literal from a copy that lies about.
    own_address: usize,
    handler: Handler,
    code: usize,
}

thread_local! {
    /// The code for the handler that is about to start.
    pub static FOR_HANDLER: Cell<i32> = const { Cell::new(0) };
    /// Latest first. They spare most searches, and serve where a sanitizer keeps the literal elsewhere.
    static LATEST: Cell<[Option<Kept>; 16]> = const { Cell::new([None; 16]) };
}

extern "C" fn SehCaught() -> i32 {
    FOR_HANDLER.get()
}

unsafe extern "C" fn SehKeep(
    literal: *mut Kept,
    frame_end: usize,
    function_name: usize,
    number: usize,
) -> i32 {
    let handler = Handler { frame_end, function_name, number };
    let kept = Kept { own_address: literal.addr(), handler, code: FOR_HANDLER.get() as usize };
    let mut latest = LATEST.get();
    let stale = latest.iter().position(|it| it.is_some_and(|it| it.handler == handler));
    let last = stale.unwrap_or(latest.len() - 1);
    latest[..=last].rotate_right(1);
    latest[0] = Some(kept);
    LATEST.set(latest);
    // SAFETY: the macro passes a literal of that type.
    unsafe { literal.write(kept) };
    0
}

unsafe extern "C" fn SehFind(frame_end: usize, function_name: usize, number: usize) -> i32 {
    let handler = Handler { frame_end, function_name, number };
    // SAFETY: from this function's locals to the end of its caller's frame, all is stack.
    let read = |address| unsafe { pointer::<Kept>(address).read_volatile() };
    let addresses =
        ((&raw const handler).addr()..frame_end - size_of::<Kept>() + 1).step_by(8).rev();
    let mut in_frame = addresses.filter_map(|at| Some(read(at)).filter(|it| it.own_address == at));
    let is_it = |kept: &Kept| kept.handler == handler;
    LATEST
        .get()
        .into_iter()
        .flatten()
        .find(is_it)
        .or_else(|| in_frame.find(is_it))
        .map_or(0, |kept| kept.code as i32)
}
