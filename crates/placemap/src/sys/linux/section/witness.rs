//! What this process has seen of a section that another user can damage.
//! A [rescue](crate::sys::linux::pages::rescue) goes by it, since that user cannot change it.

use crate::sys::linux::kernel::machine::page_size;
use crate::sys::linux::kernel::memory::{Contents, READ_WRITE, Scratch};
use crate::sys::linux::kernel::syscall::pointer;
use crate::sys::set_once::SetOnce;
use rustix::mm::MapFlags;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

#[derive(Debug, Default)]
pub struct Witness {
    /// A bit for each page of a reserved section, set once it has been seen committed.
    commits: SetOnce<Scratch>,
    /// The greatest length that its file has been seen to have.
    pub longest: AtomicU64,
    /// How often a view has got zeros in the place of the file's pages.
    pub detachments: AtomicUsize,
    /// One of those views can be written, so stores may not have reached the file.
    pub has_lost_stores: AtomicBool,
}

impl Witness {
    /// Makes room to note the commits in `len` bytes, up to 1 TiB. Without it, none is noted.
    pub fn watch_commits(&self, len: u64) {
        let bytes =
            (len.min(1 << 40) as usize).div_ceil(8 * page_size()).next_multiple_of(page_size());
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        let zeros = Contents { flags, ..Contents::private(READ_WRITE) };
        if self.commits.get().is_none()
            && let Ok(bits) = Scratch::anywhere(bytes, &zeros)
        {
            // Another thread may have been quicker.
            self.commits.set(bits);
        }
    }

    fn words(&self) -> &[AtomicU64] {
        let Some(span) = self.commits.get().map(Scratch::span) else { return &[] };
        // SAFETY: the mapping is ours, writable and aligned, and lasts as long as `self`.
        unsafe { std::slice::from_raw_parts(pointer(span.start).cast(), span.len() / 8) }
    }

    pub fn note_commit(&self, offset: u64, len: usize) {
        let mut page = offset as usize / page_size();
        let end = page + len / page_size();
        while let Some(word) = self.words().get(page / 64).filter(|_| page < end) {
            let count = (end - page).min(64 - page % 64);
            word.fetch_or(u64::MAX >> (64 - count) << (page % 64), SeqCst);
            page += count;
        }
    }

    pub fn has_seen_commit(&self, offset: u64) -> bool {
        let page = offset as usize / page_size();
        self.words().get(page / 64).is_some_and(|word| word.load(SeqCst) >> (page % 64) & 1 != 0)
    }
}
