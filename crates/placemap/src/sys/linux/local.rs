//! The calls on this process. This is where the operations on pages meet the fault handler.

use super::fault::{context, handler};
use super::kernel::{file, machine, proc, sole_writer};
use super::pages::{commit, decommit, placeholder, private, query, reset, view};
use super::section::handle::Section;
use crate::model::{
    AllocationRequest, Call, ErrorKind, Mapping, Op, PageProtection, Protection, Result, Span,
    ViewRequest, align_down,
};
use crate::sys::copy;
use std::fs::{File, Metadata};

/// The guard may be in the stack that this thread runs on, or will.
#[inline]
fn prepare_for(protection: PageProtection) -> Result<()> {
    if protection.is_guard() { handler::prepare_thread() } else { Ok(()) }
}

/// # Safety
/// If it replaces a placeholder, the caller owns that.
#[inline]
pub unsafe fn allocate(request: &AllocationRequest) -> Result<Mapping> {
    prepare_for(request.protection)?;
    // SAFETY: the caller owns any placeholder.
    unsafe { private::allocate(request, handler::install) }
}

/// # Safety
/// The caller owns the pages, and no borrow needs contents or access that the operation takes.
#[inline(always)]
pub unsafe fn call(call: &Call) -> Result<()> {
    let span = call.span;
    // SAFETY: each operation asks for no more than that.
    unsafe {
        match call.op {
            Op::Commit(protection) => prepare_for(protection)
                .and_then(|()| commit::commit(span, protection, handler::install)),
            Op::Decommit => decommit::decommit(span),
            Op::DecommitAll => decommit::decommit_all(span.start),
            Op::Release => private::release(span.start),
            Op::Split => placeholder::split(span),
            Op::Coalesce => placeholder::coalesce(span),
            Op::Reset => {
                reset::reset(span, Span::within(call.address, call.len, machine::page_size()))
            }
            Op::UndoReset => reset::undo(span),
            Op::Unmap => view::unmap(span.start),
            Op::UnmapToPlaceholder => view::unmap_to_placeholder(span.start),
        }
    }
}

/// # Safety
/// No borrow of the pages needs an access that `protection` lacks.
#[inline]
pub unsafe fn protect(span: Span, protection: PageProtection) -> Result<PageProtection> {
    prepare_for(protection)?;
    // SAFETY: each borrow keeps its access, as the caller promises.
    unsafe { commit::protect(span, protection, handler::install) }
}

/// # Safety
/// If it replaces a placeholder, the caller owns that.
#[inline]
pub unsafe fn map(section: &Section, request: &ViewRequest) -> Result<Mapping> {
    prepare_for(request.protection)?;
    // SAFETY: the caller owns any placeholder.
    unsafe { view::map(section, request, handler::install) }
}

/// # Safety
/// If it replaces a placeholder, the caller owns that.
pub unsafe fn map_file(file: &File, metadata: &Metadata, request: &ViewRequest) -> Result<Mapping> {
    // SAFETY: the caller owns any placeholder.
    let map = |file| unsafe { view::map_file(file, metadata, request, handler::install) };
    match map(file) {
        // Before Linux 6.7, a sealed file that is open for writing has no shared view at all.
        Err(error) if error.kind() == ErrorKind::AccessDenied && file::is_sealed(file) => {
            let reader = File::from(proc::reopen(file, false).or(Err(error))?);
            let mapping = map(&reader).or(Err(error));
            sole_writer::close_file(reader);
            mapping
        }
        other => other,
    }
}

/// # Safety
/// No `&mut` reference covers the source.
pub unsafe fn read_memory(address: usize, buffer: &mut [u8]) -> Result<()> {
    handler::catch_faults()?;
    // SAFETY: the handler is in place, and no `&mut` covers the source.
    unsafe { copy::read(address, buffer) }
}

/// # Safety
/// Nothing borrows the destination, and its owner allows the change.
pub unsafe fn write_memory(address: usize, bytes: &[u8]) -> Result<()> {
    handler::catch_faults()?;
    let mut done = 0;
    while done < bytes.len() {
        let at = address + done;
        let info = query::lendable(align_down(at, machine::page_size()))?;
        let part = &bytes[done..bytes.len().min(info.address + info.len - address)];
        let code =
            info.protection.filter(|now| now.base().is_executable() && !now.base().is_writable());
        let span = Span::covering(at, part.len(), &machine::system())?;
        // SAFETY: the handler is in place, and the owner allows the change. Like Windows, this
        // opens code for the moment of the write, as debuggers need; it only gains access.
        let written = unsafe {
            let open = |base| protect(span, PageProtection::from(base).without_call_targets()?);
            match code {
                Some(before) => {
                    open(Protection::ExecuteReadWrite)
                        .or_else(|_| open(Protection::ExecuteWriteCopy))?;
                    let written = copy::write(at, part);
                    context::flush_instruction_cache(span);
                    protect(span, before.without_call_targets()?).and(written)
                }
                None => copy::write(at, part),
            }
        };
        written.map_err(|error| error.with_offset(done as u64 + error.offset().unwrap_or(0)))?;
        done += part.len();
    }
    Ok(())
}
