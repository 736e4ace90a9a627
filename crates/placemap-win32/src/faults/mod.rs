//! Exceptions: vectored handlers, `__try`, and `PlacemapTry`.

pub mod blocks;
pub mod caught;
mod cleanups;
mod context;
pub mod dispatch;
pub mod exception;
mod jump;
pub mod raise;
mod record;
pub mod structured;
mod vectored;
