//! Pages that fault although their mapping allows reading.

use super::machine::{Probed, auxiliary, page_size};
use super::maps::Vma;
use super::memory::{self, Hint};
use super::pagemap::{Pagemap, Select};
use super::{probe, proc};
use crate::model::{Span, align_down};
use rustix::{io::Errno, mm::ProtFlags};

/// Whether the first page of `span` is one, and where the pages that are like it end. The span lies
/// in `vma`.
pub fn stretch(vma: Vma, span: Span) -> (bool, usize) {
    if vma.prot.is_empty() {
        return (false, span.end);
    }
    if may_be_kernel_data(vma) {
        let faults = !probe::allows(span.start, false);
        return (faults, end_while(span, |page| probe::allows(page, false) != faults));
    }
    match marked(vma, span) {
        (false, end) if vma.inode != 0 => match end_of_file(Span { end, ..span }) {
            eof if eof == span.start => (true, end),
            eof => (false, eof),
        },
        other => other,
    }
}

fn end_while(span: Span, test: impl Fn(usize) -> bool) -> usize {
    (span.start..span.end).step_by(page_size()).find(|&page| !test(page)).unwrap_or(span.end)
}

/// The vDSO's data lies just below it, and has a page only for each clock that is in use.
fn may_be_kernel_data(vma: Vma) -> bool {
    let code = auxiliary(libc::AT_SYSINFO_EHDR);
    let below = Span::new(code.saturating_sub(64 * page_size()), code);
    vma.inode == 0 && vma.prot == ProtFlags::READ && below.covers(vma.span)
}

fn marked(vma: Vma, span: Span) -> (bool, usize) {
    if !may_have_markers() {
        return (false, span.end);
    }
    if let Ok(Ok(found)) = Pagemap::open().map(|pagemap| pagemap.stretch(span, Select::Marked)) {
        return found;
    }
    // Only a read can tell, so it finds just those at the start, as below a thread's stack.
    let is_readable = vma.inode == 0 && vma.prot.contains(ProtFlags::READ);
    match end_while(span, |page| is_readable && !probe::allows(page, false)) {
        end if end > span.start => (true, end),
        _ => (false, span.end),
    }
}

/// This goes by the version, since a filter may end a process for advice that it does not know.
fn may_have_markers() -> bool {
    static KNOWN: Probed = Probed::new();
    let is_new_enough = || {
        let name = rustix::system::uname();
        let mut numbers = name.release().to_bytes().split(|byte| !byte.is_ascii_digit());
        let version = [(); 2].map(|()| numbers.next().and_then(|digits| proc::parse(digits, 10)));
        (version >= [Some(6), Some(13)]).into()
    };
    KNOWN.get(is_new_enough) == 1
}

/// The first page of `span` that lies beyond the end of its file. It reads the pages that it tries,
/// but none of a device.
fn end_of_file(span: Span) -> usize {
    let is_beyond =
        |page| memory::hint(Span::at(page, page_size()), Hint::PopulateRead) == Err(Errno::FAULT);
    let (mut low, mut high) = (span.start, span.end - page_size());
    if !is_beyond(high) {
        return span.end;
    }
    while low < high {
        let middle = align_down(low + (high - low) / 2, page_size());
        if is_beyond(middle) { high = middle } else { low = middle + page_size() }
    }
    low
}
