//! Keeping pages in RAM, and bringing them there.

use super::{claims, foreign, repair, reserved_view, touch, watch};
use crate::model::{Advice, Error, ErrorKind, Result, Span};
use crate::sys::linux::kernel::memory::{self, Contents, Hint};
use crate::sys::linux::kernel::{cgroup, machine::page_size, maps::Maps, numa, probe, spare};
use crate::sys::linux::ledger::page::{Edit, Pages};
use crate::sys::linux::ledger::{
    allocation::Shape, allocation::Traits, calls::Signals, change::Need,
};
use crate::sys::linux::ledger::{claim::Claim, lock, runs, slots::Wait};
use rustix::io::Errno;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Whether a page has ever been locked, which spares most forks a walk of the ledger.
static HAS_LOCKED: AtomicBool = AtomicBool::new(false);

/// Checks that every page can be read. It trips the first guard page that it meets.
fn check_readable(claim: &Claim, span: Span) -> Result<()> {
    repair::ensure(claim, span)?;
    reserved_view::refresh(claim, span)?;
    match claim.runs(span).find(|run| run.pages.prot().is_empty() || !run.is_committed()) {
        Some(run) if run.has(Pages::GUARD) => {
            touch::clear_guard(claim, Span::at(run.span.start, page_size()))?;
            Err(ErrorKind::GuardPage.into())
        }
        Some(run) => Err(Error::from(ErrorKind::NoAccess).with_address(run.span.start)),
        None => Ok(()),
    }
}

/// Gives each run the lock that the ledger has, after a change that failed half way.
#[cold]
fn restore_locks(claim: &Claim, span: Span) {
    for run in claim.runs(span) {
        let restore = if run.has(Pages::LOCKED) { memory::lock } else { memory::unlock };
        // A refusal only affects where the pages are, and the next call on them puts that right.
        _ = spare::retry(|| restore(run.span));
    }
}

fn lock_in_kernel(span: Span) -> Result<()> {
    memory::lock(span).map_err(|errno| {
        let is_at_limit = errno != Errno::PERM && spare::is_at_limit();
        let kind = if is_at_limit { ErrorKind::MappingLimit } else { ErrorKind::LockLimit };
        Error::from(kind).with_os_error(errno.raw_os_error())
    })
}

fn lock_ours(claim: &Claim, span: Span) -> Result<()> {
    check_readable(claim, span)?;
    HAS_LOCKED.store(true, Relaxed);
    lock_in_kernel(span)
        .and_then(|()| watch::mark_written(claim, span))
        .and_then(|()| claim.update(span, Edit::set(Pages::LOCKED), Need::Growth))
        .inspect_err(|_| restore_locks(claim, span))
}

fn lock_foreign(span: Span) -> Result<()> {
    let _lock = lock::by_address(span, Signals::Allowed)?;
    let readable = foreign::for_each_mapping(span, |vma| {
        if vma.prot.is_empty() { Err(ErrorKind::NoAccess.into()) } else { Ok(()) }
    });
    readable.map_err(|error| match error.kind() {
        ErrorKind::InvalidAddress => ErrorKind::NoAccess.into(),
        _ => error,
    })?;
    lock_in_kernel(span)
}

pub fn lock(span: Span) -> Result<()> {
    let is_view = match claims::found(&claims::inside(span))? {
        Some(claim) => lock_ours(claim, span).map(|()| claim.allocation().is_view()),
        None => lock_foreign(span).map(|()| false),
    }?;
    // Reading a file is slow, so the pages come in without the claim. A write would copy the
    // pages of a copy-on-write view, and dirty those of a shared one.
    if is_view || memory::hint(span, Hint::PopulateWrite).is_err() {
        memory::suggest(span, Hint::PopulateRead);
    }
    Ok(())
}

fn unlock_if(is_locked: bool, span: Span) -> Result<()> {
    if !is_locked {
        memory::suggest(span, Hint::Cold);
        return Err(ErrorKind::NotLocked.into());
    }
    memory::unlock(span).map_err(|errno| Contents::RESERVED.error(errno, 0))
}

pub fn unlock(span: Span) -> Result<()> {
    let taken = claims::inside(span);
    let Some(claim) = claims::found(&taken)? else {
        let (_lock, mut is_locked) = (lock::by_address(span, Signals::Allowed)?, true);
        foreign::for_each_mapping(span, |vma| {
            is_locked &= memory::is_locked(vma.span.start);
            Ok(())
        })?;
        return unlock_if(is_locked, span);
    };
    let is_locked = claim.runs(span).all(|run| run.has(Pages::LOCKED));
    let change = claim.begin(span, Edit::clear(Pages::LOCKED), Need::Relief)?;
    match unlock_if(is_locked, span) {
        Err(error) if is_locked => {
            restore_locks(claim, span);
            Err(error)
        }
        result => result.map(|()| change.publish()),
    }
}

/// A forked child inherits no locks.
pub fn forget_locks() {
    if HAS_LOCKED.swap(false, Relaxed) {
        for run in runs::overlapping(Span::ALL).filter(|run| run.has(Pages::LOCKED)) {
            if let Ok(claim) = Claim::take(run.span, Wait::Never, Signals::Allowed) {
                // An edit of a whole run needs no memory.
                _ = claim.update(run.span, Edit::clear(Pages::LOCKED), Need::Relief);
            }
        }
    }
}

/// The kernel reads no more of a file for one call than its device's window, which is this or more.
const READ_WINDOW: usize = 128 << 10;

pub fn prefetch(mut rest: Span) {
    let maps = (rest.len() > READ_WINDOW).then(Maps::open).and_then(Result::ok);
    // What is read beyond this would only push the start out again.
    let mut room = if maps.is_some() { cgroup::machine_total() } else { 0 };
    while rest.start < rest.end {
        let (span, is_file) = match maps.as_ref().map(|maps| maps.at_or_after(rest.start)) {
            Some(Ok(Some(vma))) if vma.span.start < rest.end => {
                (vma.span.intersection(rest), vma.inode != 0 && !vma.prot.is_empty())
            }
            Some(Ok(_)) => return,
            _ => (rest, false),
        };
        let view = runs::allocation(span.start);
        if let Some(node) = view.filter(|it| it.shape == Shape::FileView).and_then(|it| it.node) {
            // A file's pages go where the thread that reads them prefers.
            let read = || memory::suggest(span, Hint::PopulateRead);
            numa::with_thread_preference(Some(node.into()), read);
        } else if is_file && view.is_none_or(|view| view.shape == Shape::FileView) {
            let part = Span::at(span.start, span.len().min(room));
            room -= part.len();
            for start in (part.start..part.end).step_by(READ_WINDOW) {
                memory::suggest(Span::at(start, READ_WINDOW).intersection(part), Hint::WillNeed);
            }
        } else {
            memory::suggest(span, Hint::WillNeed);
        }
        rest.start = span.end;
    }
}

pub fn advise(span: Span, advice: Advice) -> Result<()> {
    let has = |traits| runs::allocation(span.start).is_some_and(|found| found.has(traits));
    let hint = match advice {
        Advice::Cold => Hint::Cold,
        Advice::Random | Advice::Sequential if has(Traits::WATCHED_BY_FAULTS) => {
            let why = "a write watch that works by faults needs that advice for itself";
            return Err(Error::new(ErrorKind::Unsupported, why));
        }
        Advice::Random => Hint::Random,
        Advice::Sequential => Hint::Sequential,
        _ if has(Traits::WATCHED_BY_FAULTS) => return Ok(()),
        _ => Hint::Normal,
    };
    match memory::hint(span, hint) {
        Ok(()) => Ok(()),
        // Such pages never leave RAM.
        Err(Errno::INVAL) if has(Traits::LARGE) || memory::is_locked(span.start) => Ok(()),
        Err(Errno::INVAL) => Err(Error::new(
            ErrorKind::Unsupported,
            "the kernel takes no such advice for these pages",
        )),
        Err(errno) => Err(memory::advice_error(errno)),
    }
}

pub fn populate(span: Span, write: bool) -> Result<bool> {
    match memory::hint(span, if write { Hint::PopulateWrite } else { Hint::PopulateRead }) {
        // An emulator may agree to advice that it does not know.
        Ok(()) => Ok(probe::has_populate()),
        // A touch would be answered by the out-of-memory killer.
        Err(Errno::NOMEM) => Err(ErrorKind::CommitLimit.into()),
        // The kernel is older than 5.14, a watch keeps the pages read-only, or a touch will say why.
        Err(_) => Ok(false),
    }
}
