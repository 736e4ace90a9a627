//! Keeping pages in RAM, and bringing them there.

use super::{claims, foreign, repair, reserved_view, touch, watch};
use crate::model::{Error, ErrorKind, Result, Span};
use crate::sys::linux::kernel::maps::Vma;
use crate::sys::linux::kernel::memory::{self, Contents, Hint};
use crate::sys::linux::kernel::{machine::page_size, numa, spare};
use crate::sys::linux::ledger::claim::{Claim, Signals};
use crate::sys::linux::ledger::run::{Marks, Shape};
use crate::sys::linux::ledger::runs;
use rustix::io::Errno;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Whether a page has ever been locked, which spares most forks a walk of the ledger.
static HAS_LOCKED: AtomicBool = AtomicBool::new(false);

/// Checks that every page can be read. It trips the first guard page that it meets.
fn check_readable(claim: &Claim, span: Span) -> Result<()> {
    if claim.allocation(span).is_err() {
        let readable =
            |vma: Vma| (!vma.prot.is_empty()).then_some(()).ok_or(ErrorKind::NoAccess.into());
        return foreign::for_each_mapping(span, readable).map_err(|error| match error.kind() {
            ErrorKind::InvalidAddress => ErrorKind::NoAccess.into(),
            _ => error,
        });
    }
    repair::ensure(claim, span)?;
    reserved_view::refresh(claim, span)?;
    claim.runs(span).try_for_each(|run| match run.pages.protection {
        Some(protection) if protection.is_guard() => {
            touch::clear_guard(claim, Span::at(run.span.start, page_size()))?;
            Err(ErrorKind::GuardPage.into())
        }
        Some(protection) if protection.base().is_readable() => Ok(()),
        _ => Err(Error::from(ErrorKind::NoAccess).with_address(run.span.start)),
    })
}

/// Gives each run the lock that the ledger has, after a change that failed half way. What the
/// kernel refuses only affects where the pages are, and is put right by the next call on them.
#[cold]
fn restore_locks(claim: &Claim, span: Span) {
    for run in claim.runs(span) {
        let restore = if run.has(Marks::LOCKED) { memory::lock } else { memory::unlock };
        spare::retry(|| restore(run.span)).unwrap_or(());
    }
}

pub fn lock(span: Span) -> Result<()> {
    let claim = claims::range(span)?;
    check_readable(&claim, span)?;
    runs::prepare()?;
    if let Err(errno) = memory::lock(span) {
        let is_at_limit = errno != Errno::PERM && spare::is_at_limit();
        restore_locks(&claim, span);
        let kind = if is_at_limit { ErrorKind::MappingLimit } else { ErrorKind::LockLimit };
        return Err(Error::from(kind).with_os_error(errno.raw_os_error()));
    }
    let allocation = claim.allocation(span);
    if allocation.is_ok() {
        watch::mark_written(&claim, span).inspect_err(|_| restore_locks(&claim, span))?;
        HAS_LOCKED.store(true, Relaxed);
        claim.update(span, |run| run.pages.marks |= Marks::LOCKED);
    }
    drop(claim);
    // Reading a file is slow, so the pages come in without the claim. A write would copy the
    // pages of a copy-on-write view, and dirty those of a shared one.
    if allocation.is_ok_and(|allocation| allocation.is_view())
        || memory::hint(span, Hint::PopulateWrite).is_err()
    {
        memory::suggest(span, Hint::PopulateRead);
    }
    Ok(())
}

pub fn unlock(span: Span) -> Result<()> {
    let claim = claims::range(span)?;
    let is_ours = claim.allocation(span).is_ok();
    let mut is_locked = !is_ours || claim.runs(span).all(|run| run.has(Marks::LOCKED));
    if !is_ours {
        foreign::for_each_mapping(span, |vma| {
            is_locked &= memory::is_locked(vma.span.start);
            Ok(())
        })?;
    }
    if !is_locked {
        memory::suggest(span, Hint::Cold);
        return Err(ErrorKind::NotLocked.into());
    }
    runs::prepare()?;
    memory::unlock(span)
        .map_err(|errno| Contents::RESERVED.error(errno, 0))
        .inspect_err(|_| restore_locks(&claim, span))?;
    if is_ours {
        claim.update(span, |run| run.pages.marks -= Marks::LOCKED);
    }
    Ok(())
}

/// A forked child inherits no locks.
pub fn forget_locks() {
    if HAS_LOCKED.swap(false, Relaxed) {
        for run in runs::overlapping(Span::new(0, usize::MAX)).filter(|run| run.has(Marks::LOCKED))
        {
            if let Ok(claim) = Claim::try_new(run.span, Signals::Allowed) {
                claim.update(run.span, |run| run.pages.marks -= Marks::LOCKED);
            }
        }
    }
}

pub fn prefetch(span: Span) {
    let view = runs::get(span.start).map(|run| run.allocation);
    match view.filter(|view| view.shape == Shape::FileView).and_then(|view| view.node) {
        // A file's pages go where the thread that reads them prefers.
        Some(node) => numa::with_thread_preference(Some(node.into()), || {
            memory::suggest(span, Hint::PopulateRead)
        }),
        None => memory::suggest(span, Hint::WillNeed),
    }
}

pub fn advise(span: Span, advice: crate::model::Advice) {
    use crate::model::Advice;
    memory::suggest(
        span,
        match advice {
            Advice::Normal => Hint::Normal,
            Advice::Random => Hint::Random,
            Advice::Sequential => Hint::Sequential,
            Advice::Cold => Hint::Cold,
            Advice::Populate => Hint::PopulateRead,
            Advice::PopulateForWriting => Hint::PopulateWrite,
        },
    );
}
