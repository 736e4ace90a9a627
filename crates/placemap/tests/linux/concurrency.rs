//! Other threads, other users of `mmap`, and `fork`.

use crate::{kernel::*, support::*};
use placemap::raw::{
    self, Fault, FaultAccess, FaultHandler, FaultKind, HandlerOrder, PageProtection,
};
use placemap::{Access, Frame, Placeholder, Protection::*, Region, Section, State, Window};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// One life of a placeholder. It shows its address in `held` for as long as it owns it.
fn cycle(section: &Section, within: Range<usize>, held: &AtomicUsize, mark: u8) {
    let whole = Placeholder::options().within(within).reserve(2 * BLOCK).unwrap();
    held.store(whole.as_ptr().addr(), SeqCst);
    let (low, high) = whole.split_at(BLOCK).unwrap();
    let (view, mut region) =
        (section.view().replace(low).unwrap(), Region::options().replace(high).unwrap());
    region.commit(..page_size(), ReadWrite).unwrap();
    assert_eq!(std::mem::replace(&mut region.bytes_mut(..1).unwrap()[0], mark), 0);
    assert_eq!(region.query(page_size()).unwrap().state, State::Reserved);
    assert_eq!(region.bytes(..1).unwrap(), [mark]);
    let whole =
        view.into_placeholder().unwrap().coalesce(region.into_placeholder().unwrap()).unwrap();
    held.store(0, SeqCst);
    drop((whole, Region::new(page_size()).unwrap()));
}

#[test]
fn plain_mmap_and_the_library_never_take_each_others_memory() {
    const ARENA: Range<usize> = 0x40 << 32..(0x40 << 32) + 40 * BLOCK;
    isolated(|| {
        let (section, held) =
            (Section::new(BLOCK as u64).unwrap(), [const { AtomicUsize::new(0) }; 8]);
        let mut random = fastrand::Rng::with_seed(4);
        let mut landed = 0;
        std::thread::scope(|scope| {
            let workers = held.each_ref().map(|own| {
                scope.spawn(|| (0..rounds(2000)).for_each(|_| cycle(&section, ARENA, own, 7)))
            });
            while !workers.iter().all(|worker| worker.is_finished()) {
                // It aims where the others work, and the kernel takes the address if that is free.
                let hint = ARENA.start + random.usize(..20 * BLOCK / page_size()) * page_size();
                // SAFETY: without `MAP_FIXED` the page is new, and it is unmapped after its last use.
                unsafe {
                    let page = libc::mmap(
                        hint as *mut _,
                        page_size(),
                        3,
                        libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
                        -1,
                        0,
                    );
                    page.cast::<u64>().write_volatile(0x5AFE);
                    landed += usize::from(ARENA.contains(&page.addr()));
                    assert!(
                        held.iter()
                            .all(|own| page.addr().wrapping_sub(own.load(SeqCst)) >= 2 * BLOCK)
                    );
                    std::thread::yield_now();
                    assert_eq!(page.cast::<u64>().read_volatile(), 0x5AFE);
                    check(libc::munmap(page, page_size()));
                }
            }
        });
        assert!(landed > 0);
    });
}

#[test]
fn a_child_forked_amid_other_threads_has_books_of_its_own() {
    isolated(|| {
        let (section, done) = (Section::new(BLOCK as u64).unwrap(), AtomicBool::new(false));
        let (mut region, name) = (Region::new(BLOCK).unwrap(), unique_name());
        let work = |name: &str| {
            cycle(&section, 0..usize::MAX, &AtomicUsize::new(0), 7);
            Section::options().name(name).open_or_create(1).unwrap();
        };
        assert!(poke(region.as_ptr().addr(), 7));
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| (0..).take_while(|_| !done.load(SeqCst)).for_each(|_| work(&name)));
            }
            let children = (0..rounds(200)).map(|_| {
                Forked::run(|| {
                    // SAFETY: the call takes a number. It ends a child that hangs.
                    unsafe { libc::alarm(60) };
                    work(&name);
                    assert_eq!(region.bytes(..1).unwrap(), [7]);
                    region.decommit(..).unwrap();
                })
                .wait()
            });
            let failed = children.into_iter().find(|status| !status.success());
            done.store(true, SeqCst);
            assert_eq!(failed, None);
        });
        assert_eq!((region.query(0).unwrap().len, region.bytes(..1).unwrap()), (BLOCK, &[7][..]));
        assert_eq!(code(Section::open(&name, Access::READ)), 2);
    });
}

#[test]
fn a_child_shares_views_and_names_but_not_locks() {
    isolated(|| {
        let name = unique_name();
        let section = Section::options().name(&name).create(1).unwrap();
        let (view, region) = (section.view().map().unwrap(), Region::new(1).unwrap());
        region.lock(..).unwrap();
        let _child = Forked::holding(|| {
            assert_eq!(code(region.unlock(..)), 158);
            view.write_at(0, &[7]).unwrap();
        });
        drop(section);
        assert_eq!(peek(view.as_ptr().addr()), Some(7));
        Section::open(&name, Access::READ).unwrap();
    });
}

#[test]
fn a_child_has_none_of_its_parents_frames() {
    isolated(|| {
        let mut window = Window::reserve(BLOCK).unwrap();
        window.map(0, Frame::allocate(1, None).unwrap()).unwrap();
        window.bytes_mut(..1).unwrap()[0] = 7;
        let child = Forked::run(|| {
            assert_eq!(peek(window.as_ptr().addr()), None);
            window.map(0, Frame::allocate(1, None).unwrap()).unwrap();
            window.bytes_mut(..1).unwrap()[0] = 9;
        });
        child.succeeds();
        assert_eq!(window.bytes(..1).unwrap(), [7]);
    });
}

#[test]
fn a_guard_page_fires_once_among_threads() {
    static FIRED: AtomicUsize = AtomicUsize::new(0);
    fn count(fault: &Fault, base: usize) -> bool {
        let ours = fault.kind == FaultKind::GuardPage && fault.access == FaultAccess::Write;
        ours && fault.address.wrapping_sub(base) < 200 * page_size()
            && FIRED.fetch_add(1, SeqCst) < usize::MAX
    }
    let region = Region::new(200 * page_size()).unwrap();
    let base = region.as_ptr().expose_provenance();
    // SAFETY: the handler only counts, and each thread writes bytes of its own.
    unsafe {
        raw::protect(base, region.len(), PageProtection::from(ReadWrite).guarded().unwrap())
            .unwrap();
        let _handler = FaultHandler::add(HandlerOrder::First, count, base).unwrap();
        std::thread::scope(|scope| {
            for thread in 0..4 {
                scope.spawn(move || {
                    (0..200).for_each(|page| {
                        ((base + page * page_size() + thread) as *mut u8).write_volatile(1)
                    })
                });
            }
        });
    }
    assert_eq!(FIRED.load(SeqCst), 200);
    assert_eq!(region.bytes(199 * page_size()..).unwrap()[..5], [1, 1, 1, 1, 0]);
}

#[test]
fn many_readers_never_see_half_a_change() {
    // That is more than the engine has seats.
    const READERS: usize = 40;
    let mut region = Region::new(BLOCK).unwrap();
    let (page, start) =
        (region.as_ptr().addr() + page_size(), std::sync::Barrier::new(READERS + 1));
    let read = || {
        start.wait();
        for _ in 0..5000 {
            let info = raw::query(page).unwrap();
            let len = if info.protection == Some(ReadOnly.into()) {
                page_size()
            } else {
                BLOCK - page_size()
            };
            assert_eq!(info.len, len);
        }
    };
    std::thread::scope(|scope| {
        (0..READERS).for_each(|_| _ = scope.spawn(read));
        start.wait();
        for _ in 0..500 {
            region.protect(page_size()..=page_size(), ReadOnly).unwrap();
            region.protect(.., ReadWrite).unwrap();
        }
    });
}
