//! The commit limit.
//!
//! By default the kernel refuses only a single request above RAM plus swap, and never counts
//! shared or read-only memory. Windows counts everything, so this keeps the process's total.

use super::{book::Ledger, machine::Probed};
use crate::model::{Error, ErrorKind, Result};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Bytes committed to sections and frames. The ledger counts its own.
static ELSEWHERE: AtomicUsize = AtomicUsize::new(0);
static LIMIT: Probed = Probed::new();

fn ram_and_swap() -> usize {
    let info = rustix::system::sysinfo();
    (info.totalram + info.totalswap) as usize * info.mem_unit as usize
}

/// The bytes that can still be committed.
pub(super) fn room(ledger: &Ledger) -> usize {
    LIMIT.get(ram_and_swap).saturating_sub(ledger.charged() + ELSEWHERE.load(Relaxed))
}

/// Fails unless `len` more bytes can be committed.
#[inline]
pub(super) fn check(ledger: &Ledger, len: usize) -> Result<()> {
    if len > room(ledger) {
        // Swap may have been added.
        LIMIT.refresh(ram_and_swap);
        if len > room(ledger) {
            return Err(Error::from(ErrorKind::CommitLimit).with_value(len));
        }
    }
    Ok(())
}

/// Committed bytes outside the ledger, returned when dropped.
#[derive(Debug)]
pub(super) struct Charge(AtomicUsize);

impl Charge {
    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    pub fn grow(&self, ledger: &Ledger, len: usize) -> Result<()> {
        check(ledger, len)?;
        ELSEWHERE.fetch_add(len, Relaxed);
        self.0.fetch_add(len, Relaxed);
        Ok(())
    }

    pub fn shrink(&self, len: usize) {
        ELSEWHERE.fetch_sub(len, Relaxed);
        self.0.fetch_sub(len, Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.shrink(self.0.load(Relaxed));
    }
}
