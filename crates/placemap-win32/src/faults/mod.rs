//! Exceptions: vectored handlers, `__try`, and `PlacemapTry`.

mod context;
pub mod exception;
mod jump;
mod record;
pub mod structured;
