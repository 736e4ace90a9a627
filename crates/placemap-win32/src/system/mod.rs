//! The few calls that nearly all memory code makes besides.

pub mod clock;
pub mod code_page;
pub mod heap;
pub mod lock;
pub mod machine;
pub mod message;
