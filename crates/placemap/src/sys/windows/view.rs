//! Mapping views, and taking them apart.

use super::narrow::{self, Narrow};
use super::process::{self, Process, flag, with_parameters};
use super::{HERE, Section, check_address, machine, pointer};
use crate::model::{
    AllocationKind, AllocationRequest, Error, ErrorKind, Info, Kind, Mapping, Placement,
    Protection, Result, SectionKind, SectionRequest, Span, State, ViewRequest,
};
use std::{fs::File, os::windows::io::AsRawHandle, sync::Arc};
use windows_sys::Win32::System::Memory::*;
use windows_sys::Win32::System::SystemServices::MEM_COALESCE_PLACEHOLDERS;

pub(super) const CURRENT: &Process = &Process::CURRENT;
pub(super) const TO_PLACEHOLDER: u32 = MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER;

pub(crate) unsafe fn map(
    process: &Process,
    section: &Section,
    request: &ViewRequest,
) -> Result<Mapping> {
    let is_narrow = request.widest() != request.protection.base()
        // To map it anew would lose its private copies.
        && !request.protection.base().is_copy_on_write()
        && process.handle() == HERE
        && super::section_kind(section) == (SectionKind::Reserved, false);
    // SAFETY: the caller owns any placeholder.
    unsafe {
        if is_narrow { map_narrow(section, request) } else { map_wide(process, section, request) }
    }
}

/// Maps it [`narrow`], unless all its pages are committed.
///
/// # Safety
/// The caller owns any placeholder that it names.
unsafe fn map_narrow(section: &Section, request: &ViewRequest) -> Result<Mapping> {
    let len = section.facts().admit(request, machine::system)?;
    let pages = crate::model::align_up(len, machine::system().page_size);
    let kept = Arc::new(super::duplicate_section(section, super::section_access(section))?);
    let is_given = request.placement.replace;
    let mut place =
        AllocationRequest::new(AllocationKind::Placeholder, pages, Protection::NoAccess);
    place.placement = Placement { node: None, ..request.placement };
    let address = match is_given {
        true => request.placement.address,
        // SAFETY: it replaces nothing.
        false => unsafe { process::allocate(CURRENT, &place) }?.address,
    };
    let placement = Placement { node: request.placement.node, ..Placement::replacing(address) };
    let (span, wide) =
        (Span::at(address, pages), ViewRequest { len: pages, placement, ..*request });
    // SAFETY: the placeholder is the caller's or new, and nobody is told of the first view.
    let fill = || unsafe {
        // This also shows that the section allows the limit.
        let mapping = map_wide(CURRENT, section, &wide)?;
        let is_committed = |all: Vec<Info>| all.iter().all(|it| it.state == State::Committed);
        if !regions(CURRENT, span).is_ok_and(is_committed) {
            process::unmap(HERE, address, MEM_PRESERVE_PLACEHOLDER)?;
            map_wide(CURRENT, section, &ViewRequest { limit: None, ..wide })?;
            let (mapped_with, limit) = (request.protection.base(), request.widest());
            narrow::enter(Narrow {
                span,
                section: kept,
                offset: request.offset,
                mapped_with,
                limit,
            });
        }
        Ok(Mapping { len, ..mapping })
    };
    fill().inspect_err(|_| {
        if !is_given {
            // SAFETY: the range is new, and nobody has been told of it.
            unsafe { dispose(span) };
        }
    })
}

unsafe fn map_wide(process: &Process, section: &Section, request: &ViewRequest) -> Result<Mapping> {
    let facts = section.facts();
    let len = facts.admit(request, machine::system)?;
    let is_plain = request.placement == Placement::default() && process.handle() == HERE;
    if facts.is_image && is_plain {
        // Wine's newer call takes the notice that an image is for another processor as a failure.
        let (high, low) = ((request.offset >> 32) as u32, request.offset as u32);
        // SAFETY: the handle is open, and the system chooses a free address.
        let view = unsafe {
            MapViewOfFile(section.handle.as_raw_handle(), FILE_MAP_READ, high, low, request.len)
        };
        return Ok(Mapping {
            address: check_address(view.Value)?,
            len,
            node: None,
            large_pages: false,
        });
    }
    let flags = flag(request.placement.replace, MEM_REPLACE_PLACEHOLDER)
        | flag(request.reserve, MEM_RESERVE)
        | flag(request.large_pages, MEM_LARGE_PAGES);
    let map_at = |placement: &Placement| {
        let (section, base) = (section.handle.as_raw_handle(), pointer(placement.address));
        let (offset, protection) =
            (request.offset, request.protection.with_base(request.widest()).bits());
        check_address(with_parameters(placement, |parameters, count| {
            // SAFETY: the handles and parameters are live, and the caller owns any placeholder.
            unsafe {
                MapViewOfFile3(
                    section,
                    process.handle(),
                    base,
                    offset,
                    request.len,
                    flags,
                    protection,
                    parameters,
                    count,
                )
            }
            .Value
        }))
    };
    let placement = &request.placement;
    let address = if placement.address == 0 && (placement.align != 0 || placement.top_down) {
        map_where_memory_would_go(process, len, placement, map_at)
    } else {
        map_at(placement)
    }?;
    // A view can never get more than it was mapped with, so it starts wide.
    if request.widest() != request.protection.base() {
        let span = Span::at(address, len);
        for info in
            regions(process, span)?.into_iter().filter(|info| info.state == State::Committed)
        {
            let protection = request.protection.copying(request.widest().is_copy_on_write());
            // SAFETY: nobody has been told of the view.
            unsafe {
                process::protect(process, Span::at(info.address, info.len), protection).inspect_err(
                    |_| {
                        process::unmap(
                            process.handle(),
                            address,
                            flag(placement.replace, MEM_PRESERVE_PLACEHOLDER),
                        )
                        .unwrap_or(());
                    },
                )
            }?;
        }
    }
    Ok(Mapping { address, len, node: placement.node, large_pages: request.large_pages })
}

/// Windows refuses an alignment for views, so this finds the address with a reservation.
fn map_where_memory_would_go(
    process: &Process,
    len: usize,
    placement: &Placement,
    map_at: impl Fn(&Placement) -> Result<usize>,
) -> Result<usize> {
    let len = crate::model::align_up(len, machine::system().page_size);
    let mut probe = AllocationRequest::new(AllocationKind::Reserved, len, Protection::NoAccess);
    probe.placement = *placement;
    for _ in 0..64 {
        // SAFETY: the request replaces nothing, and the reservation is released unused.
        let address = unsafe {
            let address = process::allocate(process, &probe)?.address;
            process::free(process.handle(), address, 0, MEM_RELEASE).map(|()| address)
        }?;
        match map_at(&Placement { address, node: placement.node, ..Placement::default() }) {
            // Another thread has taken the address meanwhile.
            Err(error) if error.kind() == ErrorKind::InvalidAddress => {}
            result => return result,
        }
    }
    Err(ErrorKind::OutOfAddressSpace.into())
}

pub(crate) unsafe fn map_file(
    file: &File,
    _: &std::fs::Metadata,
    request: &ViewRequest,
) -> Result<Mapping> {
    let protection = match request.widest() {
        Protection::NoAccess => Protection::ReadOnly,
        Protection::Execute => Protection::ExecuteRead,
        other => other,
    };
    let (section, _) =
        super::create_section(Some(file), &SectionRequest::new(0, protection), None)?;
    // SAFETY: the caller owns any placeholder.
    unsafe { map(CURRENT, &section, request) }
}

/// The regions from the start of `span` to its end, or beyond.
pub(super) fn regions(process: &Process, span: Span) -> Result<Vec<Info>> {
    let mut all: Vec<Info> = Vec::new();
    while let Some(at) = Some(all.last().map_or(span.start, |last| last.address + last.len))
        .filter(|&at| at < span.end)
    {
        all.push(process::query(process, at)?);
    }
    Ok(all)
}

pub(crate) unsafe fn vacate(span: Span) -> Result<()> {
    let all = regions(CURRENT, span)?;
    let beyond = process::query(CURRENT, span.end).ok();
    let is_cut_view = |info: &Info| {
        let continues = beyond.is_some_and(|next| next.allocation_base == info.allocation_base);
        info.kind != Some(Kind::Private) && (info.allocation_base < span.start || continues)
    };
    if all.iter().any(|info| info.state == State::Free || is_cut_view(info)) {
        return Err(Error::new(
            ErrorKind::InvalidAddress,
            "a part of the range is free, or is part of a view",
        ));
    }
    let mut count = 0;
    for allocation in all.chunk_by(|a, b| a.allocation_base == b.allocation_base) {
        let (first, last) = (allocation[0], allocation[allocation.len() - 1]);
        let len = span.end.min(last.address + last.len) - first.address;
        // A whole placeholder is refused as having nothing to split, and no query shows one.
        let like_placeholder = first.state == State::Reserved
            && first.allocation_protection == Some(Protection::NoAccess.into());
        // SAFETY: the caller owns the range, and nothing borrows it.
        match unsafe {
            match first.kind {
                Some(Kind::Private) => process::free(HERE, first.address, len, TO_PLACEHOLDER),
                _ => process::unmap(HERE, first.address, MEM_PRESERVE_PLACEHOLDER),
            }
        } {
            Err(error) if !like_placeholder => return Err(error),
            _ => count += 1,
        }
    }
    if count == 1 {
        return Ok(());
    }
    // SAFETY: the range is now exactly that many placeholders of the caller's.
    unsafe { process::free(HERE, span.start, span.len(), MEM_RELEASE | MEM_COALESCE_PLACEHOLDERS) }
}

pub(crate) fn lendable(address: usize) -> Result<Info> {
    process::query(CURRENT, crate::model::align_down(address, machine::system().page_size))
}

pub(crate) unsafe fn dispose(span: Span) {
    let mut at = span.start;
    while at < span.end
        && let Ok(first) = lendable(at)
    {
        // The end is found first, since another thread may take the addresses at once.
        while at < span.end
            && let Ok(info) = lendable(at)
            && info.allocation_base == first.allocation_base
        {
            at = info.address + info.len;
        }
        // SAFETY: the caller owns the allocation, and is done with it. Only a wrong address fails.
        unsafe {
            match first.kind {
                Some(Kind::Private) => process::free(HERE, first.allocation_base, 0, MEM_RELEASE),
                Some(_) => process::unmap(HERE, first.allocation_base, 0),
                None => Ok(()),
            }
        }
        .unwrap_or(());
    }
}
