//! What the `__try` and `__except` macros call.

use super::blocks::{self, Frame, SEEN, Site};
use super::{dispatch, jump};
use crate::abi::{error::reply, export::companions};

companions!(SehEnter, SehLeave, SehVerdict, SehCode);

#[unsafe(naked)]
unsafe extern "C" fn SehEnter(frame: *mut Frame, function: usize, number: usize) -> i32 {
    #[cfg(target_arch = "x86_64")]
    std::arch::naked_asm!(jump::save!(), "jmp {}", sym link);
    #[cfg(target_arch = "aarch64")]
    std::arch::naked_asm!(jump::save!(), "b {}", sym link);
}

unsafe extern "C" fn link(frame: *mut Frame, function: usize, number: usize) -> i32 {
    reply(dispatch::ask_for_exceptions);
    // SAFETY: the macro passes a local, which it unlinks as it leaves its scope.
    unsafe { blocks::link(frame, Site(function, number)) };
    0
}

unsafe extern "C" fn SehLeave(frame: *mut Frame) {
    // SAFETY: the macro passes the frame that it has linked.
    unsafe { blocks::unlink(frame) }
}

unsafe extern "C" fn SehVerdict(frame: *mut Frame, verdict: i32) {
    // SAFETY: the macro calls this only in a visit, whose place `search` has left in the frame.
    unsafe { (*(*frame).back).resume(verdict) }
}

/// `GetExceptionCode` of earlier headers. A `__try` within a handler comes later in the text, so its
/// exception is passed over.
extern "C" fn SehCode(function: usize, number: usize) -> i32 {
    SEEN.get()
        .iter()
        .find(|(site, _)| site.0 == function && site.1 <= number)
        .map_or(0, |seen| seen.1)
}
