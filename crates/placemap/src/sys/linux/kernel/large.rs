//! Large pages, from the hugetlb pool or as transparent huge pages.

use super::machine::Probed;
use super::memory::{self, Contents, Hint, READ_WRITE, Scratch};
use super::{cgroup, numa, probe, proc, syscall::abi};
use crate::model::{Error, ErrorKind, Result, Span};
use rustix::fd::{AsFd, OwnedFd};
use rustix::{fs::MemfdFlags, io::Errno, mm::MapFlags};

pub fn large_page_size() -> Option<usize> {
    static SIZE: Probed = Probed::new();
    let size = SIZE.get(|| {
        let transparent = proc::number(c"/sys/kernel/mm/transparent_hugepage/hpage_pmd_size");
        let pooled =
            || proc::labelled_number(c"/proc/meminfo", b"Hugepagesize:").map(|kib| kib << 10);
        transparent.or_else(pooled).unwrap_or(0)
    });
    Some(size).filter(|size| size.is_power_of_two())
}

fn size() -> Result<usize> {
    large_page_size().ok_or(ErrorKind::NoLargePages.into())
}

pub fn check_whole_pages(span: Span) -> Result<()> {
    if !(span.start | span.end).is_multiple_of(size()?) {
        return Err(Error::invalid("large pages change only as a whole").with_value(span.start));
    }
    Ok(())
}

/// Asks for large pages whenever `span` is touched, and tells whether the kernel will try.
pub fn prefer(span: Span) -> bool {
    let never = |line: &[u8]| Some(line.windows(7).any(|word| word == b"[never]"));
    let enabled = proc::open(c"/sys/kernel/mm/transparent_hugepage/enabled")
        .is_ok_and(|file| proc::find_in_lines(file.as_fd(), never) == Ok(Some(false)));
    enabled && probe::has_populate() && memory::hint(span, Hint::HugePage).is_ok()
}

/// The flag bits that select the pool with pages of our size.
fn pool_bits() -> Result<u32> {
    Ok(size()?.ilog2() << abi::HUGETLB_FLAG_ENCODE_SHIFT)
}

fn refusal(errno: Errno) -> Error {
    Error::from(ErrorKind::NoLargePages).with_os_error(errno.raw_os_error())
}

fn collapse(span: Span) -> Result<(), Errno> {
    // The kernel gives up when a page is busy for a moment.
    let mut tries = (0..4).map(|_| memory::hint(span, Hint::Collapse));
    tries.find(|result| *result != Err(Errno::AGAIN)).unwrap_or(Err(Errno::AGAIN))
}

/// Enters the transparent huge pages of a readable view in the page tables, each as a whole.
pub fn enter(view: Span) -> Result<()> {
    // Linux 6.12 and older refuse to collapse where no read has made the upper page tables.
    let after_reading = |_| memory::hint(view, Hint::PopulateRead).and_then(|()| collapse(view));
    collapse(view).or_else(after_reading).map_err(refusal)
}

/// Makes every page of `span` resident, and with `collapse` a transparent huge page.
fn fill(span: Span, node: Option<u32>, collapse: bool) -> Result<Option<u16>> {
    let node = numa::prefer(span, node);
    if collapse {
        // An emulator that ignores one kind of advice would ignore these too.
        if !probe::has_populate() {
            return Err(ErrorKind::NoLargePages.into());
        }
        memory::suggest(span, Hint::HugePage);
    }
    let mut filled = memory::hint(span, Hint::PopulateWrite);
    if collapse && filled.is_ok() {
        filled = self::collapse(span);
    }
    filled.map_err(refusal)?;
    Ok(node)
}

pub fn from_pool(len: usize, node: Option<u32>) -> Result<(Scratch, Option<u16>)> {
    let mut contents = Contents::private(READ_WRITE);
    contents.flags |= MapFlags::HUGETLB | MapFlags::from_bits_retain(pool_bits()?);
    let scratch = Scratch::anywhere(len, &contents).map_err(|_| ErrorKind::NoLargePages)?;
    fill(scratch.span(), node, false).map(|node| (scratch, node))
}

/// Large pages are filled at once, so asking for more than is free would invite the OOM killer.
fn check_available(len: usize) -> Result<()> {
    if len > cgroup::ram().available {
        return Err(Error::from(ErrorKind::NoLargePages).with_value(len));
    }
    Ok(())
}

pub fn transparent(len: usize, node: Option<u32>) -> Result<(Scratch, Option<u16>)> {
    check_available(len)?;
    let scratch = Scratch::aligned(len, size()?, &Contents::private(READ_WRITE))?;
    make_transparent(scratch.span(), node).map(|node| (scratch, node))
}

/// Fills new read-write memory with transparent huge pages, and gives the node that it prefers.
pub fn make_transparent(span: Span, node: Option<u32>) -> Result<Option<u16>> {
    let node = fill(span, node, true)?;
    // The pool's pages never swap. These do unless they are locked, which the quota may forbid.
    memory::lock(span).unwrap_or(());
    Ok(node)
}

/// Private memory that is resident in large pages, and the node that it prefers.
pub fn make(len: usize, node: Option<u32>) -> Result<(Scratch, Option<u16>)> {
    from_pool(len, node).or_else(|_| transparent(len, node))
}

/// A memfd that is resident in large pages. The pool comes second here, since its pages cannot
/// be mapped in smaller views.
pub fn make_file(
    len: usize,
    node: Option<u32>,
    create: impl Fn(MemfdFlags) -> Result<OwnedFd>,
) -> Result<OwnedFd> {
    let attempt = |flags: MemfdFlags| {
        let fd = create(flags)?;
        let scratch =
            Scratch::aligned(len, size()?, &Contents::file(fd.as_fd(), 0, READ_WRITE, false))?;
        fill(scratch.span(), node, flags.is_empty()).map(|_| fd)
    };
    let pooled = MemfdFlags::HUGETLB | MemfdFlags::from_bits_retain(pool_bits()?);
    let transparent = check_available(len).and_then(|()| attempt(MemfdFlags::empty()));
    transparent.or_else(|first| attempt(pooled).map_err(|_| first))
}
