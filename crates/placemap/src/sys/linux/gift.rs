//! Objects that were duplicated into this process, and wait to be taken by their handle value.

use super::{engine, section::Section};
use crate::model::Result;
use rustix::fd::OwnedFd;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Handle values of gifts are multiples of four from here up, and fit in 31 bits.
pub(super) const FIRST_HANDLE: usize = 0x4000_0000;

pub(super) enum Gift {
    Section(Section),
    /// With a word that means something to the C front end.
    File(OwnedFd, u32),
}

pub(super) fn keep(gift: Gift) -> Result<usize> {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    let gift = Box::new(gift);
    let mut engine = engine::write();
    let values =
        std::iter::repeat_with(|| FIRST_HANDLE + COUNT.fetch_add(4, Relaxed) % FIRST_HANDLE);
    let handle =
        values.into_iter().find(|&handle| engine.gifts.get(handle) == 0).unwrap_or(FIRST_HANDLE);
    engine.gifts.prepare([handle])?;
    engine.gifts.set(handle, Box::into_raw(gift).expose_provenance() as u64);
    Ok(handle)
}

pub(super) fn take(handle: usize) -> Option<Gift> {
    let mut engine = engine::write();
    let address = engine.gifts.get(handle) as usize;
    engine.gifts.set(handle, 0);
    drop(engine);
    // SAFETY: the word came from `Box::into_raw`, and the table no longer has it.
    (address != 0)
        .then(|| *unsafe { Box::from_raw(std::ptr::with_exposed_provenance_mut(address)) })
}
