//! Mapping and unmapping views.

use super::book::{Allocation, Ledger, Marks, Pages, Run, Shape, Shared, Traits};
use super::engine::{self, Engine};
use super::kernel::{self, Contents, Hint, os_error};
use super::section::{Backing, Layout, Object, Section};
use super::{charge, fault, machine, numa, place, placeholder, private, reserved_view};
use crate::model::{
    Access, Caching, Error, ErrorKind, Mapping, PageProtection, Placement, Protection, Result,
    Span, ViewRequest, align_up,
};
use rustix::fd::{AsFd, BorrowedFd};
use rustix::mm::{MsyncFlags, ProtFlags};
use std::fs::File;

/// # Safety
/// If it replaces a placeholder, the caller owns that.
#[inline]
pub(super) unsafe fn map(section: &Section, request: &ViewRequest) -> Result<Mapping> {
    let object = &section.object;
    let layout = &object.layout;
    let facts = layout.facts(object.len(), section.access);
    let len = facts.admit(request)?;
    if facts.is_image {
        return map_image(object, len, request);
    }
    // SAFETY: the caller owns any placeholder.
    unsafe { map_data(section.as_fd(), Some(object), layout, len, request) }
}

pub(crate) unsafe fn map_file(file: &File, len: u64, request: &ViewRequest) -> Result<Mapping> {
    // The kernel checks the file's access mode.
    let layout = Layout::new(Backing::File, len, Protection::ExecuteReadWrite);
    let len = layout.facts(len, Access::ALL).admit(request)?;
    // SAFETY: the caller owns any placeholder.
    unsafe { map_data(file.as_fd(), None, &layout, len, request) }
}

#[inline]
unsafe fn map_data(
    fd: BorrowedFd,
    object: Option<&Shared<Object>>,
    layout: &Layout,
    exact_len: usize,
    request: &ViewRequest,
) -> Result<Mapping> {
    let len = align_up(exact_len, machine::page_size());
    let protection = request.protection;
    let caching =
        if layout.caching == Caching::Cached { protection.caching() } else { layout.caching };
    let shape = if layout.backing == Backing::File { Shape::FileView } else { Shape::MemoryView };
    let mut allocation = Allocation::new(Span::new(0, 0), shape, protection.settled(caching));
    allocation.offset = request.offset;
    let copy = protection.base().is_copy_on_write();
    let mut pages = Pages::RESERVED.protected(protection, &allocation);
    pages.marks.set(Marks::COPYING, copy);
    let reserved = request.reserve || layout.backing == Backing::Reserved;
    if reserved {
        allocation.traits |= Traits::RESERVED_VIEW;
        pages.protection = None;
    }
    if reserved || protection.is_guard() {
        fault::install()?;
    }
    let contents = Contents::file(fd, request.offset, pages.prot(&allocation), copy);
    let engine = &mut *engine::write();
    if copy {
        charge::check(&engine.ledger, len)?;
    }
    // SAFETY: the caller owns any placeholder.
    let placed = unsafe { place::place(engine, len, &request.placement, &contents) }?;
    let span = placed.span;
    allocation.span = span;
    allocation.node = numa::prefer(span, request.placement.node.or(layout.node));
    if request.large_pages {
        if !object.is_some_and(|object| object.is_hugetlb) {
            kernel::hint(span, Hint::Collapse).map_err(|_| ErrorKind::NoLargePages)?;
        }
        allocation.traits |= Traits::LARGE;
    }
    if reserved {
        reserved_view::enlist(engine, span.start, true)?;
    }
    allocation.object = object.map(|object| object.clone().leak());
    placed.record(&mut engine.ledger, allocation, pages);
    if reserved {
        // What cannot be opened now is opened when it is touched.
        _ = reserved_view::refresh(&mut engine.ledger, &allocation, span);
    }
    let mut mapping = private::describe(&allocation, exact_len);
    if shape == Shape::FileView && !copy {
        // The kernel places a file's cached pages by the policy of the thread that reads them.
        mapping.node = None;
    }
    Ok(mapping)
}

fn map_image(object: &Shared<Object>, len: usize, request: &ViewRequest) -> Result<Mapping> {
    let len = align_up(len, machine::page_size());
    let contents = Contents::file(object.fd.as_fd(), request.offset, ProtFlags::empty(), true);
    let engine = &mut *engine::write();
    let preferred = Placement { address: object.layout.image_base, ..request.placement };
    let free_choice =
        Placement { node: preferred.node, ..Placement::default() } == request.placement;
    // SAFETY: neither placement replaces anything.
    let placed = unsafe {
        let first = (free_choice && request.offset == 0)
            .then(|| place::place(engine, len, &preferred, &contents));
        first
            .and_then(Result::ok)
            .map_or_else(|| place::place(engine, len, &request.placement, &contents), Ok)
    }?;
    let executable = object.layout.backing == Backing::Image;
    let limit = if executable { Protection::ExecuteWriteCopy } else { Protection::WriteCopy };
    let mut allocation = Allocation::new(placed.span, Shape::Image, limit.into());
    allocation.offset = request.offset;
    allocation.node = numa::prefer(placed.span, request.placement.node);
    allocation.object = Some(object.clone().leak());
    placed.record(
        &mut engine.ledger,
        allocation,
        Pages { protection: None, marks: Marks::COPYING },
    );
    if let Err(error) = open_image(&mut engine.ledger, &allocation, object) {
        // SAFETY: nobody has been told of the view.
        unsafe { private::remove(engine, allocation.span).map(|()| detach(engine, &allocation)) }?;
        return Err(error);
    }
    Ok(private::describe(&allocation, len))
}

/// Gives each part of a new image view the protection that the file asks for.
fn open_image(ledger: &mut Ledger, allocation: &Allocation, object: &Object) -> Result<()> {
    let mut rest = allocation.span;
    while rest.len() > 0 {
        let offset = allocation.offset_of(rest.start);
        let (bits, len) = object.stretch(offset, rest.len())?;
        let protection =
            PageProtection::from_bits(bits.into()).unwrap_or(Protection::NoAccess.into());
        let span = Span::at(rest.start, len);
        let mut pages = Pages::RESERVED.protected(protection, allocation);
        let copy = !protection.base().access_needed().covers(Access::WRITE);
        pages.marks.set(Marks::COPYING, copy);
        ledger.prepare()?;
        // SAFETY: the span is part of the new view, which nobody uses yet.
        unsafe {
            Contents::file(object.fd.as_fd(), offset, pages.prot(allocation), copy).map_over(span)
        }?;
        private::restore_preferences(allocation, span);
        ledger.update(span, |run| run.pages = pages);
        rest.start = span.end;
    }
    Ok(())
}

fn find(ledger: &Ledger, address: usize) -> Result<Allocation> {
    let found = ledger.get(address).map(|run| run.allocation).filter(Allocation::is_view);
    found.ok_or(
        Error::new(ErrorKind::InvalidAddress, "no view is at that address").with_value(address),
    )
}

/// Gives up what the allocation holds besides its range.
///
/// # Safety
/// It is called once for each allocation, as that leaves the ledger.
#[inline]
pub(super) unsafe fn detach(
    engine: &mut Engine,
    allocation: &Allocation,
) -> Option<Shared<Object>> {
    if allocation.traits.contains(Traits::RESERVED_VIEW) {
        _ = reserved_view::enlist(engine, allocation.span.start, false);
    }
    // SAFETY: the allocation owns one reference, and this is its last use.
    allocation.object.map(|object| unsafe { object.reclaim() })
}

/// # Safety
/// The caller owns the view, and nothing uses it.
#[inline]
pub(super) unsafe fn unmap(address: usize, to_placeholder: bool) -> Result<()> {
    let mut engine = engine::write();
    let allocation = find(&engine.ledger, address)?;
    if to_placeholder && !allocation.traits.contains(Traits::REPLACED) {
        return Err(Error::new(ErrorKind::InvalidAddress, "the view never was a placeholder"));
    }
    // SAFETY: the range is in the ledger, the caller gives it up, and it is detached once.
    let object = unsafe {
        if to_placeholder {
            Contents::RESERVED.map_over(allocation.span)?;
            placeholder::record(&mut engine, allocation.span);
        } else {
            private::remove(&mut engine, allocation.span)?;
        }
        detach(&mut engine, &allocation)
    };
    // Closing a large section is slow, so the lock goes first.
    drop(engine);
    drop(object);
    Ok(())
}

pub(crate) unsafe fn split_view(_: &Section, view: Span, _offset: u64, at: usize) -> Result<()> {
    let engine = &mut *engine::write();
    let allocation = find(&engine.ledger, view.start)?;
    if allocation.span != view || !allocation.traits.contains(Traits::REPLACED) {
        return Err(Error::new(
            ErrorKind::InvalidAddress,
            "no such view took a placeholder's place",
        ));
    }
    let (lower, upper) = (Span::new(view.start, at), Span::new(at, view.end));
    if allocation.traits.contains(Traits::LARGE) {
        super::large::check_whole_pages(lower)?;
    }
    engine.ledger.prepare()?;
    if allocation.traits.contains(Traits::RESERVED_VIEW) {
        reserved_view::enlist(engine, at, true)?;
    }
    // SAFETY: the view holds its reference. The upper part needs one of its own.
    let object = allocation.object.map(|object| unsafe { object.share() }.leak());
    let rest = Allocation { span: upper, offset: allocation.offset_of(at), object, ..allocation };
    engine.ledger.update(upper, |run| run.allocation = rest);
    engine.ledger.update(lower, |run: &mut Run| run.allocation.span = lower);
    Ok(())
}

pub(crate) fn flush(span: Span) -> Result<()> {
    // SAFETY: writing pages to their file changes nothing in memory.
    unsafe { rustix::mm::msync(kernel::pointer(span.start), span.len(), MsyncFlags::SYNC) }.map_err(
        |errno| match errno {
            rustix::io::Errno::NOMEM => ErrorKind::InvalidAddress.into(),
            _ => os_error(errno),
        },
    )
}
