//! Code pages, and the text of error codes.

pub mod code_page;
pub mod message;
