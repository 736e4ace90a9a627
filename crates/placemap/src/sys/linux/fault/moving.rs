//! Going on with a signal on another stack.
//!
//! Hosts give their threads alternate stacks of a few KiB, and handlers written for Windows expect a
//! whole thread's. But the alternate stack is the host's, and stays switched on. So once this thread
//! has left it, the kernel starts the next signal at its top. All that is on it therefore moves along,
//! and back again.

use super::context::{self, Signal};
use super::stack::{self, Stack};
use crate::sys::linux::kernel::signals::Blocked;
use std::arch::naked_asm;
use std::cell::Cell;
use std::ops::Range;

/// An alternate stack of this size is used as it is.
const AMPLE: usize = 128 << 10;
const ROOM_FOR_A_VISIT: usize = 24 << 10;
/// A function may use so many bytes below its stack pointer.
const RED_ZONE: usize = 128;
/// The kernel's record of the vector registers needs it.
const ALIGN: usize = 64;

thread_local! {
    /// It counts the signals that have come to [`with_room`].
    static ARRIVALS: Cell<usize> = const { Cell::new(0) };
    /// The tops of the stacks that it has moved this signal to, and the one that this has interrupted.
    static LENT_TOPS: Cell<[usize; 2]> = const { Cell::new([0; 2]) };
}

pub fn is_on_lent_stack(address: usize) -> bool {
    LENT_TOPS.get().iter().any(|top| top.wrapping_sub(address) < stack::LEN)
}

/// The alternate stack, if this thread runs on it.
///
/// # Safety
/// The context is live.
unsafe fn alternate_in_use(signal: Signal) -> Option<Range<usize>> {
    // SAFETY: the caller gives a live context.
    let stack = unsafe { (*signal.context).uc_stack };
    let bytes = stack.ss_sp.addr()..stack.ss_sp.addr().saturating_add(stack.ss_size);
    bytes.contains(&(&raw const stack).addr()).then_some(bytes)
}

/// Runs `work` with room to spare.
///
/// # Safety
/// This thread is handling the signal. `work` does not unwind, and `argument` points to no local.
pub unsafe fn with_room<A: Copy, T: Copy>(
    signal: Signal,
    work: unsafe fn(Signal, A) -> T,
    argument: A,
) -> T {
    // SAFETY: the conditions are the same, and the new stack is ours.
    unsafe {
        let Some(alternate) = alternate_in_use(signal).filter(|it| it.len() < AMPLE) else {
            return work(signal, argument);
        };
        ARRIVALS.set(ARRIVALS.get().wrapping_add(1));
        let Ok(stack) = Stack::take() else { return work(signal, argument) };
        let interrupted = *context::stack_pointer(signal.context.cast());
        // The signal has come inside a handler, whose locals `work` may use. So they stay in place.
        let stays_from = alternate.contains(&interrupted).then(|| interrupted - RED_ZONE);
        let _blocked = stays_from.map(|_| Blocked::new());
        let (end, result) = (alternate.end, None);
        let outer = LENT_TOPS.replace([stack.top(), LENT_TOPS.get()[0]]);
        let result = Job { signal, work, argument, end, stays_from, result }.run_below(stack.top());
        LENT_TOPS.set(outer);
        result
    }
}

/// Like [`with_room`], for work that may run code of the interrupted functions. If those are on the
/// alternate stack, it stays there if that has room, since another signal would start over their locals.
///
/// # Safety
/// As for [`with_room`].
pub unsafe fn with_room_for_a_visit<A: Copy, T: Copy>(
    signal: Signal,
    work: unsafe fn(Signal, A) -> T,
    argument: A,
) -> T {
    // SAFETY: the conditions are the same.
    unsafe {
        let interrupted = *context::stack_pointer(signal.context.cast());
        let has_room =
            |it: &Range<usize>| (&raw const interrupted).addr() - it.start >= ROOM_FOR_A_VISIT;
        if alternate_in_use(signal).is_some_and(|it| it.contains(&interrupted) && has_room(&it)) {
            return work(signal, argument);
        }
        with_room(signal, work, argument)
    }
}

/// Whether a handler has run off the end of the alternate stack. This signal lies over its frames then.
///
/// # Safety
/// This thread is handling the signal.
pub unsafe fn has_overrun_alternate_stack(signal: Signal) -> bool {
    // SAFETY: the details and the context are live.
    unsafe {
        let (interrupted, address) =
            (*context::stack_pointer(signal.context.cast()), (*signal.info).si_addr().addr());
        let is_just_below =
            |start: usize, at: usize| (1..=stack::brink()).contains(&start.wrapping_sub(at));
        alternate_in_use(signal).is_some_and(|it| {
            signal.number == libc::SIGSEGV
                && is_just_below(it.start, interrupted)
                && is_just_below(it.start, address)
        })
    }
}

/// Runs `work` on the stack that the signal has interrupted.
///
/// # Safety
/// As for [`with_room`].
pub unsafe fn on_interrupted_stack<A: Copy>(
    signal: Signal,
    work: unsafe fn(Signal, A),
    argument: A,
) {
    // SAFETY: the conditions are the same. Below its red zone, a stack is any handler's to use.
    unsafe {
        let interrupted = *context::stack_pointer(signal.context.cast());
        match alternate_in_use(signal).filter(|it| !it.contains(&interrupted)) {
            Some(Range { end, .. }) => {
                Job { signal, work, argument, end, stays_from: None, result: None }
                    .run_below(interrupted.wrapping_sub(RED_ZONE))
            }
            None => work(signal, argument),
        }
    }
}

/// It lies on the alternate stack, and so moves too.
struct Job<A, T> {
    signal: Signal,
    work: unsafe fn(Signal, A) -> T,
    argument: A,
    /// That of the alternate stack.
    end: usize,
    /// From here on the original is in use. It comes back only if another fault has written over it.
    stays_from: Option<usize>,
    result: Option<T>,
}

impl<A: Copy, T: Copy> Job<A, T> {
    /// # Safety
    /// This thread runs on the alternate stack, and may use the stack below `top`.
    unsafe fn run_below(mut self, top: usize) -> T {
        let (end, shift) = (self.end, top.wrapping_sub(self.end) & !(ALIGN - 1));
        // SAFETY: the job is on the stack that is copied, and comes back with its result.
        unsafe {
            call_on_copy((&raw mut self).cast(), Self::in_copy, end, shift);
            self.result.unwrap_unchecked()
        }
    }

    /// Gives the end of what is to be copied back.
    unsafe extern "C" fn in_copy(job: *mut (), shift: usize) -> usize {
        // SAFETY: the pointer is to the copy of a job, and each pointer that is moved was into the original.
        unsafe {
            let job = &mut *job.cast::<Self>();
            let original = std::ptr::from_mut(job).addr().wrapping_sub(shift)..job.end;
            let moved = |address: usize| {
                if original.contains(&address) { address.wrapping_add(shift) } else { address }
            };
            let Signal { number, info, context } = job.signal;
            let signal =
                Signal { number, info: info.map_addr(moved), context: context.map_addr(moved) };
            let vectors = signal.pointer_to_vectors().map(|at| (at, at.replace(moved(*at))));
            let arrivals = ARRIVALS.get();
            job.result = Some((job.work)(signal, job.argument));
            if let Some((at, before)) = vectors {
                *at = before;
            }
            job.stays_from.filter(|_| ARRIVALS.get() == arrivals).unwrap_or(job.end)
        }
    }
}

/// Copies the stack up to `end` by `shift` bytes, and calls `function(job + shift, shift)` on the copy.
/// Then it copies that back, up to the address that the function gives.
///
/// It copies only while it runs on the original, so a signal that comes meanwhile lies below that.
/// Backtraces pass through it.
#[unsafe(naked)]
unsafe extern "C" fn call_on_copy(
    job: *mut (),
    function: unsafe extern "C" fn(*mut (), usize) -> usize,
    end: usize,
    shift: usize,
) {
    #[cfg(target_arch = "x86_64")]
    naked_asm!(
        ".cfi_startproc",
        "push rbx; push rbx; push rbx",
        ".cfi_def_cfa_offset 32; .cfi_offset rbx, -16",
        "mov rbx, rcx; lea r8, [rdi + rcx]; mov r9, rsi",
        "mov rsi, rsp; lea rdi, [rsp + rbx]; mov rcx, rdx; sub rcx, rsp; rep movsb",
        "add rsp, rbx; mov rdi, r8; mov rsi, rbx; call r9",
        "mov rsi, rsp; sub rsp, rbx; mov rdi, rsp; mov rcx, rax; sub rcx, rsp; rep movsb",
        "pop rbx; pop rbx; pop rbx",
        ".cfi_def_cfa_offset 8",
        "ret",
        ".cfi_endproc",
    );
    #[cfg(target_arch = "aarch64")]
    naked_asm!(
        ".cfi_startproc",
        "stp x19, x30, [sp, #-16]!",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset x19, -16",
        ".cfi_offset x30, -8",
        "mov x19, x3; mov x9, sp",
        "2: ldr x10, [x9]; str x10, [x9, x19]; add x9, x9, #8; sub x10, x2, x9; cmp x10, #8; b.ge 2b",
        "add sp, sp, x19; mov x9, x1; add x0, x0, x19; mov x1, x19; blr x9",
        "sub sp, sp, x19; mov x9, sp",
        "3: ldr x10, [x9, x19]; str x10, [x9]; add x9, x9, #8; sub x10, x0, x9; cmp x10, #8; b.ge 3b",
        "ldp x19, x30, [sp], #16",
        ".cfi_def_cfa_offset 0",
        "ret",
        ".cfi_endproc",
    );
}
