//! Memory that placemap did not allocate: the stack, the heap, and the kernel's own mappings.

use crate::{kernel::*, support::*};
use libc::{MAP_ANONYMOUS, MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE};
use placemap::{Protection::*, Region, State, raw};
use rustix::process::Resource;
use std::os::fd::AsRawFd;

fn map(pages: usize, prot: i32, flags: i32, fd: i32) -> usize {
    // SAFETY: the kernel chooses free space.
    let at = unsafe { libc::mmap(std::ptr::null_mut(), pages * page_size(), prot, flags, fd, 0) };
    assert_ne!(at, libc::MAP_FAILED);
    at.addr()
}

fn anonymous(pages: usize) -> usize {
    map(pages, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1)
}

fn mark(page: usize) -> bool {
    const MADV_GUARD_INSTALL: i32 = 102;
    // SAFETY: the callers own the page, and it holds nothing.
    unsafe { libc::madvise(page as *mut _, page_size(), MADV_GUARD_INSTALL) };
    available("guard-markers", peek(page).is_none())
}

fn is_called_readable(info: &placemap::Info) -> bool {
    info.protection.is_some_and(|it| !matches!(it.base(), NoAccess | Execute) && !it.is_guard())
}

/// The length of each region of so many pages, and whether a query calls it readable.
fn regions(start: usize, pages: usize) -> Vec<(usize, bool)> {
    let (mut at, end, mut found) = (start, start + pages * page_size(), Vec::new());
    while at < end {
        let info = raw::query(at).unwrap();
        found.push((info.len.min(end - at) / page_size(), is_called_readable(&info)));
        at += info.len;
    }
    found
}

#[test]
fn a_walk_calls_no_page_readable_that_faults() {
    isolated(|| {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(2 * page_size() as u64 + 1).unwrap();
        let short = map(40, PROT_READ, MAP_SHARED, file.as_raw_fd());
        map(1, libc::PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1);
        // An emulator has mappings of its own making.
        if !available("native", std::env::var_os("PLACEMAP_TEST_RUNNER").is_none()) {
            return;
        }
        assert_eq!(regions(short, 40), [(3, true), (37, false)]);
        assert_eq!(smaps(short, "Rss:"), 0);
        let unreadable = map(40, PROT_WRITE, MAP_SHARED, file.as_raw_fd());
        assert_eq!(regions(unreadable, 40), [(3, true), (37, false)]);
        static mut ZEROS: [u8; 1 << 20] = [0; 1 << 20];
        mark((&raw const ZEROS).addr().next_multiple_of(BLOCK) + BLOCK);
        let closed = Region::options().commit(64 << 20, NoAccess).unwrap();
        let marked = anonymous(10);
        if [0, 4, 5].iter().all(|page| mark(marked + page * page_size())) {
            assert_eq!(regions(marked, 10), [(1, false), (3, true), (2, false), (4, true)]);
        }
        let mut at = 0;
        while let Ok(info) = raw::query(at) {
            let end = at + info.len;
            for page in (at..end).step_by(page_size()).take(512).chain([end - page_size()]) {
                assert!(!is_called_readable(&info) || peek(page).is_some(), "{page:#x}: {info:?}");
            }
            if info.state == State::Committed && info.kind == Some(placemap::Kind::Private) {
                let is_closed = at == closed.as_ptr().addr();
                assert!(is_closed || info.len < closed.len(), "its room counts too: {info:?}");
            }
            at = end;
        }
    });
}

#[test]
fn the_marker_below_a_stack_is_found_without_the_page_map() {
    isolated(|| {
        let stack = anonymous(10);
        forbid(libc::SYS_ioctl);
        if mark(stack) && mark(stack + page_size()) {
            assert_eq!(regions(stack, 10), [(2, false), (8, true)]);
        }
    });
}

#[test]
fn the_heap_can_be_committed_again_reset_and_discarded() {
    isolated(|| {
        let (base, page) = (anonymous(4), page_size());
        assert!(poke(base, 7));
        // SAFETY: the pages are the test's, and nothing borrows them.
        unsafe {
            raw::commit(base, 4 * page, ReadWrite.into()).unwrap();
            raw::reset(base, 4 * page).unwrap();
            raw::undo_reset(base, 4 * page).unwrap();
            raw::commit(base, page, ReadOnly.into()).unwrap();
            assert_eq!((peek(base), poke(base, 1), poke(base + page, 1)), (Some(7), false, true));
            raw::offer(base + page, page).unwrap();
            assert_eq!((peek(base + page), raw::reclaim(base + page, page)), (None, Ok(true)));
            raw::discard(base + page, page).unwrap();
            assert_eq!(peek(base + page), Some(0));
            assert_eq!(code(raw::commit(base, page, WriteCopy.into())), 87);
            // What a query does not call committed is somebody else's to commit.
            check(libc::mprotect((base + 3 * page) as *mut _, page, libc::PROT_NONE));
            assert_eq!(code(raw::commit(base, 4 * page, ReadWrite.into())), 487);
            assert!(!poke(base, 1));
            if mark(base + 2 * page) {
                assert_eq!(code(raw::commit(base + page, 2 * page, ReadWrite.into())), 487);
            }
            let file = file_with(&[1]);
            let view = map(1, PROT_READ, MAP_PRIVATE, file.as_raw_fd());
            assert_eq!(code(raw::commit(view, page, ReadOnly.into())), 487);
        }
    });
}

#[test]
fn the_room_for_the_main_stack_follows_its_limit() {
    isolated(|| {
        let all = mappings();
        let text = read("/proc/self/maps");
        let index = text.lines().position(|line| line.ends_with("[stack]"));
        let hard = rustix::process::getrlimit(Resource::Stack).maximum;
        let Some(index) = index.filter(|_| hard.is_none()) else {
            available("main-stack", false);
            return;
        };
        let (top, below) = (all[index].0.end, all[index - 1].0.clone());
        if !available("main-stack", top - below.end > 80 << 20) {
            return;
        }
        for limit in [8 << 20, 64 << 20, 16 << 20] {
            set_limit(Resource::Stack, limit);
            let lowest = (top - limit - 256 * page_size()) / BLOCK * BLOCK;
            assert_eq!(code(Region::options().at(lowest).reserve(BLOCK)), 487);
            assert_eq!(raw::query(lowest).unwrap().state, State::Reserved);
            drop(Region::options().at(lowest - BLOCK).reserve(BLOCK).unwrap());
        }
        // The stack cannot grow through a mapping, so what lies beyond that is as it was.
        let function = libc::getpid as *const () as usize;
        let (library, obstacle) = (raw::query(function), (top - (40 << 20)) / BLOCK * BLOCK);
        let _obstacle = Region::options().at(obstacle).reserve(BLOCK).unwrap();
        set_limit(Resource::Stack, 1 << 46);
        assert_eq!(raw::query(function), library);
        assert_eq!(raw::query(obstacle - BLOCK).unwrap().state, State::Free);
        drop(Region::options().at(obstacle - BLOCK).reserve(BLOCK).unwrap());
        assert_eq!(code(Region::options().at(obstacle + BLOCK).reserve(BLOCK)), 487);
    });
}

#[test]
fn a_buffer_is_accepted_although_its_page_begins_with_a_contended_lock() {
    use rustix::thread::futex;
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
    isolated(|| {
        let page = anonymous(1);
        // SAFETY: the page is new, holds zeros, and is never unmapped.
        let word = unsafe { &*(page as *const AtomicU32) };
        if !available(
            "priority-inheritance",
            futex::lock_pi(word, futex::Flags::PRIVATE, None).is_ok(),
        ) {
            return;
        }
        let waiter = std::thread::spawn(|| futex::lock_pi(word, futex::Flags::PRIVATE, None));
        crate::waiting::wait_until("the thread never waits", || word.load(SeqCst) >> 31 == 1);
        std::thread::sleep(std::time::Duration::from_millis(50));
        assert_eq!(
            [false, true].map(|write| placemap::os::probe(page + 64, 8, write)),
            [Ok(()); 2]
        );
        futex::unlock_pi(word, futex::Flags::PRIVATE).unwrap();
        waiter.join().unwrap().unwrap();
    });
}
