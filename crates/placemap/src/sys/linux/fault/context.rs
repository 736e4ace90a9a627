//! What depends on the processor: the registers of an interrupted thread, and the code cache.

use crate::model::{FaultAccess, Span};
#[cfg(target_arch = "aarch64")]
use crate::sys::linux::{kernel::syscall::pointer, pages::query::outline};
use std::ffi::c_void;

/// What the kernel gives to a handler.
#[derive(Clone, Copy, Debug)]
pub struct Signal {
    pub number: libc::c_int,
    pub info: *mut libc::siginfo_t,
    pub context: *mut libc::ucontext_t,
}

impl Signal {
    /// Whether the details are sure to be those of this page fault. The kernel lays them out beside
    /// the registers in any case, but fills them only for an action with `SA_SIGINFO`.
    #[cfg(target_arch = "x86_64")]
    pub fn is_described_page_fault(self) -> bool {
        const KERNEL_CONTEXT_LEN: usize = 304;
        const PAGE_FAULT: i64 = 14;
        let above = self.context.addr().wrapping_sub((&raw const self).addr());
        if above > 4096 || self.info.addr() != self.context.addr() + KERNEL_CONTEXT_LEN {
            return false;
        }
        // SAFETY: both lie a little above this frame, where the kernel has put the signal's.
        unsafe {
            let (info, registers) = (&*self.info, &(*self.context).uc_mcontext.gregs);
            (info.si_signo, info.si_errno) == (self.number, 0)
                && (1..=2).contains(&info.si_code)
                && registers[libc::REG_TRAPNO as usize] == PAGE_FAULT
                && registers[libc::REG_CR2 as usize] as usize == info.si_addr().addr()
                && registers[libc::REG_EFL as usize] & RESUME_FLAG != 0
        }
    }

    #[cfg(target_arch = "aarch64")]
    pub fn is_described_page_fault(self) -> bool {
        false
    }

    /// The place in the context that points to the vector registers, if there is one.
    pub fn pointer_to_vectors(self) -> Option<*mut usize> {
        /// It follows the flags, the link, the stack and 23 registers.
        const WORDS_BEFORE: usize = 5 + 23;
        cfg!(target_arch = "x86_64")
            .then(|| self.context.cast::<usize>().wrapping_add(WORDS_BEFORE))
    }
}

/// The processor sets it for a fault only. An emulator may never set it.
#[cfg(target_arch = "x86_64")]
const RESUME_FLAG: i64 = 1 << 16;

/// The registers that the fault-safe copy and its handler agree on.
pub enum Register {
    Pc,
    Sp,
    Watched,
    WatchedLen,
    FirstResult,
    SecondResult,
}

/// # Safety
/// `context` is the `ucontext_t` of a signal that is being handled.
pub unsafe fn register(context: *mut c_void, register: Register) -> *mut usize {
    // SAFETY: the context is a live `ucontext_t`, as the caller promises.
    let machine = unsafe { &mut (*context.cast::<libc::ucontext_t>()).uc_mcontext };
    #[cfg(target_arch = "x86_64")]
    let slot = &raw mut machine.gregs[match register {
        Register::Pc => libc::REG_RIP,
        Register::Sp => libc::REG_RSP,
        Register::Watched | Register::SecondResult => libc::REG_RDX,
        Register::WatchedLen => libc::REG_R8,
        Register::FirstResult => libc::REG_RAX,
    } as usize];
    #[cfg(target_arch = "aarch64")]
    let slot = match register {
        Register::Pc => &raw mut machine.pc,
        Register::Sp => &raw mut machine.sp,
        Register::Watched => &raw mut machine.regs[2],
        Register::WatchedLen => &raw mut machine.regs[4],
        Register::FirstResult => &raw mut machine.regs[0],
        Register::SecondResult => &raw mut machine.regs[1],
    };
    slot.cast()
}

/// # Safety
/// `context` is the `ucontext_t` of a signal that is being handled.
pub unsafe fn stack_pointer(context: *mut c_void) -> *mut usize {
    // SAFETY: the caller passes a live context.
    unsafe { register(context, Register::Sp) }
}

/// Whether the signal came from an instruction, as far as the registers alone can tell.
///
/// # Safety
/// On x86-64, `context` is the `ucontext_t` of a signal that is being handled.
pub unsafe fn may_be_a_fault(context: *mut c_void) -> bool {
    // SAFETY: the kernel always passes the context here, whatever the action's flags say.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        let registers = &(*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs;
        // A system call leaves its return address in RCX.
        registers[libc::REG_EFL as usize] & RESUME_FLAG != 0
            || registers[libc::REG_RCX as usize] != registers[libc::REG_RIP as usize]
    }
    #[cfg(target_arch = "aarch64")]
    {
        let _unset = context;
        true
    }
}

/// # Safety
/// `context` is the `ucontext_t` of a signal that is being handled.
pub unsafe fn instruction_pointer(context: *mut c_void) -> *mut usize {
    // SAFETY: the caller passes a live context.
    unsafe { register(context, Register::Pc) }
}

/// # Safety
/// `context` is the `ucontext_t` of a memory fault that is being handled.
#[cfg(target_arch = "x86_64")]
pub unsafe fn access(context: *mut c_void, _address: usize) -> FaultAccess {
    // SAFETY: the context is a live `ucontext_t`, as the caller promises.
    let code =
        unsafe { (*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs[libc::REG_ERR as usize] };
    match (code & 0x10 != 0, code & 2 != 0) {
        (true, _) => FaultAccess::Execute,
        (_, true) => FaultAccess::Write,
        _ => FaultAccess::Read,
    }
}

/// # Safety
/// `context` is the `ucontext_t` of a memory fault that is being handled.
#[cfg(target_arch = "aarch64")]
pub unsafe fn access(context: *mut c_void, address: usize) -> FaultAccess {
    /// The kernel's records follow the registers, each led by a tag and its length.
    const RECORDS: usize = 288;
    const SYNDROME: u32 = 0x4553_5201;
    // SAFETY: the caller vouches for the context, whose list of records ends with a zero tag.
    // A data access faults only after its instruction was fetched, so that can be read.
    let writes = unsafe {
        let pc = *instruction_pointer(context);
        if pc == address {
            return FaultAccess::Execute;
        }
        let machine = &raw const (*context.cast::<libc::ucontext_t>()).uc_mcontext;
        let mut record = machine.cast::<u32>().byte_add(RECORDS);
        while ![0, SYNDROME].contains(&*record) {
            record = record.byte_add(*record.add(1) as usize);
        }
        if *record == SYNDROME {
            *record.add(2) & 1 << 6 != 0
        } else {
            // An emulator may give no syndrome.
            is_store(*pointer(pc).cast::<u32>())
        }
    };
    if writes { FaultAccess::Write } else { FaultAccess::Read }
}

/// Tells the common AArch64 instructions that write from those that only read.
#[cfg(target_arch = "aarch64")]
fn is_store(instruction: u32) -> bool {
    let is_atomic_update = instruction & 0x3F20_0C00 == 0x3820_0000;
    let is_compare_and_swap = instruction & 0x3F20_7C00 == 0x0820_7C00;
    let is_signed_load = instruction & 0x3E80_0000 == 0x3880_0000;
    is_atomic_update || is_compare_and_swap || !is_signed_load && instruction & 1 << 22 == 0
}

/// x86 keeps its instruction cache coherent by itself.
#[cfg(target_arch = "x86_64")]
pub fn flush_instruction_cache(_: Span) {
    std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
}

#[cfg(target_arch = "aarch64")]
pub fn flush_instruction_cache(span: Span) {
    unsafe extern "C" {
        fn __clear_cache(start: *mut c_void, end: *mut c_void);
    }
    let mut at = span.start;
    // Maintaining the cache for a page that cannot be read would fault.
    while at < span.end
        && let Ok(info) = outline(at)
    {
        let end = span.end.min(at + info.len);
        if info
            .protection
            .is_some_and(|protection| protection.base().is_readable() && !protection.is_guard())
        {
            // SAFETY: the range is readable, and its contents do not change.
            unsafe { __clear_cache(pointer(at), pointer(end)) };
        }
        at = end;
    }
}
