//! The calls of `ntdll`.

pub mod calls;
