//! The calls of `ntdll`.

mod answer;
mod export;
pub mod names;
pub mod pages;
pub mod query;
mod range;
pub mod runtime;
pub mod section;
pub mod view;
