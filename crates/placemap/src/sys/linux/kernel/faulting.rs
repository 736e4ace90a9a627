//! Pages that fault although their mapping allows reading.

use super::machine::{Probed, auxiliary, page_size};
use super::maps::{self, Vma};
use super::memory::{self, Hint};
use super::pagemap::{Pagemap, Select};
use super::{probe, proc};
use crate::model::Span;
use rustix::fs::{AtFlags, CWD, FileType, StatxFlags};
use rustix::mm::ProtFlags;
use std::ffi::CStr;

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
    match (vma.inode != 0).then(|| end_of_file(vma)).flatten() {
        Some(end) if end <= span.start => (true, span.end),
        Some(end) => marked(vma, Span::new(span.start, span.end.min(end))),
        None => marked(vma, span),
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

/// The address from which `vma` lies beyond the end of its file, if that can be found out. To read
/// a page instead could take a disk, a server or another thread.
fn end_of_file(vma: Vma) -> Option<usize> {
    let (link, mut name) = (maps::link_to_file(vma.span), [0; 513]);
    rustix::fs::readlinkat_raw(CWD, link.get(), &mut name[..512]).ok()?;
    // The kernel's own files have sizes that mean nothing.
    let is_ordinary =
        name[0] == b'/' && !name.starts_with(b"/sys/") && !name.starts_with(b"/proc/");
    let size_of = |path: &CStr| {
        let wanted = StatxFlags::TYPE | StatxFlags::INO | StatxFlags::SIZE;
        let found = rustix::fs::statx(CWD, path, AtFlags::STATX_DONT_SYNC, wanted).ok()?;
        let is_file = FileType::from_raw_mode(found.stx_mode.into()) == FileType::RegularFile;
        (is_ordinary && is_file && found.stx_ino == vma.inode).then_some(found.stx_size)
    };
    // Only a privileged process may follow the link itself.
    let size = size_of(link.get()).or_else(|| size_of(CStr::from_bytes_until_nul(&name).ok()?))?;
    let inside = size.next_multiple_of(page_size() as u64).saturating_sub(vma.offset);
    let end = vma.span.start.saturating_add(inside as usize);
    // On overlayfs the name may stand for a later copy. Beyond the real end, this reads nothing.
    let is_there = || memory::hint(Span::at(end, page_size()), Hint::PopulateRead).is_ok();
    (end < vma.span.end && !is_there()).then_some(end)
}
