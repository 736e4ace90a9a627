//! Code pages, formats, and the text of error codes.

pub mod code_page;
pub mod format;
pub mod message;
