//! Mapping and unmapping views.

use super::state::{self, CatchFaults};
use super::{claims, departure, image_view, place, reserved_view, transition};
use crate::model::{
    Access, Caching, Error, ErrorKind, Mapping, Protection, Result, Span, ViewRequest, align_up,
};
use crate::sys::linux::kernel::memory::{self, Contents, Hint};
use crate::sys::linux::kernel::syscall::{os_error, pointer};
use crate::sys::linux::kernel::{file, large, machine, numa};
use crate::sys::linux::ledger::run::{Allocation, Marks, Pages, Run, Shape, Traits};
use crate::sys::linux::ledger::{claim::Claim, runs};
use crate::sys::linux::section::handle::Section;
use crate::sys::linux::section::layout::{Backing, Layout};
use crate::sys::linux::section::object::{OBJECTS, Open};
use rustix::fd::{AsFd, BorrowedFd};
use rustix::mm::MsyncFlags;
use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;

/// What a view shows.
struct Source<'a> {
    fd: BorrowedFd<'a>,
    object: Option<&'a Open>,
    layout: &'a Layout,
    huge_page: Option<usize>,
}

/// # Safety
/// If it replaces a placeholder, the caller owns that.
#[inline]
pub unsafe fn map(
    section: &Section,
    request: &ViewRequest,
    catch_faults: CatchFaults,
) -> Result<Mapping> {
    let object = &section.object;
    let facts = object.layout.facts(object.len(), section.access);
    let len = facts.admit(request)?;
    if facts.is_image {
        return image_view::map(object, len, request);
    }
    let source = Source {
        fd: object.fd()?,
        object: Some(object),
        layout: &object.layout,
        huge_page: object.huge_page,
    };
    // SAFETY: the caller owns any placeholder.
    unsafe { map_data(&source, len, request, catch_faults) }
}

/// # Safety
/// If it replaces a placeholder, the caller owns that.
pub unsafe fn map_file(
    file: &File,
    metadata: &Metadata,
    request: &ViewRequest,
    catch_faults: CatchFaults,
) -> Result<Mapping> {
    // The kernel checks the file's access mode, and a device's range.
    let len = if metadata.is_file() { metadata.len() } else { 1 << 62 };
    let layout = Layout::new(Backing::File, len, Protection::ExecuteReadWrite);
    let len = layout.facts(len, Access::ALL).admit(request)?;
    let huge_page = file::huge_page_size(file.as_fd(), metadata.blksize() as usize)?;
    // SAFETY: the caller owns any placeholder.
    unsafe {
        map_data(
            &Source { fd: file.as_fd(), object: None, layout: &layout, huge_page },
            len,
            request,
            catch_faults,
        )
    }
}

/// # Safety
/// If it replaces a placeholder, the caller owns that.
#[inline]
unsafe fn map_data(
    source: &Source,
    exact_len: usize,
    request: &ViewRequest,
    catch_faults: CatchFaults,
) -> Result<Mapping> {
    let (len, layout, protection) =
        (align_up(exact_len, machine::page_size()), source.layout, request.protection);
    let caching =
        if layout.caching == Caching::Cached { protection.caching() } else { layout.caching };
    let shape = if layout.backing == Backing::File { Shape::FileView } else { Shape::MemoryView };
    let mut allocation = Allocation::new(Span::at(0, len), shape, protection.settled(caching));
    (allocation.offset, allocation.limit) = (request.offset, request.widest());
    let mut placement = request.placement;
    if let Some(size) = source.huge_page {
        // The kernel would round the length up, over whatever lies behind the view.
        if !(placement.address | len | request.offset as usize).is_multiple_of(size) {
            let why = "the pages of this file are huge ones, and a view takes whole ones";
            return Err(Error::new(ErrorKind::Misaligned, why).with_value(len));
        }
        placement.align = placement.align.max(size);
    }
    let copy = allocation.limit.is_copy_on_write();
    let mut pages = Pages::RESERVED.protected(protection, &allocation);
    pages.marks.set(Marks::COPYING, copy);
    let is_reserved = request.reserve || layout.backing == Backing::Reserved;
    if is_reserved {
        allocation.traits |= Traits::RESERVED_VIEW;
        pages.protection = None;
        catch_faults()?;
    }
    let wanted = Run::whole(allocation, pages);
    let mut contents = Contents::file(source.fd, request.offset, wanted.prot(), copy);
    contents.may_fail_late = copy || !source.object.is_some_and(|object| object.is_plain);
    // SAFETY: the caller owns any placeholder.
    let mut placed = unsafe { place::place(&wanted, &placement, &contents) }?;
    let span = placed.run.span;
    transition::advise(&placed.run)?;
    let allocation = &mut placed.run.allocation;
    allocation.node = numa::prefer(span, placement.node.or(layout.node));
    if copy {
        // SAFETY: nobody has been told of the view.
        unsafe { state::keep_unwritten(span) };
    }
    if request.large_pages {
        if source.huge_page.is_none() {
            memory::hint(span, Hint::Collapse).map_err(|_| ErrorKind::NoLargePages)?;
        }
        allocation.traits |= Traits::LARGE;
    }
    allocation.attachment = source.object.and_then(|object| (**object).clone().leak());
    let mut mapping = state::mapping_of(allocation, exact_len);
    if is_reserved {
        source.object.into_iter().for_each(Open::keep_for_views);
        reserved_view::enlist(allocation);
    }
    let claim = placed.record();
    if is_reserved {
        // What cannot be opened now is opened when it is touched.
        reserved_view::refresh(&claim, span).unwrap_or(());
    }
    if shape == Shape::FileView && !copy {
        // The kernel places a file's cached pages by the policy of the thread that reads them.
        mapping.node = None;
    }
    Ok(mapping)
}

#[inline]
fn claim_view(address: usize) -> Result<(Claim, Allocation)> {
    let claim = claims::whole(address)?;
    let found = claim.get(address).map(|run| run.allocation).filter(Allocation::is_view);
    let view = found.ok_or(
        Error::new(ErrorKind::InvalidAddress, "no view is at that address").with_address(address),
    )?;
    Ok((claim, view))
}

/// # Safety
/// The caller owns the view, and nothing uses it.
#[inline]
pub unsafe fn unmap(address: usize, to_placeholder: bool) -> Result<()> {
    let (claim, view) = claim_view(address)?;
    if to_placeholder && !view.has(Traits::REPLACED) {
        return Err(Error::new(ErrorKind::InvalidAddress, "the view never was a placeholder"));
    }
    // SAFETY: the claim is the whole view, which the caller gives up.
    unsafe {
        if !to_placeholder {
            return departure::free(claim).map_err(|(_, error)| error);
        }
        Contents::RESERVED.map_over(view.span)?;
        departure::leave_placeholder(&claim, view.span);
    }
    Ok(())
}

/// # Safety
/// The caller owns the view.
pub unsafe fn split_view(_: &Section, span: Span, _offset: u64, at: usize) -> Result<()> {
    let (claim, view) = claim_view(span.start)?;
    if view.span != span || !view.has(Traits::REPLACED) {
        return Err(Error::new(
            ErrorKind::InvalidAddress,
            "no such view took a placeholder's place",
        ));
    }
    let lower = Allocation { span: Span::new(span.start, at), ..view };
    let object = view.attachment.and_then(|index| OBJECTS.find(index));
    if view.has(Traits::LARGE) {
        large::check_whole_pages(lower.span)?;
    }
    if object
        .as_ref()
        .and_then(|object| object.huge_page)
        .is_some_and(|size| !at.is_multiple_of(size))
    {
        return Err(Error::invalid("the cut lies inside a huge page").with_address(at));
    }
    runs::prepare()?;
    // The upper part needs a reference of its own.
    let attachment = object.and_then(|object| object.leak());
    let upper = Allocation {
        span: Span::new(at, span.end),
        offset: view.offset_of(at),
        attachment,
        ..view
    };
    if view.has(Traits::RESERVED_VIEW) {
        reserved_view::enlist(&upper);
    }
    claim.write([lower, upper].into_iter().flat_map(|allocation| {
        claim.runs(allocation.span).map(move |run| Run { allocation, ..run })
    }));
    Ok(())
}

pub fn flush(span: Span) -> Result<()> {
    // SAFETY: writing pages to their file changes nothing in memory.
    unsafe { rustix::mm::msync(pointer(span.start), span.len(), MsyncFlags::SYNC) }.map_err(
        |errno| match errno {
            rustix::io::Errno::NOMEM => ErrorKind::InvalidAddress.into(),
            _ => os_error(errno),
        },
    )
}

/// Linux tracks changed pages itself, and writes them within half a minute.
pub fn start_flush(span: Span) -> Result<()> {
    // SAFETY: the call changes nothing in memory.
    unsafe { rustix::mm::msync(pointer(span.start), span.len(), MsyncFlags::ASYNC) }
        .map_err(os_error)
}
