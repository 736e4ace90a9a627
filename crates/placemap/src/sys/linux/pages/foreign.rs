//! Memory that is not in the ledger: stacks, the heap, loaded code and other libraries' mappings.

use super::copy_on_write::{Copies, written_stretch};
use super::{claims, witness};
use crate::model::{Error, ErrorKind, Info, Kind, PageProtection, Protection, Result, Span, State};
use crate::sys::linux::kernel::maps::{self, Maps, Vma};
use crate::sys::linux::kernel::{faulting, machine, memory, module, spare, stack};
use crate::sys::linux::ledger::cover;
use crate::sys::linux::ledger::{calls::Signals, lock, observer::Observer};
use rustix::mm::ProtFlags;

fn protection_of(prot: ProtFlags) -> PageProtection {
    match (prot.contains(ProtFlags::WRITE), prot.contains(ProtFlags::EXEC)) {
        (true, true) => Protection::ExecuteReadWrite,
        (true, false) => Protection::ReadWrite,
        // With protection keys, such a page cannot be read.
        (false, true) if !prot.contains(ProtFlags::READ) => Protection::Execute,
        (false, true) => Protection::ExecuteRead,
        (false, false) if prot.is_empty() => Protection::NoAccess,
        (false, false) => Protection::ReadOnly,
    }
    .into()
}

/// A module is one allocation, and the gaps between its segments are reserved.
fn describe_module(
    maps: &Maps,
    module: Span,
    address: usize,
    mut next: Option<Vma>,
) -> Result<Info> {
    let state_at = |at: usize, next: Option<Vma>| match next {
        Some(vma) if vma.span.start <= at => {
            // A program may keep stacks among its zeroed data, with markers between them.
            let rest = Span::new(at, vma.span.end.min(module.end));
            let (faults, end) =
                if vma.inode == 0 { faulting::stretch(vma, rest) } else { (false, rest.end) };
            (Some(vma.prot).filter(|prot| !faults && !prot.is_empty()), end)
        }
        _ => (None, next.map_or(module.end, |vma| vma.span.start)),
    };
    let (prot, mut end) = state_at(address, next);
    while end < module.end {
        next = maps.at_or_after(end)?;
        match state_at(end, next) {
            (same, further) if same == prot => end = further,
            _ => break,
        }
    }
    // The program may have closed a page of a segment, which stays committed.
    let is_gap = prot.is_none() && !module::has_segment_at(module, address);
    Ok(Info {
        address,
        len: end.min(module.end) - address,
        state: if is_gap { State::Reserved } else { State::Committed },
        protection: (!is_gap).then(|| protection_of(prot.unwrap_or(ProtFlags::empty()))),
        kind: Some(Kind::Image),
        allocation_base: module.start,
        allocation_protection: Some(Protection::ExecuteWriteCopy.into()),
    })
}

/// The part of `mapping` around the vacant `address` that has no page of ours.
fn vacancy(observer: &Observer, address: usize, mapping: Span) -> Span {
    let mut span = Span::at(address, 0);
    while span.start > mapping.start
        && let sight = observer.last(Span::new(mapping.start, span.start))
        && sight.found.is_none()
    {
        span.start = sight.span.start;
    }
    while span.end < mapping.end
        && let sight = observer.first(Span::new(span.end, mapping.end))
        && sight.found.is_none()
    {
        span.end = sight.span.end;
    }
    span
}

fn is_copying(vma: Vma) -> bool {
    vma.inode != 0 && !vma.shared && vma.prot.contains(ProtFlags::WRITE)
}

/// Whether the first page of `span` is the process's own, and where the pages that are like it end.
fn written_in(vma: Vma, span: Span) -> Result<(bool, usize)> {
    if maps::is_anonymous_by_name(vma.span) { Ok((true, span.end)) } else { written_stretch(span) }
}

/// Describes a page that is vacant in the ledger.
pub fn describe(observer: &Observer, address: usize, copies: Copies) -> Result<Info> {
    let maps = &Maps::open()?;
    let next = maps.at_or_after(address)?;
    let here = next.filter(|vma| vma.span.start <= address);
    let up_to_next =
        Span::new(address, next.map_or(usize::MAX, |vma| vma.span.start.max(address) + 1));
    let stack = stack::room_in(up_to_next).unwrap_or(Span::at(0, 0));
    let module = match here {
        _ if module::program().contains(address) => Some(module::program()),
        Some(vma) if !stack.contains(address) => module::holding(maps, vma)?,
        _ => None,
    };
    if let Some(module) = module.filter(|module| module.contains(address)) {
        return describe_module(maps, module, address, next);
    }
    let until = |end: usize| end.min(machine::system().address_limit) - address;
    let mut info = Info {
        address,
        len: until(next.map_or(usize::MAX, |vma| vma.span.start.max(address))),
        state: State::Reserved,
        protection: None,
        kind: Some(Kind::Private),
        allocation_base: stack.start,
        allocation_protection: Some(Protection::ReadWrite.into()),
    };
    let Some(vma) = here else {
        if stack.contains(address) {
            return Ok(info);
        }
        let len =
            if address < stack.start { info.len.min(stack.start - address) } else { info.len };
        return Ok(Info {
            len,
            state: State::Free,
            kind: None,
            allocation_base: 0,
            allocation_protection: None,
            ..info
        });
    };
    let mut protection = protection_of(vma.prot);
    // The kernel may have merged a foreign mapping with one of ours, or with a module's zeroed data.
    let own = vacancy(observer, address, vma.span);
    // A change may have brought a page of ours here, and the caller then asks again.
    let mut rest = Span::at(address, until(own.end));
    // The library's own room can shrink at any moment, so nobody must take it for memory.
    let is_room = cover::starts_at(vma.span.start);
    let mut is_written = false;
    if copies == Copies::Told && is_copying(vma) && !is_room && rest.len() != 0 {
        (is_written, rest.end) = written_in(vma, rest)?;
    }
    let (faults, end) =
        if is_room || rest.len() == 0 { (is_room, rest.end) } else { faulting::stretch(vma, rest) };
    info.len = end - address;
    if !(stack.contains(address) && vma.span.end >= stack.end) {
        info.allocation_base = own.start.max(module.map_or(0, |module| module.end)).min(address);
    }
    if vma.inode != 0 && !is_room {
        (info.kind, protection) = (Some(Kind::Mapped), protection.copying(!vma.shared));
    }
    info.allocation_protection = Some(protection);
    if !faults && (vma.inode != 0 || !vma.prot.is_empty()) {
        let shown = if is_written { protection_of(vma.prot) } else { protection };
        (info.state, info.protection) = (State::Committed, Some(shown));
    }
    Ok(info)
}

/// Visits the mappings of `span`, clipped to it. Fails if any page is free or in the ledger.
pub fn for_each_mapping(span: Span, mut visit: impl FnMut(Vma) -> Result<()>) -> Result<()> {
    if witness::first_allocation(span).is_some() {
        return Err(claims::outside(span.start));
    }
    let maps = Maps::open()?;
    let mut at = span.start;
    while at < span.end {
        let vma = maps.at(at)?.ok_or_else(|| claims::outside(at))?;
        let end = vma.span.end.min(span.end);
        visit(Vma { span: Span::new(at, end), ..vma })?;
        at = end;
    }
    Ok(())
}

/// Fails unless all of `span` is mapped, and no file is behind it.
#[cold]
pub fn require_anonymous(span: Span) -> Result<()> {
    for_each_mapping(
        span,
        |vma| if vma.inode == 0 { Ok(()) } else { Err(claims::outside(span.start)) },
    )
}

/// Fails unless a query calls all of `span` committed, and no file is behind it.
#[cold]
pub fn require_private(span: Span) -> Result<()> {
    for_each_mapping(span, |vma| {
        let is_usable = vma.inode == 0
            && !vma.prot.is_empty()
            && faulting::stretch(vma, vma.span) == (false, vma.span.end);
        if is_usable { Ok(()) } else { Err(claims::outside(span.start)) }
    })
}

/// # Safety
/// No borrow of the pages needs an access that `protection` lacks.
#[cold]
pub unsafe fn protect(span: Span, protection: PageProtection) -> Result<PageProtection> {
    let _lock = lock::by_address(span, Signals::Allowed)?;
    // What to restore if the kernel fails half way.
    let (mut before, mut count) = ([(span, ProtFlags::empty()); 16], 0);
    for_each_mapping(span, |vma| {
        if protection.base().is_copy_on_write() && (vma.inode == 0 || vma.shared) {
            return Err(Error::invalid("that memory cannot be copy-on-write"));
        }
        let many =
            Error::new(ErrorKind::InvalidAddress, "the range crosses over 16 foreign mappings");
        *before.get_mut(count).ok_or(many)? = (vma.span, vma.prot);
        count += 1;
        Ok(())
    })?;
    if protection.is_guard() {
        let why = "guard pages need memory that placemap allocated";
        return Err(Error::new(ErrorKind::Unsupported, why));
    }
    // SAFETY: each borrow keeps its access, and the old protections were in force just now.
    unsafe {
        if let Err(error) = memory::protect(span, memory::prot_of(protection.base())) {
            let undone = spare::retry(|| {
                before[..count].iter().try_for_each(|&(part, prot)| memory::protect(part, prot))
            });
            // Such memory has no record but the kernel's, so a query shows whatever is left.
            return undone.and(Err(error));
        }
    }
    Ok(protection_of(before[0].1))
}
