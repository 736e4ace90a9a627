//! A copy that reports a fault instead of dying of it.
//!
//! The routine is a leaf that never touches the stack, so the fault handler can leave it from any
//! of its instructions, as a `ret` would. Nothing is unwound. The compiler cannot see
//! inside it, so bytes that another thread or process changes meanwhile are no data race.

use crate::model::{Error, ErrorKind, FaultKind, Result, align_down};
use std::arch::naked_asm;
#[cfg(target_arch = "x86_64")]
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// The routine is padded to this length, which makes the handler's test exact.
const ROUTINE_LEN: usize = 1024;

/// Whether the processor has 32-byte vectors.
#[cfg(target_arch = "x86_64")]
static IS_WIDE: AtomicBool = AtomicBool::new(false);

/// From this length on, `rep movsb` is the quickest way.
#[cfg(target_arch = "x86_64")]
static STRING_FROM: AtomicUsize = AtomicUsize::new(usize::MAX);

/// Chooses the routine's instructions. Until then it uses those that every processor has.
pub(super) fn tune() {
    #[cfg(target_arch = "x86_64")]
    {
        IS_WIDE.store(std::arch::is_x86_feature_detected!("avx2"), Relaxed);
        // On AMD's processors it is many times slower for some distances between the two sides.
        #[allow(unused_unsafe, reason = "older compilers need it")]
        // SAFETY: every x86-64 processor has the instruction.
        let is_intel = unsafe { std::arch::x86_64::__cpuid(0) }.ebx == u32::from_le_bytes(*b"Genu");
        if is_intel && std::arch::is_x86_feature_detected!("ermsb") {
            STRING_FROM.store(4096, Relaxed);
        }
    }
}

/// The routine's two result registers.
#[repr(C)]
pub(super) struct Outcome {
    /// The faulting address.
    pub address: usize,
    /// 0 after a full copy, else one more than the `FaultKind`.
    pub fault: usize,
}

/// Copies `len` bytes. It reaches each page before the next, though not each byte. `watched` and
/// `watched_len` stay in their registers, and tell the handler which faults are the routine's to report.
#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
unsafe extern "sysv64" fn routine(
    to: usize,
    from: usize,
    watched: usize,
    len: usize,
    watched_len: usize,
) -> Outcome {
    naked_asm!(
        "2: cmp rcx, 16",
        "ja 4f",
        "cmp ecx, 8",
        "jb 3f",
        "mov rax, [rsi]",
        "mov r9, [rsi + rcx - 8]",
        "mov [rdi], rax",
        "mov [rdi + rcx - 8], r9",
        "xor edx, edx",
        "ret",
        // Up to 7 bytes.
        "3: cmp ecx, 4",
        "jb 31f",
        "mov eax, [rsi]",
        "mov r9d, [rsi + rcx - 4]",
        "mov [rdi], eax",
        "mov [rdi + rcx - 4], r9d",
        "xor edx, edx",
        "ret",
        "31: xor r9d, r9d",
        "jmp 33f",
        "32: movzx eax, byte ptr [rsi + r9]",
        "mov [rdi + r9], al",
        "inc r9d",
        "33: cmp r9d, ecx",
        "jb 32b",
        "xor edx, edx",
        "ret",
        // 17 to 32 bytes, or any more without wide vectors.
        "4: cmp rcx, 32",
        "jbe 41f",
        "cmp byte ptr [rip + {is_wide}], 0",
        "jne 5f",
        "42: movups xmm0, [rsi]",
        "movups [rdi], xmm0",
        "add rsi, 16",
        "add rdi, 16",
        "sub rcx, 16",
        "cmp rcx, 32",
        "ja 42b",
        "41: movups xmm0, [rsi]",
        "movups xmm1, [rsi + rcx - 16]",
        "movups [rdi], xmm0",
        "movups [rdi + rcx - 16], xmm1",
        "xor edx, edx",
        "ret",
        // 33 to 64 bytes, and 65 to 128.
        "5: vmovups ymm0, [rsi]",
        "cmp rcx, 128",
        "ja 6f",
        "cmp ecx, 64",
        "ja 51f",
        "vmovups ymm1, [rsi + rcx - 32]",
        "vmovups [rdi], ymm0",
        "vmovups [rdi + rcx - 32], ymm1",
        "jmp 9f",
        "51: vmovups ymm1, [rsi + 32]",
        "vmovups ymm2, [rsi + rcx - 64]",
        "vmovups ymm3, [rsi + rcx - 32]",
        "vmovups [rdi], ymm0",
        "vmovups [rdi + 32], ymm1",
        "vmovups [rdi + rcx - 64], ymm2",
        "vmovups [rdi + rcx - 32], ymm3",
        "jmp 9f",
        // More: the last 128 bytes start at R10 and R11. Beyond 256 bytes, stores are aligned.
        "6: lea r10, [rsi + rcx - 128]",
        "lea r11, [rdi + rcx - 128]",
        "cmp rcx, 256",
                "jbe 61f",
        "cmp rcx, [rip + {string_from}]",
        "jb 62f",
        // It is quickest when the stores are aligned.
        "vmovups ymm1, [rsi + 32]",
        "vmovups [rdi], ymm0",
        "vmovups [rdi + 32], ymm1",
        "mov eax, edi",
        "neg eax",
        "and eax, 63",
        "add rsi, rax",
        "add rdi, rax",
        "sub rcx, rax",
        "rep movsb",
        "jmp 9f",
                "62: vmovups ymm8, [rsi]",
        "mov rax, rdi",
        "or rdi, 31",
        "inc rdi",
        "sub rsi, rax",
        "add rsi, rdi",
        "vmovups ymm0, [rsi]",
        "vmovups [rax], ymm8",
        "61: vmovups ymm1, [rsi + 32]",
        "vmovups ymm2, [rsi + 64]",
        "vmovups ymm3, [rsi + 96]",
        "sub rsi, -128",
        "cmp rsi, r10",
        "jae 8f",
        // Each turn loads before it stores what the turn before has loaded. A load that came after a
        // store to the same place in another page would have to wait for it.
        ".p2align 5",
        "7: vmovups ymm4, [rsi]",
        "vmovups ymm5, [rsi + 32]",
        "vmovups ymm6, [rsi + 64]",
        "vmovups ymm7, [rsi + 96]",
        "vmovups [rdi], ymm0",
        "vmovups [rdi + 32], ymm1",
        "vmovups [rdi + 64], ymm2",
        "vmovups [rdi + 96], ymm3",
        "vmovaps ymm0, ymm4",
        "vmovaps ymm1, ymm5",
        "vmovaps ymm2, ymm6",
        "vmovaps ymm3, ymm7",
        "sub rsi, -128",
        "sub rdi, -128",
        "cmp rsi, r10",
        "jb 7b",
        "8: vmovups ymm4, [r10]",
        "vmovups ymm5, [r10 + 32]",
        "vmovups ymm6, [r10 + 64]",
        "vmovups ymm7, [r10 + 96]",
        "vmovups [rdi], ymm0",
        "vmovups [rdi + 32], ymm1",
        "vmovups [rdi + 64], ymm2",
        "vmovups [rdi + 96], ymm3",
        "vmovups [r11], ymm4",
        "vmovups [r11 + 32], ymm5",
        "vmovups [r11 + 64], ymm6",
        "vmovups [r11 + 96], ymm7",
        "9: vzeroupper",
        "xor edx, edx",
        "ret",
        ".org 2b + {len} - 1, 0xCC",
        "ret",
                is_wide = sym IS_WIDE,
        string_from = sym STRING_FROM,
        len = const ROUTINE_LEN,
    )
}

#[cfg(target_arch = "aarch64")]
#[unsafe(naked)]
unsafe extern "C" fn routine(
    to: usize,
    from: usize,
    watched: usize,
    len: usize,
    watched_len: usize,
) -> Outcome {
    naked_asm!(
        "2: cmp x3, #64",
        "b.lo 3f",
        "ldp q0, q1, [x1], #32",
        "ldp q2, q3, [x1], #32",
        "stp q0, q1, [x0], #32",
        "stp q2, q3, [x0], #32",
        "sub x3, x3, #64",
        "b 2b",
        "3: cmp x3, #8",
        "b.lo 5f",
        "ldr x5, [x1], #8",
        "str x5, [x0], #8",
        "sub x3, x3, #8",
        "b 3b",
        "5: cbz x3, 4f",
        "ldrb w5, [x1], #1",
        "strb w5, [x0], #1",
        "sub x3, x3, #1",
        "b 5b",
        "4: mov x1, #0",
        "ret",
        ".org 2b + {len} - 4",
        "ret",
        len = const ROUTINE_LEN,
    )
}

/// If the fault is the routine's to report, gives the address of a `ret` in it, and the results.
/// `watched` holds the registers of the routine's third and fifth arguments.
pub(super) fn intercept(
    pc: usize,
    watched: (usize, usize),
    address: usize,
    kind: FaultKind,
) -> Option<(usize, Outcome)> {
    let start = routine as *const () as usize;
    let ret_len = if cfg!(target_arch = "x86_64") { 1 } else { 4 };
    let ours = pc.wrapping_sub(start) < ROUTINE_LEN && address.wrapping_sub(watched.0) < watched.1;
    ours.then_some((start + ROUTINE_LEN - ret_len, Outcome { address, fault: kind as usize + 1 }))
}

/// Fills `buffer` from `address`. An error's offset counts the bytes that were copied.
///
/// # Safety
/// This thread catches faults, and no `&mut` reference covers the source.
#[inline]
pub(crate) unsafe fn read(address: usize, buffer: &mut [u8]) -> Result<()> {
    // SAFETY: the buffer is exclusively borrowed, and the caller vouches for the source.
    unsafe { copy(buffer.as_mut_ptr().expose_provenance(), address, buffer.len(), address) }
}

/// Copies `bytes` to `address`. An error's offset counts the bytes that were copied.
///
/// # Safety
/// This thread catches faults, no reference to plain data covers the destination, and its owner
/// allows the change.
#[inline]
pub(crate) unsafe fn write(address: usize, bytes: &[u8]) -> Result<()> {
    // SAFETY: the bytes are borrowed, and the caller vouches for the destination.
    unsafe { copy(address, bytes.as_ptr().expose_provenance(), bytes.len(), address) }
}

#[inline]
unsafe fn copy(to: usize, from: usize, len: usize, watched: usize) -> Result<()> {
    // SAFETY: one side is a live slice, and the handler just installed covers the other.
    let outcome = unsafe { routine(to, from, watched, len, len) };
    if outcome.fault == 0 {
        return Ok(());
    }
    // SAFETY: the arguments are those of the attempt above.
    Err(unsafe { finish_before_fault(to, from, watched, outcome) })
}

/// A wide access can fault with bytes before the bad page still uncopied, so this copies them.
#[cold]
unsafe fn finish_before_fault(to: usize, from: usize, watched: usize, outcome: Outcome) -> Error {
    let good = align_down(outcome.address, super::system().page_size).saturating_sub(watched);
    // SAFETY: a prefix of the range that the caller vouched for.
    if let Err(earlier) = unsafe { copy(to, from, good, watched) } {
        return earlier;
    }
    let kind = match outcome.fault - 1 {
        kind if kind == FaultKind::InPage as usize => ErrorKind::InPage,
        kind if kind == FaultKind::GuardPage as usize => ErrorKind::GuardPage,
        _ => ErrorKind::NoAccess,
    };
    Error::from(kind).with_offset(good as u64)
}
