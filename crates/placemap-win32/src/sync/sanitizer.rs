//! Telling ThreadSanitizer of locks, if it is in the program. It does not see this library's atomics.

type Hook = Option<extern "C" fn(*const ())>;

/// The sanitizer's function of that name.
macro_rules! hook {
    ($symbol:literal) => {{
        let function: usize;
        // SAFETY: it loads a word of the global offset table, which is null or that function.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            std::arch::asm!(
                concat!(".weak ", $symbol, "; mov {}, [rip + ", $symbol, "@GOTPCREL]"),
                out(reg) function,
                options(pure, nomem, nostack),
            );
            #[cfg(target_arch = "aarch64")]
            std::arch::asm!(
                concat!(".weak ", $symbol, "; adrp {0}, :got:", $symbol),
                concat!("ldr {0}, [{0}, :got_lo12:", $symbol, "]"),
                out(reg) function,
                options(pure, nomem, nostack),
            );
            std::mem::transmute::<usize, Hook>(function)
        }
    }};
}

#[inline(always)]
pub fn is_present() -> bool {
    hook!("__tsan_release").is_some()
}

#[inline(always)]
pub fn acquired<T>(object: &T) {
    if let Some(tell) = hook!("__tsan_acquire") {
        tell(std::ptr::from_ref(object).cast());
    }
}

#[inline(always)]
pub fn releasing<T>(object: &T) {
    if let Some(tell) = hook!("__tsan_release") {
        tell(std::ptr::from_ref(object).cast());
    }
}
