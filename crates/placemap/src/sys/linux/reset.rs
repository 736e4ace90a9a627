//! Letting the kernel take pages back, and finding out later whether it did.
//!
//! `MADV_FREE` lets the kernel drop a page until it is next written, and a dropped page reads as
//! zeros. So one word that is not zero is noted for each page first. An undo writes that word
//! back atomically: if it is still there, the page was never dropped, and now will not be.

use super::book::{Ledger, Marks, Run, Shape, Traits};
use super::engine::{self, Engine, page_number, page_numbers};
use super::kernel::{self, Hint, READ_WRITE, abi, os_error, pointer};
use super::{machine::page_size, pages, proc::Pagemap, watch};
use crate::model::{Error, ErrorKind, Result, Span};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A word's index, and a digest of its value that is never zero.
fn witness(index: usize, value: u64) -> u64 {
    (value.wrapping_mul(0x9E37_79B9_7F4A_7C15) | 1 << 63) & !0xFFFF | index as u64
}

/// # Safety
/// The page stays mapped and readable while the words are used.
unsafe fn words<'a>(page: usize) -> &'a [AtomicU64] {
    // SAFETY: the caller vouches for the page, and a page is aligned for any word.
    unsafe { std::slice::from_raw_parts(pointer(page).cast(), page_size() / 8) }
}

/// Checks the allocation, and tells whether its pages can be given to the kernel. Leaving the
/// others alone is a valid reset: their data simply stays.
fn is_freeable(ledger: &Ledger, span: Span) -> Result<bool> {
    let allocation = ledger.allocation(span)?;
    match allocation.shape {
        Shape::FileView | Shape::Image => Err(ErrorKind::MappedFile.into()),
        Shape::Window => Err(ErrorKind::InvalidAddress.into()),
        Shape::MemoryView | Shape::Placeholder => Ok(false),
        Shape::Private => Ok(!allocation.traits.intersects(Traits::WATCHED | Traits::LARGE)),
    }
}

/// Runs `work` with the run readable and writable. The engine's lock keeps it so, which is why
/// touching it here cannot fault.
fn with_access<T>(
    engine: &mut Engine,
    run: &Run,
    work: impl FnOnce(&mut Engine) -> T,
) -> Result<T> {
    if run.prot().contains(READ_WRITE) {
        return Ok(work(engine));
    }
    // SAFETY: the run only gains access, and then gets its own protection back.
    unsafe {
        kernel::protect(run.span, run.prot() | READ_WRITE)
            .inspect_err(|_| pages::roll_back(&engine.ledger, run.span))?;
        let result = work(engine);
        kernel::protect(run.span, run.prot()).or_else(|_| kernel::protect(run.span, run.prot()))?;
        Ok(result)
    }
}

/// Notes a witness for each page of `rest` that has data.
fn note_witnesses(engine: &mut Engine, mut rest: Span, pagemap: Option<&Pagemap>) -> Result<()> {
    while rest.len() > 0 {
        let stretch = pagemap.and_then(|pagemap| pagemap.private_stretch(rest).ok());
        let (populated, end) = stretch.unwrap_or((true, rest.end));
        for page in (rest.start..end).step_by(page_size()).take_while(|_| populated) {
            // SAFETY: this runs inside `with_access`.
            let mut values =
                unsafe { words(page) }.iter().map(|word| word.load(Relaxed)).enumerate();
            if let Some((index, value)) = values.find(|&(_, value)| value != 0) {
                engine.witnesses.prepare([page_number(page)])?;
                engine.witnesses.set(page_number(page), witness(index, value));
            }
        }
        rest.start = end;
    }
    Ok(())
}

/// `span` covers the caller's bytes, and `whole` is the pages that they fill.
///
/// # Safety
/// Nothing relies on the contents of `whole` until they are written or the reset is undone.
pub(super) unsafe fn reset(span: Span, mut whole: Span) -> Result<()> {
    let engine = &mut *engine::write();
    if !is_freeable(&engine.ledger, span)? {
        _ = kernel::hint(whole, Hint::Cold);
        return Ok(());
    }
    engine.witnesses.clear(page_numbers(whole));
    // Reading a few pages costs less than asking which of them have data.
    let pagemap = (page_number(whole.len()) > 16).then(Pagemap::open).and_then(Result::ok);
    while let Some(run) = engine.ledger.take_run(&mut whole) {
        if !run.is_committed() || run.has(Marks::LOCKED) {
            continue;
        }
        // A run without witnesses is not freed, so a failure here only means that its data stays.
        if with_access(engine, &run, |engine| note_witnesses(engine, run.span, pagemap.as_ref()))?
            .is_ok()
        {
            // SAFETY: the caller gives the contents up.
            _ = unsafe { kernel::advise(run.span, abi::MADV_FREE) };
        }
    }
    Ok(())
}

/// Keeps every page that is left, and fails with `Busy` if one was lost.
pub(super) fn undo(span: Span) -> Result<()> {
    let engine = &mut *engine::write();
    is_freeable(&engine.ledger, span)?;
    let (mut rest, mut intact) = (span, true);
    while let Some(run) = engine.ledger.take_run(&mut rest) {
        if engine.witnesses.take_next(&mut page_numbers(run.span)).is_none() {
            continue;
        }
        with_access(engine, &run, |engine| {
            let mut numbers = page_numbers(run.span);
            while let Some((number, noted)) = engine.witnesses.take_next(&mut numbers) {
                let index = noted as u16 as usize;
                // SAFETY: this runs inside `with_access`, and only committed pages have witnesses.
                let word = &unsafe { words(number * page_size()) }[index];
                let same = |value| (value != 0 && witness(index, value) == noted).then_some(value);
                if word.fetch_update(Relaxed, Relaxed, same).is_err() {
                    intact = false;
                }
            }
        })?;
    }
    engine.witnesses.clear(page_numbers(span));
    if intact {
        Ok(())
    } else {
        Err(Error::new(ErrorKind::Busy, "the system took some of the pages back"))
    }
}

pub(crate) unsafe fn discard(span: Span) -> Result<()> {
    let engine = &mut *engine::write();
    is_freeable(&engine.ledger, span)?;
    watch::mark_written(&mut engine.ledger, span)?;
    let kept = |run: &Run| run.has(Marks::LOCKED) || run.allocation.traits.contains(Traits::LARGE);
    for run in engine.ledger.runs(span).filter(|run| !kept(run)) {
        let shared = run.allocation.is_view() && !run.has(Marks::COPYING);
        let advice = if shared { abi::MADV_REMOVE } else { abi::MADV_DONTNEED };
        // SAFETY: the caller gives the contents up.
        unsafe { kernel::advise(run.span, advice) }.map_err(os_error)?;
    }
    engine.witnesses.clear(page_numbers(span));
    Ok(())
}
