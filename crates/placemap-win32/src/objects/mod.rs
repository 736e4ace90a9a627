//! What handles stand for, and their table.

pub mod flags;
pub mod handle;
pub mod inherit;
pub mod object;
pub mod open_file;
pub mod position;
pub mod security;
pub mod table;
