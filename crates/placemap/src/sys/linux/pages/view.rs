//! Mapping and unmapping views.

use super::place::{self, Wanted};
use super::state::{self, CatchFaults};
use super::{claims, departure, image_view, rescue, reserved_view, transition};
use crate::model::{
    Access, Caching, Error, ErrorKind, Mapping, Protection, Result, Span, ViewRequest, align_up,
};
use crate::sys::linux::kernel::memory::{Contents, Scratch};
use crate::sys::linux::kernel::syscall::{os_error, pointer};
use crate::sys::linux::kernel::{file, large, machine, numa};
use crate::sys::linux::ledger::allocation::{Allocation, Shape, Traits};
use crate::sys::linux::ledger::{calls::Refusal, claim::Claim, page::Pages, sparse};
use crate::sys::linux::section::handle::Section;
use crate::sys::linux::section::layout::{Backing, Layout};
use crate::sys::linux::section::object::{OBJECTS, Open};
use rustix::fd::{AsFd, BorrowedFd};
use rustix::{io::Errno, mm::MsyncFlags};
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
    let len = facts.admit(request, machine::system)?;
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
    let len = layout.facts(len, Access::ALL).admit(request, machine::system)?;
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
    (allocation.origin, allocation.limit) = (request.offset, request.widest());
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
    let is_reserved = request.reserve || layout.backing == Backing::Reserved;
    let mut pages = state::protected(protection).on_pages(Pages::empty());
    if is_reserved {
        if pages.contains(Pages::WRITE | Pages::EXECUTE) {
            // A policy that forbids both would otherwise refuse each page when it is too late to say so.
            let trial = Contents::file(source.fd, 0, pages.prot(), copy);
            if let Err(errno @ (Errno::ACCESS | Errno::PERM)) =
                Scratch::anywhere(machine::page_size(), &trial)
            {
                return Err(os_error(errno));
            }
        }
        allocation.traits |= Traits::RESERVED_VIEW;
        pages = pages & Pages::TARGETS | state::reserved(&allocation);
        catch_faults().and_then(|()| sparse::prepare())?;
        if let Some(object) = source.object {
            object.keep_for_views();
        }
    }
    pages.set(Pages::COPYING | Pages::CHARGED, copy);
    let mut contents = Contents::file(source.fd, request.offset, pages.prot(), copy);
    if let Some(object) = source.object.filter(|it| it.is_public() && it.is_file()) {
        // A rescue needs all three.
        catch_faults()?;
        object.keep_for_views();
        contents = object.set_apart(contents);
    }
    contents.may_fail_late = copy || !source.object.is_some_and(|object| object.is_plain);
    let mut wanted = Wanted { allocation, pages, contents, object: source.object };
    let finish = &mut |view: &mut Allocation| {
        if is_reserved {
            transition::advise(view, view.span, pages)?;
        }
        view.node = numa::prefer(view.span, placement.node.or(layout.node));
        if request.large_pages {
            if source.huge_page.is_none() && !pages.prot().is_empty() {
                large::enter(view.span)?;
            }
            view.traits |= Traits::LARGE;
        }
        Ok(())
    };
    // SAFETY: the caller owns any placeholder.
    unsafe { place::place(&mut wanted, &placement, finish) }?;
    let view = &wanted.allocation;
    if is_reserved {
        reserved_view::enlist(view);
        reserved_view::follow(view.span);
    }
    let mut mapping = state::mapping_of(view, exact_len);
    if shape == Shape::FileView && !copy {
        // The kernel places a file's cached pages by the policy of the thread that reads them.
        mapping.node = None;
    }
    Ok(mapping)
}

#[inline(always)]
fn claim_view(address: usize) -> Result<Claim> {
    let why = "no view is at that address";
    match claims::whole(address) {
        Ok(claim) if claim.allocation().is_view() => Ok(claim),
        Err(busy @ Refusal::Busy(_)) => Err(busy.into()),
        _ => Err(Error::new(ErrorKind::InvalidAddress, why).with_address(address)),
    }
}

/// # Safety
/// The caller owns the view, and nothing uses it.
pub unsafe fn unmap(address: usize) -> Result<()> {
    // SAFETY: the claim is the whole view, which the caller gives up.
    unsafe { departure::free(claim_view(address)?) }
}

/// # Safety
/// The caller owns the view, and nothing uses it.
pub unsafe fn unmap_to_placeholder(address: usize) -> Result<()> {
    let claim = claim_view(address)?;
    if !claim.allocation().has(Traits::REPLACED) {
        return Err(Error::new(ErrorKind::InvalidAddress, "the view never was a placeholder"));
    }
    // SAFETY: the claim is the whole view, which the caller gives up.
    unsafe { departure::leave_placeholder(&claim, claim.span()) }
}

/// # Safety
/// The caller owns the view.
pub unsafe fn split_view(_: &Section, span: Span, _offset: u64, at: usize) -> Result<()> {
    let claim = claim_view(span.start)?;
    let view = claim.allocation();
    if view.span != span || !view.has(Traits::REPLACED) {
        return Err(Error::new(
            ErrorKind::InvalidAddress,
            "no such view took a placeholder's place",
        ));
    }
    let object = view.attachment.and_then(|index| OBJECTS.find(index));
    if view.has(Traits::LARGE) {
        large::check_whole_pages(Span::new(span.start, at))?;
    }
    if object
        .as_ref()
        .and_then(|object| object.huge_page)
        .is_some_and(|size| !at.is_multiple_of(size))
    {
        return Err(Error::invalid("the cut lies inside a huge page").with_address(at));
    }
    sparse::prepare()?;
    let upper = Allocation { span: Span::new(at, span.end), ..view };
    claim.divide(&upper)?;
    // It is the upper part's reference now.
    std::mem::forget(object);
    if view.has(Traits::RESERVED_VIEW) {
        reserved_view::enlist(&upper);
    }
    Ok(())
}

pub fn flush(span: Span) -> Result<()> {
    // SAFETY: writing pages to their file changes nothing in memory.
    unsafe { rustix::mm::msync(pointer(span.start), span.len(), MsyncFlags::SYNC) }.map_err(
        |errno| match errno {
            rustix::io::Errno::NOMEM => ErrorKind::InvalidAddress.into(),
            _ => os_error(errno),
        },
    )?;
    rescue::require_attached(span)
}

/// Linux tracks changed pages itself, and writes them within half a minute.
pub fn start_flush(span: Span) -> Result<()> {
    // SAFETY: the call changes nothing in memory.
    unsafe { rustix::mm::msync(pointer(span.start), span.len(), MsyncFlags::ASYNC) }
        .map_err(os_error)
}
