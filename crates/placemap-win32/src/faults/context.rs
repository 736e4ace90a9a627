//! A thread's registers, between Linux's `ucontext_t` and Windows' `CONTEXT`.

use libc::{mcontext_t, ucontext_t};
use windows_sys::Win32::System::Diagnostics::Debug::*;

/// `windows-sys` leaves out the alignment that C code may rely on.
#[repr(C, align(16))]
pub struct Context(pub CONTEXT);

/// The modes of floating point from before [`Context::lend_float_modes`], which its drop puts back.
pub struct FloatModes {
    #[cfg(target_arch = "x86_64")]
    vector_and_x87: (u32, u16),
}

#[cfg(target_arch = "x86_64")]
fn exchange_float_modes((vector, x87): (u32, u16)) -> (u32, u16) {
    let mut before = (0, 0);
    // SAFETY: the modes are ones that this thread has had. Only the program's code computes under them.
    unsafe {
        std::arch::asm!(
            "stmxcsr [{}]; fnstcw [{}]; ldmxcsr [{}]; fldcw [{}]",
            in(reg) &raw mut before.0, in(reg) &raw mut before.1, in(reg) &raw const vector, in(reg) &raw const x87,
            options(nostack),
        )
    };
    before
}

impl Drop for FloatModes {
    fn drop(&mut self) {
        #[cfg(target_arch = "x86_64")]
        exchange_float_modes(self.vector_and_x87);
    }
}

#[cfg(target_arch = "x86_64")]
impl Context {
    /// Each step is asked for anew, as on Windows.
    pub fn start_at(&mut self, instruction: usize) {
        const TRAP_FLAG: u32 = 1 << 8;
        (self.0.Rip, self.0.EFlags) = (instruction as u64, self.0.EFlags & !TRAP_FLAG);
    }

    /// Linux starts a signal handler in the default modes, and a filter expects its function's.
    pub fn lend_float_modes(&self) -> FloatModes {
        // SAFETY: both members of the union are plain integers.
        let x87 = unsafe { self.0.Anonymous.FltSave.ControlWord };
        FloatModes { vector_and_x87: exchange_float_modes((self.0.MxCsr, x87)) }
    }
}

#[cfg(target_arch = "aarch64")]
impl Context {
    pub fn start_at(&mut self, instruction: usize) {
        self.0.Pc = instruction as u64;
    }

    /// A signal handler has the thread's already.
    pub fn lend_float_modes(&self) -> FloatModes {
        FloatModes {}
    }
}

/// # Safety
/// The context is that of a signal that is being handled.
pub unsafe fn instruction_pointer(signal: *const ucontext_t) -> usize {
    // SAFETY: the context is live.
    let machine = unsafe { &(*signal).uc_mcontext };
    #[cfg(target_arch = "x86_64")]
    return machine.gregs[libc::REG_RIP as usize] as usize;
    #[cfg(target_arch = "aarch64")]
    return machine.pc as usize;
}

/// Whether the signal has been laid over whatever was at that address. So it is if that is on the
/// alternate stack, and the thread had left that or run off its end.
///
/// # Safety
/// The context is that of a signal that is being handled.
pub unsafe fn has_overwritten(signal: *const ucontext_t, address: usize) -> bool {
    // SAFETY: the context is live.
    let (alternate, machine) = unsafe { ((*signal).uc_stack, &(*signal).uc_mcontext) };
    #[cfg(target_arch = "x86_64")]
    let interrupted = machine.gregs[libc::REG_RSP as usize] as usize;
    #[cfg(target_arch = "aarch64")]
    let interrupted = machine.sp as usize;
    let is_on_it = |at: usize| at.wrapping_sub(alternate.ss_sp.addr()) < alternate.ss_size;
    is_on_it(address) && !is_on_it(interrupted)
}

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
