//! Saving a place in a function, and going back there on this stack or another.

use std::arch::naked_asm;
use windows_sys::Win32::System::Diagnostics::Debug::CONTEXT;

/// The stack pointer, the instruction, and the registers that a callee must keep.
#[derive(Default)]
#[repr(C)]
pub struct Place([usize; 22]);

/// Fills the place in the first argument with that of the caller.
#[cfg(target_arch = "x86_64")]
macro_rules! save {
    () => {
        "lea rax, [rsp + 8]; mov [rdi], rax; mov rax, [rsp]; mov [rdi + 8], rax
        mov [rdi + 16], rbx; mov [rdi + 24], rbp; mov [rdi + 32], r12
        mov [rdi + 40], r13; mov [rdi + 48], r14; mov [rdi + 56], r15"
    };
}

#[cfg(target_arch = "aarch64")]
macro_rules! save {
    () => {
        "mov x9, sp; stp x9, x30, [x0]; str x29, [x0, #16]
        stp x19, x20, [x0, #24]; stp x21, x22, [x0, #40]; stp x23, x24, [x0, #56]
        stp x25, x26, [x0, #72]; stp x27, x28, [x0, #88]; stp d8, d9, [x0, #104]
        stp d10, d11, [x0, #120]; stp d12, d13, [x0, #136]; stp d14, d15, [x0, #152]"
    };
}
pub(super) use save;

/// Returns `value` from the call that saved `place`, with the stack pointer at `stack`.
///
/// # Safety
/// The function of that call is still running, and can do with that stack.
#[unsafe(naked)]
unsafe extern "C" fn return_to(place: *const Place, value: i32, stack: usize) -> ! {
    #[cfg(target_arch = "x86_64")]
    naked_asm!(
        "mov rbx, [rdi + 16]; mov rbp, [rdi + 24]; mov r12, [rdi + 32]",
        "mov r13, [rdi + 40]; mov r14, [rdi + 48]; mov r15, [rdi + 56]",
        "mov rcx, [rdi + 8]; mov eax, esi; mov rsp, rdx; jmp rcx",
    );
    #[cfg(target_arch = "aarch64")]
    naked_asm!(
        "ldp x30, x29, [x0, #8]; ldp x19, x20, [x0, #24]; ldp x21, x22, [x0, #40]",
        "ldp x23, x24, [x0, #56]; ldp x25, x26, [x0, #72]; ldp x27, x28, [x0, #88]",
        "ldp d8, d9, [x0, #104]; ldp d10, d11, [x0, #120]; ldp d12, d13, [x0, #136]",
        "ldp d14, d15, [x0, #152]; mov w0, w1; mov sp, x2; ret",
    );
}

/// [`return_to`] from any instruction. The x87 registers must be empty, with no exception pending.
#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
unsafe extern "C" fn land_at(place: *const Place, value: i32, stack: usize) -> ! {
    naked_asm!("fnclex; emms; jmp {}", sym return_to);
}

#[cfg(target_arch = "aarch64")]
use return_to as land_at;

/// Saves this place in `back`, and returns `value` at `place` with a stack below this one. It gives
/// the value with which the other side [resumes](Place::resume) `back`.
///
/// # Safety
/// The function of `place` is still running, and reaches its locals by frame pointer.
#[unsafe(naked)]
pub unsafe extern "C" fn visit(back: *mut Place, value: i32, place: *const Place) -> i32 {
    // The gap is for arguments that the function stores above its stack pointer.
    #[cfg(target_arch = "x86_64")]
    naked_asm!(save!(), "mov rdi, rdx; lea rdx, [rsp - 1032]; jmp {}", sym return_to);
    #[cfg(target_arch = "aarch64")]
    naked_asm!(save!(), "mov x0, x2; sub x2, sp, #1024; b {}", sym return_to);
}

impl Place {
    pub fn stack(&self) -> usize {
        self.0[0]
    }

    /// # Safety
    /// The function of this place is still running, and what it has called can be left.
    pub unsafe fn resume(&self, value: i32) -> ! {
        // SAFETY: the stack is the one that the function had here.
        unsafe { return_to(self, value, self.0[0]) }
    }

    /// Changes an interrupted thread's registers, so that it goes on as if it called `resume`.
    pub fn aim(&self, context: &mut CONTEXT, value: i32) {
        let (place, stack, code) =
            (std::ptr::from_ref(self) as u64, self.0[0] as u64, land_at as *const () as u64);
        #[cfg(target_arch = "x86_64")]
        {
            const DIRECTION_AND_ALIGNMENT_CHECK: u32 = 1 << 10 | 1 << 18;
            context.EFlags &= !DIRECTION_AND_ALIGNMENT_CHECK;
            (context.Rdi, context.Rsi, context.Rdx, context.Rsp, context.Rip) =
                (place, value as u64, stack, stack, code);
        }
        #[cfg(target_arch = "aarch64")]
        {
            // SAFETY: both members of the union are the same 31 integers.
            unsafe { context.Anonymous.X[..3].copy_from_slice(&[place, value as u64, stack]) };
            (context.Sp, context.Pc) = (stack, code);
        }
    }
}
