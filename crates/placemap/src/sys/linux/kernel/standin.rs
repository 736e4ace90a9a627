//! A writable mapping that is never touched, and is there only for the kernel to count.

use super::descriptor::number;
use super::machine::{self, page_size};
use super::maps::Maps;
use super::memory::{self, Contents, Hint, Scratch};
use super::syscall::pointer;
use crate::model::{GRANULARITY, Result, Span, align_down};
use rustix::fd::AsFd;
use rustix::fs::MemfdFlags;
use rustix::mm::{self, MapFlags, MremapFlags, ProtFlags};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// A longer one lies beyond the end of an empty file, where `mlockall` cannot give it RAM.
const MOST_ANONYMOUS: usize = 8 << 20;

pub struct Standin {
    /// Where it is, or last was.
    start: AtomicUsize,
    /// 0 while it changes too.
    len: AtomicUsize,
    is_changing: AtomicBool,
    /// It has an empty file behind it.
    is_long: AtomicBool,
}

impl Standin {
    pub const fn new() -> Self {
        let (start, len) = (AtomicUsize::new(0), AtomicUsize::new(0));
        Self { start, len, is_changing: AtomicBool::new(false), is_long: AtomicBool::new(false) }
    }

    pub fn span(&self) -> Span {
        Span::at(self.start.load(SeqCst), self.len.load(SeqCst))
    }

    /// Whether a kernel mapping that starts there is this one. It never merges with another.
    pub fn starts_at(&self, address: usize) -> bool {
        address == Self::home()
            || address == self.start.load(SeqCst)
                && (self.is_changing.load(SeqCst) || self.span().len() > 0)
    }

    /// Here it can grow in place, and takes no hole that the program has found. No allocation starts
    /// at an odd page.
    fn home() -> usize {
        align_down(machine::stack_top() / 64 * 63, GRANULARITY) + page_size()
    }

    /// In a forked child, tells whether it was changing. If so, it is now what the kernel has at home.
    pub fn recover(&self) -> bool {
        if !self.is_changing.swap(false, SeqCst) {
            return false;
        }
        let found = Maps::open().and_then(|maps| maps.at(Self::home())).ok().flatten();
        let found =
            found.filter(|vma| vma.span.start == Self::home() && vma.prot == ProtFlags::WRITE);
        self.start.store(Self::home(), SeqCst);
        self.len.store(found.map_or(0, |vma| vma.span.len()), SeqCst);
        self.is_long.store(found.is_some_and(|vma| vma.inode != 0), SeqCst);
        true
    }

    /// # Safety
    /// No other thread resizes it meanwhile.
    pub unsafe fn resize(&self, len: usize) -> Result<()> {
        if len == self.span().len() {
            return Ok(());
        }
        self.is_changing.store(true, SeqCst);
        let mut mapping = Span::at(self.start.load(SeqCst), self.len.swap(0, SeqCst));
        // SAFETY: the mapping is this value's, and this thread alone changes it.
        let result = unsafe { self.change(&mut mapping, len) };
        self.start.store(mapping.start, SeqCst);
        self.len.store(mapping.len(), SeqCst);
        self.is_changing.store(false, SeqCst);
        result
    }

    /// # Safety
    /// `mapping` is empty or this value's own. It is kept up to date, on failure too.
    unsafe fn change(&self, mapping: &mut Span, len: usize) -> Result<()> {
        // It shows as unreadable, so that no scanner of mappings touches it.
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        let anonymous = Contents { flags, ..Contents::private(ProtFlags::WRITE) };
        let is_long = len > MOST_ANONYMOUS;
        if mapping.len() > 0 && (len == 0 || is_long && !self.is_long.load(SeqCst)) {
            let before = *mapping;
            // SAFETY: the mapping holds nothing.
            unsafe { memory::unmap(before) }?;
            mapping.end = mapping.start;
            if len > 0 {
                // Should the rest be refused, it has kept what it had.
                self.seed(mapping, &anonymous, is_long)?;
                // SAFETY: the mapping is the one just made.
                unsafe { Self::stretch(mapping, &anonymous, before.len()) }?;
            }
        } else if mapping.len() == 0 {
            self.seed(mapping, &anonymous, is_long)?;
        }
        // SAFETY: the mapping is this value's own.
        if len == 0 { Ok(()) } else { unsafe { Self::stretch(mapping, &anonymous, len) } }
    }

    fn seed(&self, mapping: &mut Span, anonymous: &Contents, is_long: bool) -> Result<()> {
        let create =
            || number::open(|| rustix::fs::memfd_create(c"room", MemfdFlags::CLOEXEC)).ok();
        let empty = is_long.then(create).flatten();
        let contents = Contents { file: empty.as_ref().map(|fd| (fd.as_fd(), 0)), ..*anonymous };
        let seed = Scratch::near(Self::home(), page_size(), &contents);
        *mapping = seed.map_err(|errno| contents.error(errno, page_size()))?.keep();
        self.start.store(mapping.start, SeqCst);
        self.is_long.store(empty.is_some(), SeqCst);
        memory::suggest(*mapping, Hint::NoDump);
        Ok(())
    }

    /// # Safety
    /// The mapping is a stand-in's own.
    unsafe fn stretch(mapping: &mut Span, contents: &Contents, len: usize) -> Result<()> {
        // SAFETY: the mapping holds nothing, and nobody uses its addresses.
        let moved = unsafe {
            // `mlockall` would take the quota for it. If that cannot be undone, it does.
            if memory::is_locked(mapping.start) {
                _ = memory::unlock(*mapping).and_then(|()| memory::drop_pages(*mapping));
            }
            mm::mremap(pointer(mapping.start), mapping.len(), len, MremapFlags::MAYMOVE)
        };
        let growth = len.saturating_sub(mapping.len());
        *mapping = Span::at(moved.map_err(|errno| contents.error(errno, growth))?.addr(), len);
        Ok(())
    }
}
