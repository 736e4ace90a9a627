//! Saying how pages are about to be used.

use super::{atomic, covering, lendable};
use crate::model::{Advice, Protection, Result, Span};
use crate::sys;

/// Gives the advice to each page that it can apply to, or fails.
///
/// # Safety
/// The caller owns the pages, and no `&mut` reference covers them.
pub(crate) unsafe fn advise(address: usize, len: usize, advice: Advice) -> Result<()> {
    let mut rest = covering(address, len)?;
    while rest.len() > 0 {
        let info = lendable(rest.start)?;
        let run = Span::new(rest.start, rest.end.min(info.address + info.len));
        let open = info.protection.filter(|now| !now.is_guard()).map(|now| now.base());
        match advice {
            Advice::Populate | Advice::PopulateForWriting => {
                if let Some(protection) = open.filter(|&now| Protection::is_readable(now)) {
                    let write = advice == Advice::PopulateForWriting && protection.is_writable();
                    // SAFETY: the caller has no `&mut` to the pages.
                    unsafe { populate(run, write) }?;
                }
            }
            Advice::Cold if info.protection.is_none() => {}
            _ => sys::advise(run, advice)?,
        }
        rest.start = run.end;
    }
    Ok(())
}

/// # Safety
/// No `&mut` reference covers the pages.
unsafe fn populate(span: Span, write: bool) -> Result<()> {
    if sys::populate(span, write)? {
        return Ok(());
    }
    for page in (span.start..span.end).step_by(sys::system().page_size) {
        // SAFETY: the byte keeps its value, and the caller has no `&mut` to it.
        let touched = unsafe {
            if write { atomic::update(page, 1, |same| same) } else { atomic::load(page, 1) }
        };
        touched.map_err(|error| error.with_address(page))?;
    }
    Ok(())
}
