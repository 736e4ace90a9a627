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
    /// The code for the filter that runs, and that for the handler that is about to start.
    pub static IN_FILTER: Cell<i32> = const { Cell::new(0) };
    pub static FOR_HANDLER: Cell<i32> = const { Cell::new(0) };
    /// It spares most searches.
    static LATEST: Cell<Option<Kept>> = const { Cell::new(None) };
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
    LATEST.set(Some(kept));
    // SAFETY: the macro passes a literal of that type.
    unsafe { literal.write(kept) };
    0
}

/// A number of 0 stands for a filter.
unsafe extern "C" fn SehFind(frame_end: usize, function_name: usize, number: usize) -> i32 {
    let handler = Handler { frame_end, function_name, number };
    if number == 0 {
        return IN_FILTER.get();
    }
    // SAFETY: from this function's locals to the end of its caller's frame, all is stack.
    let read = |address| unsafe { pointer::<Kept>(address).read_volatile() };
    let addresses =
        ((&raw const handler).addr()..frame_end - size_of::<Kept>() + 1).step_by(8).rev();
    let mut in_frame = addresses.filter_map(|at| Some(read(at)).filter(|it| it.own_address == at));
    let is_it = |kept: &Kept| kept.handler == handler;
    LATEST.get().filter(is_it).or_else(|| in_frame.find(is_it)).map_or(0, |kept| kept.code as i32)
}
