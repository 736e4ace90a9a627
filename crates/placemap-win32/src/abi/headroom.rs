//! Asking `malloc` ahead of a call that uses it.
//!
//! Rust ends the process where `malloc` fails, and a program from Windows expects error 8. An
//! allocator of the library's own would clash with that of a Rust program that links it statically.

use super::error::{fail, require};
use placemap::Result;
use windows_sys::Win32::Foundation::ERROR_NOT_ENOUGH_MEMORY;

/// More than a call takes, apart from its copies of the caller's text or arrays.
const USUAL: usize = 48 << 10;
/// `malloc` keeps a smaller block for requests of that very size.
const LEAST: usize = 4096;
/// What one unit of text takes in all its copies.
const FOR_A_UNIT: usize = 16;

/// Fails unless `malloc` has `len` bytes to give.
pub fn of(len: usize) -> Result<()> {
    let mut trial = Vec::<u8>::new();
    let is_granted = trial.try_reserve_exact(len.max(LEAST)).is_ok();
    // The optimiser takes an unused block for granted.
    std::hint::black_box(&trial);
    require(is_granted, ERROR_NOT_ENOUGH_MEMORY)
}

/// For a call that is about to allocate. It comes before the call's first change.
pub fn check() -> Result<()> {
    of(USUAL)
}

/// Collects at most `most` items, and needs no more memory than that many take.
pub fn collect<T>(most: usize, items: impl IntoIterator<Item = T>) -> Result<Vec<T>> {
    let mut all = Vec::new();
    all.try_reserve_exact(most).or_else(|_| fail(ERROR_NOT_ENOUGH_MEMORY))?;
    all.extend(items);
    Ok(all)
}

/// For a call that is about to copy so many units of text, or numbers.
pub fn for_units(count: usize) -> Result<()> {
    of(USUAL.saturating_add(count.saturating_mul(FOR_A_UNIT)))
}
