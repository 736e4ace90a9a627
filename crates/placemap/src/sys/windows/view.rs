//! Mapping views, and taking them apart.

use super::process::{self, Process, flag, with_parameters};
use super::{HERE, Section, check_address, machine, pointer};
use crate::model::{
    AllocationKind, AllocationRequest, Error, ErrorKind, Info, Kind, Mapping, Placement,
    Protection, Result, SectionRequest, Span, State, ViewRequest,
};
use std::{fs::File, os::windows::io::AsRawHandle};
use windows_sys::Win32::System::Memory::*;
use windows_sys::Win32::System::SystemServices::MEM_COALESCE_PLACEHOLDERS;

const CURRENT: &Process = &Process::CURRENT;
const TO_PLACEHOLDER: u32 = MEM_RELEASE | MEM_PRESERVE_PLACEHOLDER;

pub(crate) unsafe fn map(
    process: &Process,
    section: &Section,
    request: &ViewRequest,
) -> Result<Mapping> {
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
fn regions(process: &Process, span: Span) -> Result<Vec<Info>> {
    let mut all: Vec<Info> = Vec::new();
    while let Some(at) = Some(all.last().map_or(span.start, |last| last.address + last.len))
        .filter(|&at| at < span.end)
    {
        all.push(process::query(process, at)?);
    }
    Ok(all)
}

/// Maps `parts` over the placeholder `view`, and gives the pages the protections in `before`.
unsafe fn map_again(
    section: &Section,
    view: Span,
    offset: u64,
    parts: &[Span],
    before: &[Info],
) -> Result<()> {
    let mut request =
        ViewRequest::new(before[0].allocation_protection.ok_or(ErrorKind::InvalidAddress)?);
    for part in parts {
        request.placement = Placement::replacing(part.start);
        request.offset = offset + (part.start - view.start) as u64;
        request.len =
            part.len().min(super::section_len(section).saturating_sub(request.offset) as usize);
        // SAFETY: the caller owns the range, and these are the protections that it had.
        unsafe {
            map(CURRENT, section, &request)?;
            for info in before {
                let (start, end) =
                    (info.address.max(part.start), part.end.min(info.address + info.len));
                if let Some(protection) = info.protection.filter(|_| start < end) {
                    process::protect(CURRENT, Span::new(start, end), protection)?;
                }
            }
        }
    }
    Ok(())
}

pub(crate) unsafe fn split_view(
    section: &Section,
    view: Span,
    offset: u64,
    at: usize,
) -> Result<()> {
    let before = regions(CURRENT, view)?;
    let halves = [Span::new(view.start, at), Span::new(at, view.end)];
    // SAFETY: the caller owns the view, and nothing borrows it.
    unsafe {
        process::unmap(HERE, view.start, MEM_PRESERVE_PLACEHOLDER)?;
        process::free(HERE, view.start, halves[0].len(), TO_PLACEHOLDER)
            .and_then(|()| map_again(section, view, offset, &halves, &before))
            .inspect_err(|_| {
                _ = vacate(view).and_then(|()| map_again(section, view, offset, &[view], &before))
            })
    }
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

pub(crate) unsafe fn protect_all(span: Span, protection: Protection) -> Result<()> {
    let before = regions(CURRENT, span)?;
    // SAFETY: the caller vouches for the new protection, and the old one was in force.
    let set = |info: &Info, protection: crate::model::PageProtection| unsafe {
        let copying =
            info.allocation_protection.is_some_and(|first| first.base().is_copy_on_write());
        process::protect(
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
