//! A thread's registers, between Linux's `ucontext_t` and Windows' `CONTEXT`.

use libc::mcontext_t;
use windows_sys::Win32::System::Diagnostics::Debug::*;

/// `windows-sys` leaves out the alignment that C code may rely on.
#[repr(C, align(16))]
pub struct Context(pub CONTEXT);

/// Copies `len` bytes one way or the other.
///
/// # Safety
/// The two places are separate, have that length, and hold plain integers.
unsafe fn exchange<A, B>(windows: *mut A, linux: *mut B, len: usize, to_linux: bool) {
    let (windows, linux) = (windows.cast::<u8>(), linux.cast::<u8>());
    // SAFETY: the caller gives two separate places of that length, which hold plain integers.
    unsafe { if to_linux { linux.copy_from(windows, len) } else { windows.copy_from(linux, len) } }
}

/// Copies the registers into `context`, or with `to_linux` back.
///
/// # Safety
/// `machine` belongs to a signal that is being handled.
#[cfg(target_arch = "x86_64")]
pub unsafe fn transfer(context: &mut CONTEXT, machine: &mut mcontext_t, to_linux: bool) {
    use libc::*;
    /// The control words, x87 and XMM registers. The kernel keeps notes of its own after them.
    const FXSAVE_LEN: usize = 416;
    const MXCSR_AT: usize = 24;
    // `CONTEXT` has these in one row, from `Rax` to `Rip`.
    const ORDER: [i32; 17] = [
        REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI, REG_R8, REG_R9,
        REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15, REG_RIP,
    ];
    context.ContextFlags = CONTEXT_FULL_AMD64;
    context.SegCs = machine.gregs[REG_CSGSFS as usize] as u16;
    let whole = std::ptr::from_mut(context);
    // SAFETY: each pair of places has the length given, and the kernel filled `fpregs`. That
    // follows `gregs`, where the `libc` crate hides it for musl.
    unsafe {
        let row = (&raw mut (*whole).Rax).cast::<u64>();
        for (index, register) in ORDER.into_iter().enumerate() {
            exchange(row.add(index), &raw mut machine.gregs[register as usize], 8, to_linux);
        }
        exchange(&raw mut (*whole).EFlags, &raw mut machine.gregs[REG_EFL as usize], 4, to_linux);
        let vectors = std::ptr::from_mut(machine).cast::<*mut u8>().add(machine.gregs.len()).read();
        if !vectors.is_null() {
            exchange(&raw mut (*whole).Anonymous, vectors, FXSAVE_LEN, to_linux);
            exchange(&raw mut (*whole).MxCsr, vectors.add(MXCSR_AT), 4, to_linux);
        }
    }
}

/// Copies the registers into `context`, or with `to_linux` back.
///
/// # Safety
/// `machine` belongs to a signal that is being handled.
#[cfg(target_arch = "aarch64")]
pub unsafe fn transfer(context: &mut CONTEXT, machine: &mut mcontext_t, to_linux: bool) {
    /// The first record after the registers: a tag, a length, FPSR, FPCR and the vectors.
    const RECORD: usize = 288;
    const VECTORS: u32 = 0x4650_8001;
    context.ContextFlags = CONTEXT_FULL_ARM64;
    let (whole, machine) = (std::ptr::from_mut(context), std::ptr::from_mut(machine));
    // SAFETY: both structures have X0 to X30, SP and PC in one row, and the tag is checked.
    unsafe {
        exchange(&raw mut (*whole).Anonymous, &raw mut (*machine).regs, 33 * 8, to_linux);
        exchange(&raw mut (*whole).Cpsr, &raw mut (*machine).pstate, 4, to_linux);
        let record = machine.byte_add(RECORD).cast::<u32>();
        if *record == VECTORS {
            exchange(&raw mut (*whole).Fpsr, record.add(2), 4, to_linux);
            exchange(&raw mut (*whole).Fpcr, record.add(3), 4, to_linux);
            exchange(&raw mut (*whole).V, record.add(4), 32 * 16, to_linux);
        }
    }
}
