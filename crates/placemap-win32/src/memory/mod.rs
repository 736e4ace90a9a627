//! The memory calls.

pub mod allocate;
pub mod awe;
pub mod facts;
pub mod pages;
pub mod parameters;
pub mod privilege;
pub mod process;
pub mod protect;
pub mod query;
pub mod ring;
pub mod section;
pub mod view;
