//! Exceptions: vectored handlers, `__try`, and `PlacemapTry`.

mod context;
pub mod exception;
mod jump;
pub mod raise;
mod record;
pub mod structured;
