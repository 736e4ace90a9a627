//! Locks for the state of features. Each is a claim beyond the address space, so no signal stops
//! its holder, and a forked child finds it free.

use super::claim::{Claim, Signals};
use crate::model::{Result, Span};
use std::sync::atomic::AtomicU8;

/// Its address is its identity, for which it needs a byte.
pub struct Lock(#[allow(dead_code, reason = "see above")] AtomicU8);

impl Lock {
    pub const fn new() -> Self {
        Self(AtomicU8::new(0))
    }

    pub fn take(&'static self) -> Result<Claim> {
        Claim::new(Span::at(std::ptr::from_ref(self).addr() | 1 << 63, 1), Signals::Blocked)
    }
}
