//! Programs declare the native calls themselves, so the symbols have their plain names. Those lie in
//! modules that nothing here refers to, so they give way to a port's own.

macro_rules! natives {
    ($($list:tt)*) => {
        crate::abi::export::companions!($($list)*);

        #[allow(dead_code, reason = "only its symbols are wanted")]
        mod plain {
            use super::*;
            crate::abi::export::exports!($($list)*);
        }
    };
}

pub(super) use natives;
