//! Letting the kernel take pages back, and finding out later whether it did.
//!
//! `MADV_FREE` lets the kernel drop a page until it is next written, and a dropped page reads as
//! zeros. So one word that is not zero is noted for each page first. An undo writes that word
//! back atomically: if it is still there, the page was never dropped, and now will not be.

use super::notes::RESET_PROOFS;
use super::{claims, foreign, repair, transition, watch};
use crate::model::{Error, ErrorKind, Result, Span};
use crate::sys::linux::kernel::machine::{page_number, page_numbers, page_size};
use crate::sys::linux::kernel::memory::{self, Hint, READ_WRITE};
use crate::sys::linux::kernel::pagemap::Pagemap;
use crate::sys::linux::kernel::syscall::{abi, pointer};
use crate::sys::linux::ledger::allocation::{Shape, Traits};
use crate::sys::linux::ledger::page::{Pages, Run};
use crate::sys::linux::ledger::pledge::Pledge;
use crate::sys::linux::ledger::{claim::Claim, sparse};
use rustix::mm::ProtFlags;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A word's index, and a digest of its value that is never zero.
fn proof(index: usize, value: u64) -> u64 {
    (value.wrapping_mul(0x9E37_79B9_7F4A_7C15) | 1 << 63) & !0xFFFF | index as u64
}

/// # Safety
/// The page stays mapped and readable while the words are used.
unsafe fn words<'a>(page: usize) -> &'a [AtomicU64] {
    // SAFETY: the page is readable, as the caller promises, and is aligned for any word.
    unsafe { std::slice::from_raw_parts(pointer(page).cast(), page_size() / 8) }
}

/// Checks the allocation, and tells whether its pages can be given to the kernel. Leaving the
/// others alone is a valid reset: their data simply stays.
fn is_freeable(claim: &Claim) -> Result<bool> {
    let allocation = claim.allocation();
    match allocation.shape {
        Shape::FileView | Shape::Image => Err(ErrorKind::MappedFile.into()),
        Shape::Window => Err(ErrorKind::InvalidAddress.into()),
        Shape::MemoryView | Shape::Placeholder => Ok(false),
        Shape::Private => Ok(!allocation.has(Traits::WATCHED | Traits::LARGE)),
    }
}

pub fn check_reset(span: Span) -> Result<()> {
    let taken = claims::inside(span);
    match claims::found(&taken)? {
        Some(claim) => is_freeable(claim).map(drop),
        None => foreign::require_anonymous(span),
    }
}

/// Runs `work` while the run allows `needed`. The claim keeps it so, and touching it cannot fault.
fn with_access<T>(
    claim: &Claim,
    run: &Run,
    needed: ProtFlags,
    work: impl FnOnce() -> T,
) -> Result<T> {
    repair::ensure(claim, run.span)?;
    if run.pages.prot().contains(needed) {
        return Ok(work());
    }
    let is_counted = needed.contains(ProtFlags::WRITE) && run.pages.are_uncounted();
    let mut room = Pledge::borrow(if is_counted { run.span.len() } else { 0 })?;
    // SAFETY: the run only gains access, and then gets its own protection back.
    let opened = room.attempt(|| unsafe { memory::protect(run.span, run.pages.prot() | needed) });
    let result = opened.map(|()| work());
    transition::restore(claim, run.span);
    result
}

/// Notes a proof for each page of `rest` that has data. It runs inside [`with_access`].
fn note_proofs(mut rest: Span, pagemap: Option<&Pagemap>) -> Result<()> {
    while rest.len() > 0 {
        let stretch = pagemap.and_then(|pagemap| pagemap.private_stretch(rest).ok());
        let (populated, end) = stretch.unwrap_or((true, rest.end));
        for page in (rest.start..end).step_by(page_size()).take_while(|_| populated) {
            // SAFETY: the page is claimed and readable.
            let mut values =
                unsafe { words(page) }.iter().map(|word| word.load(Relaxed)).enumerate();
            if let Some((index, value)) = values.find(|&(_, value)| value != 0) {
                sparse::prepare()?;
                RESET_PROOFS.set(page_number(page), proof(index, value));
            }
        }
        rest.start = end;
    }
    Ok(())
}

/// `span` covers the caller's bytes, and `whole` is the pages that they fill. Once the range has
/// been checked nothing can fail, since pages that the kernel is not given simply keep their data.
///
/// # Safety
/// Nothing relies on the contents of `whole` until they are written or the reset is undone.
pub unsafe fn reset(span: Span, whole: Span) -> Result<()> {
    let taken = claims::inside(span);
    let Some(claim) = claims::found(&taken)? else {
        // Its owner may free it at any time, so no proofs are kept, and it keeps its data.
        return foreign::require_anonymous(span).map(|()| memory::suggest(whole, Hint::Cold));
    };
    if !is_freeable(claim)? {
        memory::suggest(whole, Hint::Cold);
        return Ok(());
    }
    RESET_PROOFS.clear(|| page_numbers(whole));
    // Reading a few pages costs less than asking which of them have data.
    let pagemap = (page_number(whole.len()) > 16).then(Pagemap::open).and_then(Result::ok);
    for run in claim.runs(whole).filter(|run| run.is_committed() && !run.has(Pages::LOCKED)) {
        if with_access(claim, &run, ProtFlags::READ, || note_proofs(run.span, pagemap.as_ref()))
            == Ok(Ok(()))
        {
            // SAFETY: the caller gives the contents up. Pages that the kernel refuses keep them.
            _ = unsafe { memory::advise(run.span, abi::MADV_FREE) };
        }
    }
    Ok(())
}

/// Keeps every page that is left, and fails with `Busy` if one was lost. After any other failure
/// it can be tried again.
pub fn undo(span: Span) -> Result<()> {
    let (taken, mut intact) = (claims::inside(span), true);
    let Some(claim) = claims::found(&taken)? else { return foreign::require_anonymous(span) };
    is_freeable(claim)?;
    for run in
        claim.runs(span).filter(|run| RESET_PROOFS.take_next(&mut page_numbers(run.span)).is_some())
    {
        with_access(claim, &run, READ_WRITE, || {
            let mut numbers = page_numbers(run.span);
            while let Some((number, noted)) = RESET_PROOFS.take_next(&mut numbers) {
                let index = noted as u16 as usize;
                // SAFETY: the page is claimed and writable, since only committed pages have proofs.
                let word = &unsafe { words(number * page_size()) }[index];
                let same = |value| (value != 0 && proof(index, value) == noted).then_some(value);
                intact &= word.fetch_update(Relaxed, Relaxed, same).is_ok();
            }
        })?;
    }
    RESET_PROOFS.clear(|| page_numbers(span));
    if intact {
        Ok(())
    } else {
        Err(Error::new(ErrorKind::Busy, "the system took some of the pages back"))
    }
}

/// # Safety
/// Nothing relies on the contents of the pages.
pub unsafe fn discard(span: Span) -> Result<()> {
    let taken = claims::inside(span);
    let Some(claim) = claims::found(&taken)? else {
        foreign::require_private(span)?;
        // SAFETY: the caller gives the contents up. Pages that the kernel refuses keep them.
        _ = unsafe { memory::advise(span, abi::MADV_DONTNEED) };
        return Ok(());
    };
    is_freeable(claim)?;
    watch::mark_written(claim, span)?;
    let allocation = claim.allocation();
    for run in
        claim.runs(span).filter(|run| !run.has(Pages::LOCKED) && !allocation.has(Traits::LARGE))
    {
        let is_shared = allocation.is_view() && !run.has(Pages::COPYING);
        let advice = if is_shared { abi::MADV_REMOVE } else { abi::MADV_DONTNEED };
        // SAFETY: the caller gives the contents up. Pages that the kernel keeps, as it does under
        // `mlockall`, have valid undefined contents.
        _ = unsafe { memory::advise(run.span, advice) };
    }
    RESET_PROOFS.clear(|| page_numbers(span));
    Ok(())
}
