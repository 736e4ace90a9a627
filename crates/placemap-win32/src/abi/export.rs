//! Giving functions their symbols.

/// A symbol's name for `GetProcAddress`, and its address.
pub type Export = (&'static str, unsafe extern "C" fn());

/// Defines the symbol `prefix` + `name` + `suffix` as a jump to `function`.
macro_rules! symbol {
            ($prefix:literal, $name:ident, $suffix:literal, $function:expr) => {{
        #[unsafe(export_name = concat!($prefix, stringify!($name), $suffix))]
        #[unsafe(naked)]
        unsafe extern "C" fn entry() {
            #[cfg(target_arch = "x86_64")]
            std::arch::naked_asm!( "jmp {}", sym $function);
            #[cfg(target_arch = "aarch64")]
            std::arch::naked_asm!( "b {}", sym $function);
        }
        (concat!(stringify!($name), $suffix), entry)
    }};
}

/// Exports functions of this module, and lists them in `EXPORTS`.
///
/// Those in `text` are generic over the unit of their strings. Each gets an `A` form for UTF-8, a
/// `W` form for UTF-16, and a `W_utf32` form for Linux's `wchar_t`, which the headers select. Those
/// in `wide` have only the last two, without the `W`.
macro_rules! exports {
    (prefix $prefix:literal; $($plain:ident),* $(; text $($text:ident),+)? $(; wide $($wide:ident),+)?) => {
        pub const EXPORTS: &[$crate::abi::export::Export] = &[
            $($crate::abi::export::symbol!($prefix, $plain, "", $plain),)*
            $($(
                $crate::abi::export::symbol!($prefix, $text, "A", $text::<u8>),
                $crate::abi::export::symbol!($prefix, $text, "W", $text::<u16>),
                $crate::abi::export::symbol!($prefix, $text, "W_utf32", $text::<u32>),
            )+)?
            $($(
                $crate::abi::export::symbol!($prefix, $wide, "", $wide::<u16>),
                $crate::abi::export::symbol!($prefix, $wide, "_utf32", $wide::<u32>),
            )+)?
        ];
    };
    ($($list:tt)*) => {
        $crate::abi::export::exports!(prefix ""; $($list)*);
    };
}

/// Like [`exports`], for the companions. A port may define these names itself, in any library. So
/// their symbols have a prefix, which the headers supply.
macro_rules! companions {
    ($($list:tt)*) => {
        $crate::abi::export::exports!(prefix "placemap_"; $($list)*);
    };
}

pub(crate) use {companions, exports, symbol};
