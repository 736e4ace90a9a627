//! Keeping pages in RAM, bringing them there, and asking where they are.

use super::book::{Ledger, Marks, Run, Shape, Traits};
use super::engine::{self, Engine};
use super::kernel::{self, Contents, Hint, pointer};
use super::proc::{self, Maps, Pagemap, Select};
use super::{foreign, machine::page_size, numa, pages, reserved_view, watch};
use crate::model::{Error, ErrorKind, PageInfo, Result, Span};
use rustix::io::Errno;
use rustix::mm::{self, MlockFlags, MsyncFlags};

/// Checks that every page can be read. It trips the first guard page that it meets.
fn probe(ledger: &mut Ledger, span: Span) -> Result<()> {
    let Ok(allocation) = ledger.allocation(span) else {
        let readable =
            |vma: proc::Vma| (!vma.prot.is_empty()).then_some(()).ok_or(ErrorKind::NoAccess.into());
        return foreign::for_each_mapping(ledger, span, readable).map_err(|error| {
            match error.kind() {
                ErrorKind::InvalidAddress => ErrorKind::NoAccess.into(),
                _ => error,
            }
        });
    };
    if allocation.traits.contains(Traits::RESERVED_VIEW) {
        reserved_view::refresh(ledger, &allocation, span)?;
    }
    let mut rest = span;
    while let Some(run) = ledger.take_run(&mut rest) {
        match run.pages.protection {
            Some(protection) if protection.is_guard() => {
                pages::clear_guard(ledger, Span::at(run.span.start, page_size()))?;
                return Err(ErrorKind::GuardPage.into());
            }
            Some(protection) if protection.base().is_readable() => {}
            _ => return Err(Error::from(ErrorKind::NoAccess).with_value(run.span.start)),
        }
    }
    Ok(())
}

fn lock_error(errno: Errno) -> Error {
    match errno {
        Errno::NOMEM if proc::is_at_mapping_limit() => ErrorKind::MappingLimit.into(),
        _ => Error::from(ErrorKind::LockLimit).with_os_error(errno.raw_os_error()),
    }
}

fn munlock(span: Span) -> Result<(), Errno> {
    // SAFETY: unlocking changes neither contents nor protection.
    unsafe { mm::munlock(pointer(span.start), span.len()) }
}

pub(crate) fn lock(span: Span) -> Result<()> {
    let mut engine = engine::write();
    let ledger = &mut engine.ledger;
    probe(ledger, span)?;
    ledger.prepare()?;
    // SAFETY: locking changes neither contents nor protection.
    let locked = unsafe {
        match mm::mlock_with(pointer(span.start), span.len(), MlockFlags::ONFAULT) {
            // An emulator may have only the older call.
            Err(Errno::NOSYS) => mm::mlock(pointer(span.start), span.len()),
            other => other,
        }
    };
    if let Err(errno) = locked {
        let error = lock_error(errno);
        ledger
            .runs(span)
            .filter(|run| !run.has(Marks::LOCKED))
            .for_each(|run| _ = munlock(run.span));
        return Err(error);
    }
    let is_view = ledger.get(span.start).is_some_and(|run| run.allocation.is_view());
    if ledger.allocation(span).is_ok() {
        ledger.update(span, |run| run.pages.marks |= Marks::LOCKED);
        _ = watch::mark_written(ledger, span);
        engine.has_locked = true;
    }
    drop(engine);
    // Reading a file is slow, so the pages come in without the engine. A write would copy the
    // pages of a copy-on-write view, and dirty those of a shared one.
    if is_view || kernel::hint(span, Hint::PopulateWrite).is_err() {
        _ = kernel::hint(span, Hint::PopulateRead);
    }
    Ok(())
}

/// The kernel refuses to invalidate a locked mapping, and otherwise does nothing.
fn is_locked(page: usize) -> bool {
    // SAFETY: on Linux this flag changes nothing.
    unsafe { mm::msync(pointer(page), page_size(), MsyncFlags::INVALIDATE) == Err(Errno::BUSY) }
}

pub(crate) fn unlock(span: Span) -> Result<()> {
    let ledger = &mut engine::write().ledger;
    let ours = ledger.allocation(span).is_ok();
    let locked = if ours {
        ledger.runs(span).all(|run| run.has(Marks::LOCKED))
    } else {
        let mut all = true;
        foreign::for_each_mapping(ledger, span, |vma| {
            all &= is_locked(vma.span.start);
            Ok(())
        })?;
        all
    };
    if !locked {
        _ = kernel::hint(span, Hint::Cold);
        return Err(ErrorKind::NotLocked.into());
    }
    ledger.prepare()?;
    munlock(span).map_err(|errno| Contents::RESERVED.error(errno, 0))?;
    if ours {
        ledger.update(span, |run| run.pages.marks -= Marks::LOCKED);
    }
    Ok(())
}

/// A forked child inherits no locks.
pub(super) fn forget_locks(engine: &mut Engine) {
    if std::mem::take(&mut engine.has_locked) {
        engine.ledger.unmark_all(Marks::LOCKED, |_| true);
    }
}

pub(crate) fn prefetch(span: Span) {
    let view = engine::read().ledger.get(span.start).map(|run| run.allocation);
    match view.filter(|view| view.shape == Shape::FileView).and_then(|view| view.node) {
        // A file's pages go where the thread that reads them prefers.
        Some(node) => numa::with_thread_preference(Some(node.into()), || {
            _ = kernel::hint(span, Hint::PopulateRead);
        }),
        None => _ = kernel::hint(span, Hint::WillNeed),
    }
}

pub(crate) fn page_info(address: usize) -> Result<PageInfo> {
    let pagemap = Pagemap::open()?;
    let Some(shared) = pagemap.resident(address)? else { return Ok(PageInfo::default()) };
    let page = Span::at(address, page_size());
    let large = match pagemap.scan(page, Select::Large, 0, &mut [Pagemap::NO_REGION]) {
        Ok(count) => count != 0,
        Err(_) => Maps::is_all_large(address)?,
    };
    let is_window = |run: Run| run.allocation.shape == Shape::Window;
    let shared = shared && !engine::read().ledger.get(address).is_some_and(is_window);
    Ok(PageInfo {
        resident: true,
        node: numa::node_of(address),
        large,
        locked: is_locked(address),
        shared,
    })
}
