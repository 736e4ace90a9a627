//! The calls that may have to map a view anew: Windows can neither cut one, nor give it more access.

use super::narrow::{self, Narrow};
use super::process::{self, Process};
use super::view::{CURRENT, TO_PLACEHOLDER, map, regions, vacate};
use super::{HERE, Section};
use crate::model::{
    Call, ErrorKind, Info, Op, PageProtection, Placement, Protection, Result, Span, ViewRequest,
};
use windows_sys::Win32::System::Memory::MEM_PRESERVE_PLACEHOLDER;

/// A view that has become a placeholder, and is to come back.
struct Again<'a> {
    section: &'a Section,
    start: usize,
    offset: u64,
    /// What it was mapped with, if it is to be [`narrow`].
    first: Option<Protection>,
    /// Its regions as they were.
    before: &'a [Info],
}

impl Again<'_> {
    /// Maps a part, and gives its pages their protections.
    ///
    /// # Safety
    /// The part is a placeholder of the caller's.
    unsafe fn map(&self, part: Span) -> Result<()> {
        let widest = self.before[0].allocation_protection.ok_or(ErrorKind::InvalidAddress)?;
        let mut request = ViewRequest::new(widest.with_base(self.first.unwrap_or(widest.base())));
        (request.limit, request.placement) =
            (Some(widest.base()), Placement::replacing(part.start));
        request.offset = self.offset + (part.start - self.start) as u64;
        let rest = super::section_len(self.section).saturating_sub(request.offset);
        request.len = part.len().min(rest as usize);
        // SAFETY: the caller owns the range, and these are the protections that it had.
        unsafe {
            map(CURRENT, self.section, &request)?;
            for info in self.before {
                let span = Span::at(info.address, info.len).intersection(part);
                if let Some(protection) = info.protection.filter(|_| span.start < span.end) {
                    process::protect(CURRENT, span, protection)?;
                }
            }
        }
        Ok(())
    }
}

pub(crate) unsafe fn split_view(
    section: &Section,
    view: Span,
    offset: u64,
    at: usize,
) -> Result<()> {
    let (before, first) =
        (&regions(CURRENT, view)?, narrow::at(view.start).map(|it| it.mapped_with));
    let again = Again { section, start: view.start, offset, first, before };
    let halves = [Span::new(view.start, at), Span::new(at, view.end)];
    // SAFETY: the caller owns the view, and nothing borrows it.
    unsafe {
        process::unmap(HERE, view.start, MEM_PRESERVE_PLACEHOLDER)?;
        process::free(HERE, view.start, halves[0].len(), TO_PLACEHOLDER)
            .and_then(|()| halves.into_iter().try_for_each(|half| again.map(half)))
            .inspect_err(|_| _ = vacate(view).and_then(|()| again.map(view)))
    }
}

/// Maps the view anew, with its limit. It faults for a moment.
///
/// # Safety
/// Nothing borrows the view.
unsafe fn widen(view: &Narrow) -> Result<()> {
    let before = regions(CURRENT, view.span)?;
    let again = |first| Again {
        section: &view.section,
        start: view.span.start,
        offset: view.offset,
        first,
        before: &before,
    };
    // SAFETY: nothing borrows the view, and its range stays a placeholder meanwhile.
    unsafe {
        process::unmap(HERE, view.span.start, MEM_PRESERVE_PLACEHOLDER)?;
        again(None).map(view.span).inspect_err(|_| {
            // Nothing more can be done if this fails too.
            _ = vacate(view.span).and_then(|()| again(Some(view.mapped_with)).map(view.span));
        })
    }
}

/// Makes sure that the view at `address` was mapped with enough for `protection`, if its limit is.
///
/// # Safety
/// Nothing borrows that view.
unsafe fn make_possible(process: &Process, address: usize, protection: Protection) -> Result<()> {
    // That must come before it has a private copy.
    let is_too_narrow = |view: &Narrow| {
        (!view.mapped_with.view_may_become(protection) || protection.is_copy_on_write())
            && view.limit.view_may_become(protection)
    };
    match narrow::at(address).filter(|view| process.handle() == HERE && is_too_narrow(view)) {
        // SAFETY: nothing borrows the view.
        Some(view) => unsafe { widen(&view) },
        None => Ok(()),
    }
}

pub(crate) unsafe fn call(process: &Process, call: &Call) -> Result<()> {
    // SAFETY: the caller meets the conditions of the operation, and an owner has no borrow then.
    unsafe {
        if let Op::Commit(protection) = call.op {
            make_possible(process, call.span.start, protection.base())?;
        }
        process::call(process, call)
    }
}

pub(crate) unsafe fn protect(
    process: &Process,
    span: Span,
    protection: PageProtection,
) -> Result<PageProtection> {
    // SAFETY: the caller vouches for the borrows.
    unsafe {
        make_possible(process, span.start, protection.base())?;
        process::protect(process, span, protection)
    }
}

pub(crate) unsafe fn protect_all(span: Span, protection: Protection) -> Result<()> {
    let before = regions(CURRENT, span)?;
    // SAFETY: the caller vouches for the new protection, and the old one was in force.
    let set = |info: &Info, protection: PageProtection| unsafe {
        let copying =
            info.allocation_protection.is_some_and(|first| first.base().is_copy_on_write());
        protect(
            CURRENT,
            Span::new(info.address, span.end.min(info.address + info.len)),
            protection.copying(copying),
        )
        .map(drop)
    };
    for (done, info) in before.iter().enumerate() {
        if let Err(error) = set(info, protection.into()) {
            before[..done]
                .iter()
                .try_for_each(|info| info.protection.map_or(Ok(()), |old| set(info, old)))?;
            return Err(error);
        }
    }
    Ok(())
}
