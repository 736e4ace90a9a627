//! Memory that is not in the ledger: stacks, the heap, loaded code and other libraries' mappings.

use super::book::Ledger;
use super::proc::{Maps, Vma};
use super::{kernel, machine};
use crate::model::{Error, ErrorKind, Info, Kind, PageProtection, Protection, Result, Span, State};
use rustix::mm::ProtFlags;

fn protection_of(prot: ProtFlags) -> PageProtection {
    match (prot.contains(ProtFlags::WRITE), prot.contains(ProtFlags::EXEC)) {
        (true, true) => Protection::ExecuteReadWrite,
        (true, false) => Protection::ReadWrite,
        (false, true) => Protection::ExecuteRead,
        (false, false) if prot.is_empty() => Protection::NoAccess,
        (false, false) => Protection::ReadOnly,
    }
    .into()
}

/// A loaded module shows as adjacent private mappings of one file, with code in one of them.
/// Gives the start of the first.
fn module_base(maps: &Maps, vma: Vma) -> Result<Option<usize>> {
    let sibling = |address| {
        Ok::<_, Error>(maps.at(address)?.filter(|other| other.inode == vma.inode && !other.shared))
    };
    let (mut span, mut prot) = (vma.span, vma.prot);
    while let Some(lower) = sibling(span.start - 1)? {
        (span.start, prot) = (lower.span.start, prot | lower.prot);
    }
    while !prot.contains(ProtFlags::EXEC)
        && let Some(upper) = sibling(span.end)?
    {
        (span.end, prot) = (upper.span.end, prot | upper.prot);
    }
    Ok(prot.contains(ProtFlags::EXEC).then_some(span.start))
}

pub(super) fn query(ledger: &Ledger, address: usize) -> Result<Info> {
    let system = machine::system();
    let stack = machine::stack_zone();
    let in_stack = (stack.start..stack.end).contains(&address);
    // The kernel may have merged a foreign mapping with one of ours.
    let floor = ledger.before(address).map_or(0, |run| run.span.end);
    let ceiling = ledger.from(address).map_or(system.address_limit, |run| run.span.start);
    let until = |end: usize| end.min(ceiling) - address;
    let maps = Maps::open()?;
    let next = maps.at_or_after(address)?;
    let mut info = Info {
        address,
        len: until(next.map_or(usize::MAX, |vma| vma.span.start.max(address))),
        state: State::Reserved,
        protection: None,
        kind: Some(Kind::Private),
        allocation_base: stack.start,
        allocation_protection: Some(Protection::ReadWrite.into()),
    };
    let Some(vma) = next.filter(|vma| vma.span.start <= address) else {
        if in_stack {
            return Ok(info);
        }
        let len =
            if address < stack.start { info.len.min(stack.start - address) } else { info.len };
        let (state, kind) = (State::Free, None);
        return Ok(Info {
            len,
            state,
            kind,
            allocation_base: 0,
            allocation_protection: None,
            ..info
        });
    };
    let mut protection = protection_of(vma.prot);
    info.len = until(vma.span.end);
    if !(in_stack && vma.span.end >= stack.end) {
        info.allocation_base = vma.span.start.max(floor);
    }
    if vma.inode != 0 {
        info.kind = Some(Kind::Mapped);
        match if vma.shared { None } else { module_base(&maps, vma)? } {
            Some(base) => (info.kind, info.allocation_base) = (Some(Kind::Image), base.max(floor)),
            None => protection = protection.copying(!vma.shared),
        }
    }
    info.allocation_protection = Some(match info.kind {
        Some(Kind::Image) => Protection::ExecuteWriteCopy.into(),
        _ => protection,
    });
    if vma.inode != 0 || !vma.prot.is_empty() {
        (info.state, info.protection) = (State::Committed, Some(protection));
    }
    Ok(info)
}

/// Visits the mappings of `span`, clipped to it. Fails if any page is free or in the ledger.
pub(super) fn for_each_mapping(
    ledger: &Ledger,
    span: Span,
    mut visit: impl FnMut(Vma) -> Result<()>,
) -> Result<()> {
    let outside = Error::new(ErrorKind::InvalidAddress, "the range is not inside one allocation");
    if ledger.before(span.end).is_some_and(|run| run.span.end > span.start) {
        return Err(outside.with_value(span.start));
    }
    let maps = Maps::open()?;
    let mut at = span.start;
    while at < span.end {
        let vma = maps.at(at)?.ok_or(outside.with_value(at))?;
        let end = vma.span.end.min(span.end);
        visit(Vma { span: Span::new(at, end), ..vma })?;
        at = end;
    }
    Ok(())
}

/// # Safety
/// No borrow of the pages needs an access that `protection` lacks.
#[cold]
pub(super) unsafe fn protect(
    ledger: &Ledger,
    span: Span,
    protection: PageProtection,
) -> Result<PageProtection> {
    // What to restore if the kernel fails half way.
    let (mut before, mut count) = ([(span, ProtFlags::empty()); 16], 0);
    for_each_mapping(ledger, span, |vma| {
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
    // SAFETY: the caller vouches for the new protection, and the old ones were in force just now.
    unsafe {
        kernel::protect(span, kernel::prot_of(protection.base())).inspect_err(|_| {
            before[..count].iter().for_each(|&(part, prot)| _ = kernel::protect(part, prot));
        })?;
    }
    Ok(protection_of(before[0].1))
}
