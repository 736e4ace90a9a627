//! A writable mapping that is never touched, and is there only for the kernel to count.

use super::descriptor::number;
use super::machine::{self, page_size};
use super::maps::{Maps, Vma};
use super::memory::{self, Contents, Hint, Scratch};
use super::syscall::pointer;
use crate::model::{ErrorKind, GRANULARITY, Result, Span, align_down};
use rustix::fd::{AsFd, OwnedFd};
use rustix::fs::MemfdFlags;
use rustix::mm::{self, MapFlags, MremapFlags, ProtFlags};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// A longer one lies beyond the end of an empty file, where `mlockall` cannot give it RAM.
const MOST_ANONYMOUS: usize = 8 << 20;

/// What to do if there is no descriptor for that file.
#[derive(Clone, Copy, PartialEq)]
pub enum Fallback {
    Anonymous,
    Shorter,
}

/// It shows as unreadable, so that no scanner of mappings touches it.
const CONTENTS: Contents = Contents {
    flags: MapFlags::PRIVATE.union(MapFlags::NORESERVE),
    ..Contents::private(ProtFlags::WRITE)
};

pub struct Standin {
    /// Where it is, or last was.
    start: AtomicUsize,
    /// 0 while it changes too.
    len: AtomicUsize,
    /// The thread that has set this alone writes to the other fields.
    is_changing: AtomicBool,
    /// It has an empty file behind it.
    is_long: AtomicBool,
    /// The length that it is growing to, while the kernel may have moved it from `start`. Else 0.
    goal: AtomicUsize,
}

impl Standin {
    pub const fn new() -> Self {
        Self {
            start: AtomicUsize::new(0),
            len: AtomicUsize::new(0),
            is_changing: AtomicBool::new(false),
            is_long: AtomicBool::new(false),
            goal: AtomicUsize::new(0),
        }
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

    /// In a forked child: if it was changing, it is now whatever the kernel has made of it.
    pub fn recover(&self) {
        if !self.is_changing.swap(false, SeqCst) {
            return;
        }
        let goal = self.goal.swap(0, SeqCst);
        let found = Maps::open().ok().and_then(|maps| {
            let at = |start| maps.at(start).ok()?.filter(|vma| vma.span.start == start);
            let mut in_place = [self.start.load(SeqCst), Self::home()].into_iter().filter_map(at);
            in_place.find(looks_like_one).or_else(|| find_moved(&maps, goal))
        });
        self.start.store(found.map_or(0, |vma| vma.span.start), SeqCst);
        self.len.store(found.map_or(0, |vma| vma.span.len()), SeqCst);
        self.is_long.store(found.is_some_and(|vma| vma.inode != 0), SeqCst);
    }

    /// It is refused while another resize is under way.
    pub fn resize(&self, len: usize, fallback: Fallback) -> Result<()> {
        if len == self.span().len() {
            return Ok(());
        }
        if self.is_changing.swap(true, SeqCst) {
            return Err(ErrorKind::Busy.into());
        }
        let mut mapping = Span::at(self.start.load(SeqCst), self.len.swap(0, SeqCst));
        // SAFETY: the mapping is this value's, and this thread has set the flag.
        let result = unsafe { self.change(&mut mapping, len, fallback) };
        self.start.store(mapping.start, SeqCst);
        self.len.store(mapping.len(), SeqCst);
        self.is_changing.store(false, SeqCst);
        result
    }

    /// Grows as far towards `len` as it can.
    pub fn approach(&self, len: usize) {
        let grow = |by: usize| self.resize(self.span().len() + by, Fallback::Anonymous).is_ok();
        let lacking = || len.saturating_sub(self.span().len());
        // Where not even a page is free, that one try is all.
        if lacking() == 0 || !grow(page_size()) {
            return;
        }
        let mut step = lacking().next_power_of_two();
        while step >= page_size() {
            if step > lacking() || !grow(step) {
                step /= 2;
            }
        }
    }

    /// # Safety
    /// `mapping` is empty or this value's own. It is kept up to date, on failure too.
    unsafe fn change(&self, mapping: &mut Span, mut len: usize, fallback: Fallback) -> Result<()> {
        let before = mapping.len();
        if len > before.max(MOST_ANONYMOUS) && (before == 0 || !self.is_long.load(SeqCst)) {
            match number::open(|| rustix::fs::memfd_create(c"room", MemfdFlags::CLOEXEC)) {
                // SAFETY: the mapping is this value's own.
                Ok(file) => unsafe {
                    self.stretch(mapping, 0)?;
                    self.seed(mapping, Some(&file)).or_else(|_| self.seed(mapping, None))?;
                    // Should the rest be refused, it has kept what it had.
                    self.stretch(mapping, before.max(page_size()))?;
                },
                Err(_) if fallback == Fallback::Shorter => len = MOST_ANONYMOUS,
                Err(_) => {}
            }
        }
        if mapping.len() == 0 && len > 0 {
            self.seed(mapping, None)?;
        }
        // SAFETY: the mapping is this value's own.
        unsafe { self.stretch(mapping, len) }
    }

    fn seed(&self, mapping: &mut Span, file: Option<&OwnedFd>) -> Result<()> {
        let contents = Contents { file: file.map(|fd| (fd.as_fd(), 0)), ..CONTENTS };
        let seed = Scratch::near(Self::home(), page_size(), &contents);
        *mapping = seed.map_err(|errno| contents.error(errno, page_size()))?.keep();
        self.start.store(mapping.start, SeqCst);
        self.is_long.store(file.is_some(), SeqCst);
        memory::suggest(*mapping, Hint::NoDump);
        Ok(())
    }

    /// # Safety
    /// The mapping is a stand-in's own.
    unsafe fn stretch(&self, mapping: &mut Span, len: usize) -> Result<()> {
        if len < mapping.len() {
            // SAFETY: the mapping holds nothing, and nobody uses its addresses.
            unsafe { memory::unmap(Span::new(mapping.start + len, mapping.end)) }?;
            mapping.end = mapping.start + len;
        } else if len > mapping.len() {
            self.goal.store(len, SeqCst);
            // SAFETY: as above.
            let moved = unsafe {
                // `mlockall` would take the quota for it. If that cannot be undone, it does.
                if memory::is_locked(mapping.start) {
                    _ = memory::unlock(*mapping).and_then(|()| memory::drop_pages(*mapping));
                }
                mm::mremap(pointer(mapping.start), mapping.len(), len, MremapFlags::MAYMOVE)
            };
            if let Ok(start) = moved {
                self.start.store(start.addr(), SeqCst);
            }
            self.goal.store(0, SeqCst);
            let start = moved.map_err(|errno| CONTENTS.error(errno, len - mapping.len()))?;
            *mapping = Span::at(start.addr(), len);
        }
        Ok(())
    }
}

fn looks_like_one(vma: &Vma) -> bool {
    vma.prot == CONTENTS.prot && !vma.shared
}

/// A stand-in that has left its place has the length `goal`. Should a foreign mapping look the same,
/// neither is taken.
fn find_moved(maps: &Maps, goal: usize) -> Option<Vma> {
    if goal == 0 {
        return None;
    }
    let is_match = |vma: &Vma| looks_like_one(vma) && vma.span.len() == goal;
    let next = |address| maps.find_from(address, is_match).ok();
    let first = next(0)??;
    next(first.span.end)?.is_none().then_some(first)
}
