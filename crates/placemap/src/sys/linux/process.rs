//! Sends each call to the engine of this process, or to that of another.

use super::remote::Target;
use super::section::Section;
use super::{describe, gift, machine, pages, placeholder, private, reset, view};
use crate::model::{
    AllocationRequest, Call, Error, ErrorKind, Info, Mapping, Op, PageProtection, Protection,
    Result, Span, ViewRequest, align_down,
};
use crate::sys::copy;

/// `None` is the calling process, whichever that is.
#[derive(Debug)]
pub(crate) struct Process(pub(super) Option<Target>);

impl Process {
    pub const CURRENT: Self = Self(None);
}

pub(crate) fn open_process(id: u32) -> Result<Process> {
    Ok(Process(if id == std::process::id() { None } else { Some(Target::open(id)?) }))
}

#[inline]
pub(crate) unsafe fn allocate(process: &Process, request: &AllocationRequest) -> Result<Mapping> {
    match &process.0 {
        Some(target) => target.allocate(request),
        // SAFETY: the caller owns any placeholder.
        None => unsafe { private::allocate(request) },
    }
}

#[inline(always)]
pub(crate) unsafe fn call(process: &Process, call: &Call) -> Result<()> {
    if let Some(target) = &process.0 {
        return target.call(call);
    }
    let span = call.span;
    // SAFETY: the caller meets the conditions of the operation.
    unsafe {
        match call.op {
            Op::Commit(protection) => pages::commit(span, protection),
            Op::Decommit => pages::decommit(span, false),
            Op::DecommitAll => pages::decommit(span, true),
            Op::Release => private::release(span.start),
            Op::Split => placeholder::split(span),
            Op::Coalesce => placeholder::coalesce(span),
            Op::Reset => {
                reset::reset(span, Span::within(call.address, call.len, machine::page_size()))
            }
            Op::UndoReset => reset::undo(span),
            Op::Unmap => view::unmap(span.start, false),
            Op::UnmapToPlaceholder => view::unmap(span.start, true),
        }
    }
}

#[inline]
pub(crate) unsafe fn protect(
    process: &Process,
    span: Span,
    protection: PageProtection,
) -> Result<PageProtection> {
    match &process.0 {
        Some(target) => target.protect(span, protection),
        // SAFETY: the caller vouches for the borrows.
        None => unsafe { pages::protect(span, protection) },
    }
}

#[inline(always)]
pub(crate) fn query(process: &Process, address: usize) -> Result<Info> {
    match &process.0 {
        Some(target) => target.query(address).map(|(info, _)| info),
        None => describe::query(address),
    }
}

#[inline]
pub(crate) unsafe fn map(
    process: &Process,
    section: &Section,
    request: &ViewRequest,
) -> Result<Mapping> {
    match &process.0 {
        Some(target) => target.map(section, request),
        // SAFETY: the caller owns any placeholder.
        None => unsafe { view::map(section, request) },
    }
}

pub(crate) unsafe fn read_memory(
    process: &Process,
    address: usize,
    buffer: &mut [u8],
) -> Result<()> {
    match &process.0 {
        Some(target) => target.read(address, buffer),
        // SAFETY: the caller vouches for the source.
        None => unsafe { copy::read(address, buffer) },
    }
}

pub(crate) unsafe fn write_memory(process: &Process, address: usize, bytes: &[u8]) -> Result<()> {
    if let Some(target) = &process.0 {
        return target.write(address, bytes);
    }
    let mut done = 0;
    while done < bytes.len() {
        let at = address + done;
        let info = describe::query(align_down(at, machine::page_size()))?;
        let part = &bytes[done..bytes.len().min(info.address + info.len - address)];
        let code =
            info.protection.filter(|now| now.base().is_executable() && !now.base().is_writable());
        let span = Span::covering(at, part.len(), &machine::system())?;
        // SAFETY: the caller vouches for the destination. Like Windows, this opens code for the
        // moment of the write, as debuggers need; it only gains access.
        let written = unsafe {
            let open =
                |base| pages::protect(span, PageProtection::from(base).without_call_targets()?);
            match code {
                Some(before) => {
                    open(Protection::ExecuteReadWrite)
                        .or_else(|_| open(Protection::ExecuteWriteCopy))?;
                    let written = copy::write(at, part);
                    super::flush_instruction_cache(span);
                    pages::protect(span, before.without_call_targets()?).and(written)
                }
                None => copy::write(at, part),
            }
        };
        written.map_err(|error| error.with_offset(done as u64 + error.offset().unwrap_or(0)))?;
        done += part.len();
    }
    Ok(())
}

pub(crate) fn give_section(process: &Process, section: &Section) -> Result<usize> {
    match &process.0 {
        Some(target) => target.give_section(section),
        None => gift::keep(gift::Gift::Section(super::duplicate_section(section, section.access)?)),
    }
}

pub(crate) unsafe fn take_section(handle: usize) -> Result<Section> {
    match gift::take(handle) {
        Some(gift::Gift::Section(section)) => Ok(section),
        _ => Err(Error::from(ErrorKind::InvalidHandle).with_value(handle)),
    }
}
