//! Facts about single pages, for a process that may not read its page map.
//!
//! `smaps` counts by the mapping. So the pages in question are made a mapping of their own for a moment,
//! by the advice on core dumps. A process that is not dumpable has none.

use crate::model::{Error, ErrorKind, Result, Span, align_down};
use crate::sys::linux::kernel::machine::page_size;
use crate::sys::linux::kernel::memory::{self, Hint};
use crate::sys::linux::kernel::{maps, probe, syscall::os_error};
use crate::sys::linux::ledger::{lock::Lock, runs};

const UNKNOWN: Error = Error::new(
    ErrorKind::AccessDenied,
    "the process is not dumpable, so it cannot tell the state of these pages; set PR_SET_DUMPABLE",
);

/// Nobody takes another's advice for the program's.
static APART: Lock = Lock::new();

/// Bytes of one mapping.
struct Tally {
    span: Span,
    resident: usize,
    /// Those of this process alone, in RAM.
    private: usize,
    /// Those of this process alone, in swap. It is unknown if shared pages are there too.
    swapped: Option<usize>,
    large: usize,
    is_dumped: bool,
}

impl Tally {
    fn of_mapping_at(address: usize) -> Result<Self> {
        let large: &[&[u8]] = &[
            b"AnonHugePages:",
            b"ShmemPmdMapped:",
            b"FilePmdMapped:",
            b"Private_Hugetlb:",
            b"Shared_Hugetlb:",
        ];
        let labels = [&[&b"Rss:"[..]][..], &[b"Anonymous:"], &[b"Swap:"], &[b"SwapPss:"], large];
        let (span, [resident, private, swap, own_swap, large], is_dumped) =
            maps::sizes_and_dump(address, labels)?.ok_or(UNKNOWN)?;
        let swapped = (own_swap == swap).then_some(swap);
        Ok(Self { span, resident, private, swapped, large, is_dumped })
    }

    /// That of a part of the mapping. The caller has the lock.
    fn of_part(&self, part: Span) -> Result<Self> {
        // A cut would break large pages up.
        if self.large != 0 {
            return Err(UNKNOWN);
        }
        let [other, own] =
            if self.is_dumped { [Hint::NoDump, Hint::Dump] } else { [Hint::Dump, Hint::NoDump] };
        memory::hint(part, other).map_err(memory::advice_error)?;
        let tally = Self::of_mapping_at(part.start);
        memory::suggest(part, own);
        // It may have merged with a neighbour, or another thread may have changed it.
        tally.and_then(|tally| if tally.span == part { Ok(tally) } else { Err(UNKNOWN) })
    }

    /// Whether all its pages have a private copy, or none. It gives `None` if some have.
    fn is_copied(&self) -> Result<Option<bool>> {
        // Pages from the hugetlb pool are in no other count.
        if self.large > self.resident {
            return Err(UNKNOWN);
        }
        let copied = self.private + self.swapped.ok_or(UNKNOWN)?;
        Ok((copied == 0 || copied == self.span.len()).then_some(copied != 0))
    }
}

/// Whether the first page of `span` has a private copy, and where the pages that are like it end.
pub fn private_stretch(span: Span) -> Result<(bool, usize)> {
    let _held = APART.take()?;
    let whole = Tally::of_mapping_at(span.start)?;
    let end = whole.span.end.min(span.end);
    if let Some(is_copied) = whole.is_copied()? {
        return Ok((is_copied, end));
    }
    // A cut in foreign memory could last, as after a `fork`, or undo the program's own advice.
    runs::get(span.start).ok_or(UNKNOWN)?;
    let is_copied_up_to = |end| whole.of_part(Span::new(span.start, end))?.is_copied();
    // The pages up to `alike` are like the first, and those up to `mixed` are not.
    let (mut alike, mut mixed) = (span.start + page_size(), end + page_size());
    let mut first = is_copied_up_to(alike)?.ok_or(UNKNOWN)?;
    while mixed - alike > page_size() {
        let middle = align_down(alike + (mixed - alike) / 2, page_size());
        match is_copied_up_to(middle)? {
            None => mixed = middle,
            Some(is_copied) if is_copied == first => alike = middle,
            // Another thread has written the first pages meanwhile.
            Some(is_copied) => (first, alike, mixed) = (is_copied, middle, end + page_size()),
        }
    }
    Ok((first, alike))
}

/// Whether the page is in RAM and mapped, and if so whether it is a shared one.
pub fn resident(page: Span) -> Result<Option<bool>> {
    let Some(mapping) = maps::Maps::open()?.at(page.start)? else { return Ok(None) };
    if mapping.inode == 0 {
        return Ok(probe::is_in_core(page.start).map_err(os_error)?.then_some(false));
    }
    let _held = APART.take()?;
    let mut tally = Tally::of_mapping_at(page.start)?;
    let is_uniform = |count| count == 0 || count == tally.span.len();
    if !(is_uniform(tally.resident) && is_uniform(tally.private) && tally.large <= tally.resident) {
        // A query of foreign memory would show the cut.
        runs::get(page.start).ok_or(UNKNOWN)?;
        tally = tally.of_part(page)?;
    }
    Ok((tally.resident != 0).then_some(tally.private == 0))
}
