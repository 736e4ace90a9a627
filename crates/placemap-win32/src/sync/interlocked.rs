//! The `Interlocked` calls, for programs that declare them themselves. The headers inline them.
//!
//! Such a program may give a 32-bit call the result `long`, so each result fills the register.

use crate::abi::export::companions;
use std::sync::atomic::{AtomicI32, AtomicI64, Ordering::SeqCst};
use {
    InterlockedCompareExchange64 as InterlockedCompareExchangePointer,
    InterlockedExchange64 as InterlockedExchangePointer,
};

/// Defines each call twice, with the first name for 32 bits and the second for 64.
macro_rules! calls {
    ($($narrow:ident, $wide:ident = |$word:ident $(, $value:ident)*| $result:expr;)*) => {
        companions!($($narrow, $wide,)* InterlockedExchangePointer, InterlockedCompareExchangePointer);
        $(
            extern "C" fn $narrow($word: &AtomicI32 $(, $value: i32)*) -> i64 {
                $result.into()
            }

            extern "C" fn $wide($word: &AtomicI64 $(, $value: i64)*) -> i64 {
                $result
            }
        )*
    };
}

calls! {
    InterlockedIncrement, InterlockedIncrement64 = |word| word.fetch_add(1, SeqCst).wrapping_add(1);
    InterlockedDecrement, InterlockedDecrement64 = |word| word.fetch_sub(1, SeqCst).wrapping_sub(1);
    InterlockedAdd, InterlockedAdd64 = |word, value| word.fetch_add(value, SeqCst).wrapping_add(value);
    InterlockedExchange, InterlockedExchange64 = |word, value| word.swap(value, SeqCst);
    InterlockedExchangeAdd, InterlockedExchangeAdd64 = |word, value| word.fetch_add(value, SeqCst);
    InterlockedAnd, InterlockedAnd64 = |word, value| word.fetch_and(value, SeqCst);
    InterlockedOr, InterlockedOr64 = |word, value| word.fetch_or(value, SeqCst);
    InterlockedXor, InterlockedXor64 = |word, value| word.fetch_xor(value, SeqCst);
    InterlockedCompareExchange, InterlockedCompareExchange64 = |word, value, expected| {
        word.compare_exchange(expected, value, SeqCst, SeqCst).unwrap_or_else(|found| found)
    };
}
