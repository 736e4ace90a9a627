//! Functions that the program may or may not have been linked with.

/// Defines a function that gives the C function `symbol`, if the process has one.
macro_rules! weak {
    ($name:ident = $symbol:literal as $type:ty) => {
        #[inline]
        fn $name() -> Option<$type> {
            let address: usize;
            // SAFETY: the instructions load the symbol's entry in the global offset table, which
            // the linker or loader fills with its address or with zero. The type is the
            // function's documented one.
            unsafe {
                #[cfg(target_arch = "x86_64")]
                std::arch::asm!(
                    concat!(".weak ", $symbol),
                    concat!("mov {0}, qword ptr [rip + ", $symbol, "@GOTPCREL]"),
                    out(reg) address,
                    options(pure, nomem, nostack, preserves_flags),
                );
                #[cfg(target_arch = "aarch64")]
                std::arch::asm!(
                    concat!(".weak ", $symbol),
                    concat!("adrp {0}, :got:", $symbol),
                    concat!("ldr {0}, [{0}, :got_lo12:", $symbol, "]"),
                    out(reg) address,
                    options(pure, nomem, nostack, preserves_flags),
                );
                std::mem::transmute::<usize, Option<$type>>(address)
            }
        }
    };
}

pub(crate) use weak;
