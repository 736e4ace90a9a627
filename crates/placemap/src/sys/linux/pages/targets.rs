//! The map of valid indirect call targets: a default for each run, and exceptions to it.

use super::claims;
use super::notes::{TARGET_EXCEPTIONS, TARGET_WORD, forget_targets};
use crate::model::{Error, ErrorKind, PageProtection, Result, Span};
use crate::sys::linux::kernel::maps::Maps;
use crate::sys::linux::ledger::{page::Pages, runs, sparse};
use rustix::mm::ProtFlags;

const SLOT: usize = 16;

fn bit(address: usize) -> u64 {
    1 << (address % TARGET_WORD / SLOT)
}

/// An executable protection makes all of `span` valid, unless it asks for no update.
#[inline]
pub fn after_protect(span: Span, protection: PageProtection) {
    if protection.base().is_executable() && !protection.withholds_targets() {
        forget_targets(span);
    }
}

/// # Safety
/// The caller owns the region.
pub unsafe fn set_call_target(region: Span, address: usize, valid: bool) -> Result<()> {
    let claim = claims::inside(region)?;
    if !claim.allocation().limit.is_executable() {
        return Err(Error::invalid("the region was not allocated with an executable protection"));
    }
    let run =
        claim.page(address).filter(|run| run.is_committed()).ok_or(ErrorKind::InvalidAddress)?;
    let exception = if valid == run.has(Pages::TARGETS) { 0 } else { bit(address) };
    sparse::prepare()?;
    TARGET_EXCEPTIONS.update(address / TARGET_WORD, |word| word & !bit(address) | exception);
    Ok(())
}

/// All executable memory that is not in the ledger is valid, like a module built without checks.
pub fn is_valid_call_target(address: usize) -> Result<bool> {
    let Some(run) = runs::get(address) else {
        return Ok(Maps::open()?
            .at(address)?
            .is_some_and(|vma| vma.prot.contains(ProtFlags::EXEC)));
    };
    let excepted = TARGET_EXCEPTIONS.get(address / TARGET_WORD) & bit(address) != 0;
    let listed =
        if run.has(Pages::TARGETS) { !excepted } else { excepted && address.is_multiple_of(SLOT) };
    Ok(listed && run.has(Pages::EXECUTE))
}
