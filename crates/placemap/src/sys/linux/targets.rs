//! The map of valid indirect call targets: a default for each run, and exceptions to it.

use super::book::{Ledger, Marks};
use super::engine::{self, Engine};
use super::proc::Maps;
use crate::model::{Error, ErrorKind, PageProtection, Result, Span};
use rustix::mm::ProtFlags;

const SLOT: usize = 16;
/// The bytes that one word of exceptions covers.
const WORD: usize = SLOT * 64;

fn bit(address: usize) -> u64 {
    1 << (address % WORD / SLOT)
}

#[inline]
pub(super) fn forget(engine: &mut Engine, span: Span) {
    if !engine.target_exceptions.is_empty() {
        engine.target_exceptions.clear(span.start / WORD..span.end / WORD);
    }
}

/// An executable protection makes all of `span` valid, unless it asks for no update.
#[inline]
pub(super) fn after_protect(engine: &mut Engine, span: Span, protection: PageProtection) {
    if protection.base().is_executable() && !protection.withholds_targets() {
        forget(engine, span);
    }
}

/// In a commit, the same flag makes all of `span` invalid.
#[inline]
pub(super) fn after_commit(engine: &mut Engine, span: Span, protection: PageProtection) {
    if protection.base().is_executable() {
        forget(engine, span);
    }
    if protection.withholds_targets() && engine.ledger.prepare().is_ok() {
        engine.ledger.update(span, |run| run.pages.marks -= Marks::TARGETS);
    }
}

fn check_region(ledger: &Ledger, region: Span) -> Result<()> {
    if !ledger.allocation(region)?.protection.base().is_executable() {
        return Err(Error::invalid("the region was not allocated with an executable protection"));
    }
    Ok(())
}

pub(crate) unsafe fn set_call_target(region: Span, address: usize, valid: bool) -> Result<()> {
    let Engine { ledger, target_exceptions: exceptions, .. } = &mut *engine::write();
    check_region(ledger, region)?;
    let run =
        ledger.get(address).filter(|run| run.is_committed()).ok_or(ErrorKind::InvalidAddress)?;
    let others = exceptions.get(address / WORD) & !bit(address);
    exceptions.prepare([address / WORD])?;
    exceptions.set(
        address / WORD,
        if valid == run.has(Marks::TARGETS) { others } else { others | bit(address) },
    );
    Ok(())
}

/// All executable memory that is not in the ledger is valid, like a module built without checks.
pub(super) fn is_valid(address: usize) -> Result<bool> {
    let engine = engine::read();
    let Some(run) = engine.ledger.get(address) else {
        drop(engine);
        return Ok(Maps::open()?
            .at(address)?
            .is_some_and(|vma| vma.prot.contains(ProtFlags::EXEC)));
    };
    let excepted = engine.target_exceptions.get(address / WORD) & bit(address) != 0;
    let listed =
        if run.has(Marks::TARGETS) { !excepted } else { excepted && address.is_multiple_of(SLOT) };
    Ok(listed && run.pages.protection.is_some_and(|protection| protection.base().is_executable()))
}
