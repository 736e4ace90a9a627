//! Committed pages that cannot be written now keep their room under `RLIMIT_DATA`.

use super::*;
use placemap::Placeholder;

#[test]
fn a_commit_is_usable_at_the_limit_on_data_whatever_its_protection() {
    const LEN: usize = 8 << 20;
    let guard = raw::PageProtection::from(ReadWrite).guarded().unwrap();
    let test = |mut ballast: Ballast, (protection, way): (raw::PageProtection, usize)| {
        let (kind, first) = [
            (AllocationKind::Committed, protection),
            (AllocationKind::Reserved, ReadWrite.into()),
            (AllocationKind::Committed, ReadWrite.into()),
        ][way];
        // SAFETY: it replaces nothing, and nothing borrows the pages.
        unsafe {
            let base = raw::allocate(&AllocationRequest::new(kind, LEN, first)).unwrap().address;
            if way == 2 {
                ballast.fill();
            }
            raw::commit(base, LEN, protection).unwrap();
            for page in (base..base + LEN).step_by(page_size()) {
                ballast.fill();
                if protection.is_guard() {
                    assert!(!poke(page, 1));
                } else {
                    raw::protect(page, page_size(), ReadWrite.into()).unwrap();
                }
                store(page, 1);
            }
            ballast.fill();
            let refused = AllocationRequest::new(AllocationKind::Committed, LEN, protection);
            assert_eq!(code(raw::allocate(&refused)), 1455);
        }
    };
    let protections = [guard, NoAccess.into(), ReadOnly.into()];
    let cases = Vec::from_iter(protections.iter().flat_map(|&it| [0, 1, 2].map(|way| (it, way))));
    isolated(|| at_each(&[Limit::Data], &cases, test));
}

#[test]
fn a_commit_is_usable_under_a_limit_on_data_that_comes_later() {
    let test = |protection| {
        let mut region = Region::options().commit(64 << 20, protection).unwrap();
        set_limit(Resource::Data, status("VmData:"));
        region.protect(.., ReadWrite).map_err(|error| error.to_string())
    };
    isolated(|| assert_eq!([NoAccess, ReadOnly].map(|it| in_child(|| test(it))), [Ok(()), Ok(())]));
}

#[test]
fn the_room_for_pages_that_cannot_be_written_takes_no_ram_under_mlockall() {
    let test = |has_descriptors: bool| {
        if !has_descriptors {
            forbid(libc::SYS_memfd_create);
        }
        let _closed =
            [NoAccess, ReadOnly].map(|it| Region::options().commit(256 << 20, it).unwrap());
        // SAFETY: locking changes no contents.
        if available("root", is_root() && unsafe { libc::mlockall(libc::MCL_CURRENT) } == 0) {
            assert!(status("VmRSS:") < 128 << 20);
        }
    };
    isolated(|| [true, false].into_iter().for_each(|it| Forked::run(|| test(it)).succeeds()));
}

#[test]
fn a_limit_on_data_that_cannot_be_reached_costs_no_address_space() {
    isolated(|| {
        let limit = status("VmSize:") + (100 << 20);
        [Resource::As, Resource::Data].into_iter().for_each(|it| set_limit(it, limit));
        drop(Region::options().commit(64 << 20, NoAccess).unwrap());
    });
}

#[test]
fn closed_pages_change_in_every_way_at_the_limit_on_data() {
    let test = |mut ballast: Ballast, ()| {
        let mut region = Region::options().fast_decommit().commit(2 * BLOCK, ReadWrite).unwrap();
        let base = region.as_ptr().addr();
        store(base, 7);
        region.decommit(BLOCK..).unwrap();
        let has_markers = modes(base + BLOCK..base + BLOCK + page_size()) == ["rw-p"];
        // SAFETY: nothing borrows the pages.
        unsafe { raw::offer(base, BLOCK) }.unwrap();
        ballast.fill();
        // SAFETY: as above.
        assert!(matches!(code(unsafe { raw::undo_reset(base, BLOCK) }), 0 | 170));
        assert!(!has_markers || region.commit(BLOCK.., ReadOnly).is_ok());
        ballast.fill();
        region.protect(..BLOCK, ReadWrite).unwrap();
    };
    isolated(|| at_each(&[Limit::Data], &[()], test));
}

/// Another thread closes and opens a page all the time, while `test` runs at the limit on data.
fn beside_a_toggler(test: impl Fn(&mut Region)) {
    let with_ballast = |mut ballast: Ballast, ()| {
        let (mut own, mut other) = (Region::new(BLOCK).unwrap(), Region::new(BLOCK).unwrap());
        own.protect(.., ReadOnly).unwrap();
        let (start, is_done) = (Barrier::new(2), AtomicUsize::new(0));
        std::thread::scope(|scope| {
            let toggler = scope.spawn(|| {
                start.wait();
                start.wait();
                let mut toggle = || other.protect(.., NoAccess).and(other.protect(.., ReadWrite));
                std::iter::from_fn(|| (is_done.load(SeqCst) == 0).then(&mut toggle))
                    .all(|it| it.is_ok())
            });
            start.wait();
            ballast.fill();
            start.wait();
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| test(&mut own)));
            is_done.store(1, SeqCst);
            ballast.lift();
            assert!(toggler.join().unwrap() && outcome.is_ok());
        });
    };
    isolated(|| at_each(&[Limit::Data], &[()], with_ballast));
}

#[test]
fn threads_that_close_and_open_pages_do_not_take_each_others_room() {
    beside_a_toggler(|own| {
        let mut toggle = || own.protect(.., ReadWrite).and(own.protect(.., ReadOnly));
        assert!((0..rounds(30_000)).all(|_| toggle().is_ok()));
    });
}

#[test]
fn a_child_that_is_forked_while_the_room_changes_can_open_its_pages() {
    beside_a_toggler(|own| {
        for _ in 0..rounds(1000) {
            Forked::run(|| own.protect(.., ReadWrite).map(drop).unwrap()).succeeds();
        }
    });
}

#[test]
fn a_later_limit_below_the_closed_pages_leaves_the_rest_of_its_room() {
    isolated(|| {
        let used = status("VmData:");
        let mut region = Region::options().commit(600 << 20, NoAccess).unwrap();
        assert!(
            mappings()
                .iter()
                .all(|(range, mode)| range.len() < 128 << 20 || !mode.starts_with('r'))
        );
        set_limit(Resource::Data, used + (256 << 20));
        assert!(map(64 << 20, PROT_READ | libc::PROT_WRITE, MAP_PRIVATE).is_some());
        region.protect(..160 << 20, ReadWrite).unwrap();
    });
}

#[test]
fn pages_that_cannot_be_written_take_their_address_space_only_once() {
    isolated(|| {
        set_limit(Resource::As, status("VmSize:") + (200 << 20));
        let _closed = Region::options().commit(64 << 20, NoAccess).unwrap();
        assert!(map(120 << 20, PROT_NONE, MAP_PRIVATE).is_some());
    });
}

#[test]
fn a_commit_needs_room_only_for_the_pages_that_are_new() {
    const LEN: usize = 8 << 20;
    let test = |mut ballast: Ballast, protection| {
        let mut region = Region::reserve(LEN + 2 * BLOCK).unwrap();
        region.commit(..LEN, ReadWrite).unwrap();
        let room = Region::new(BLOCK).unwrap();
        ballast.fill();
        drop(room);
        assert_eq!(code(region.commit(.., protection)), 1455);
        region.commit(..LEN + BLOCK, protection).unwrap();
        ballast.fill();
        region.protect(..LEN + BLOCK, ReadWrite).unwrap();
    };
    isolated(|| at_each(&[Limit::Data], &[ReadOnly, NoAccess], test));
}

#[test]
fn the_room_is_given_back_once_the_limit_is_lifted() {
    let test = |ballast: Ballast, ()| {
        let before = status("VmData:");
        let _closed = Region::options().commit(1 << 30, ReadOnly).unwrap();
        assert!(status("VmData:") >= before + (1 << 30));
        ballast.lift();
        let _next = Region::new(1).unwrap();
        assert!(status("VmData:") < before + (256 << 20));
    };
    isolated(|| at_each(&[Limit::Data], &[()], test));
}

/// Each gets a stack for signals, which must need none of the room.
#[test]
fn threads_set_their_first_guard_pages_at_the_limit_on_data() {
    const THREADS: usize = 3;
    let test = |mut ballast: Ballast, ()| {
        let (guard, meeting) =
            (raw::PageProtection::from(ReadWrite).guarded(), Barrier::new(THREADS + 1));
        let set_guard = || {
            let region = Region::new(BLOCK).unwrap();
            // SAFETY: no handler is running on the stack that Rust has given the thread.
            unsafe {
                let off = libc::stack_t { ss_flags: libc::SS_DISABLE, ..std::mem::zeroed() };
                check(libc::sigaltstack(&off, std::ptr::null_mut()));
            }
            meeting.wait();
            meeting.wait();
            // SAFETY: nothing borrows the page.
            let set = unsafe { raw::protect(region.as_ptr().addr(), 1, guard.unwrap()) };
            meeting.wait();
            code(set)
        };
        std::thread::scope(|scope| {
            let threads = [(); THREADS].map(|()| scope.spawn(set_guard));
            meeting.wait();
            ballast.fill();
            meeting.wait();
            meeting.wait();
            ballast.lift();
            assert_eq!(threads.map(|it| it.join().unwrap()), [0; THREADS]);
        });
    };
    isolated(|| at_each(&[Limit::Data], &[()], test));
}

/// The kernel lets an `mprotect` pass the limit on data if it is longer than the free address space.
#[test]
fn no_commit_passes_the_limit_on_data_under_one_on_address_space() {
    isolated(|| {
        const LEN: usize = 256 << 20;
        let section = Section::new(LEN as u64).unwrap();
        let (mut region, place) =
            (Region::reserve(LEN).unwrap(), Placeholder::reserve(LEN).unwrap());
        set_limit(Resource::As, status("VmSize:") + LEN / 2);
        set_limit(Resource::Data, status("VmData:") + LEN / 4);
        assert_eq!(code(region.commit(.., ReadWrite)), 1455);
        assert_eq!(code(section.view().protection(WriteCopy).replace(place)), 1455);
        region.commit(..LEN / 8, ReadWrite).unwrap();
    });
}

#[test]
fn the_room_gives_way_to_a_limit_on_address_space_that_comes_later() {
    let test = |needs_addresses: fn(&Region)| {
        let code = Region::options().commit(64 << 20, ReadOnly).unwrap();
        set_limit(Resource::As, status("VmSize:") - (32 << 20));
        needs_addresses(&code);
    };
    let calls: [fn(&Region); 2] = [
        |_| drop(Region::new(1 << 20).unwrap()),
        |code| assert_eq!(peek(code.as_ptr().addr()), Some(0)),
    ];
    isolated(|| calls.into_iter().for_each(|it| Forked::run(|| test(it)).succeeds()));
}

#[test]
fn closing_pages_takes_no_address_space_where_there_is_too_little_for_them() {
    isolated(|| {
        const LEN: usize = 256 << 20;
        set_limit(Resource::As, status("VmSize:") + LEN * 3 / 2);
        set_limit(Resource::Data, status("VmData:") + LEN * 5 / 4);
        let mut region = Region::new(LEN).unwrap();
        region.protect(.., ReadOnly).unwrap();
        drop(Region::new(LEN / 8).unwrap());
        assert!(map(LEN / 4, PROT_NONE, MAP_PRIVATE).is_some());
        assert_eq!(code(Region::new(LEN / 2)), 1455);
        region.commit(.., ReadWrite).unwrap();
    });
}

#[test]
fn pages_that_lack_the_addresses_for_their_room_cost_others_none_of_theirs() {
    isolated(|| {
        const LEN: usize = 256 << 20;
        set_limit(Resource::As, status("VmSize:") + LEN * 3 / 2);
        set_limit(Resource::Data, status("VmData:") + LEN * 5 / 4);
        let _held = Region::options().commit(4 << 20, NoAccess).unwrap();
        let (mut large, mut small) =
            (Region::reserve(LEN + BLOCK).unwrap(), Region::new(1 << 20).unwrap());
        large.commit(..LEN, ReadWrite).and_then(|()| large.protect(..LEN, ReadOnly)).unwrap();
        let before = status("VmData:");
        for _ in 0..8 {
            small.protect(.., ReadOnly).and_then(|()| small.protect(.., ReadWrite)).unwrap();
        }
        assert!(status("VmData:") >= before);
        large.commit(.., ReadWrite).unwrap();
    });
}

#[test]
fn large_pages_count_once_against_the_limit_on_data() {
    let len = placemap::large_page_size().unwrap_or(2 << 20);
    let allocate = move |protection| {
        let mut request = AllocationRequest::new(AllocationKind::Committed, len, protection);
        request.large_pages = placemap::LargePages::Require;
        // SAFETY: it replaces nothing, and nothing uses the pages.
        unsafe { raw::allocate(&request).and_then(|made| raw::release(made.address)) }
    };
    isolated(|| {
        if available("large-page-now", allocate(ReadWrite).is_ok()) {
            set_limit(Resource::As, status("VmSize:") + (8 << 30));
            set_limit(Resource::Data, status("VmData:") + len * 3 / 2);
            // The machine may have no large page just then.
            assert!([ReadWrite, ReadOnly].iter().all(|&it| matches!(code(allocate(it)), 0 | 1450)));
        }
    });
}

/// Linux counts no data without addresses. So foreign code can have that room, but only for a time.
#[test]
fn pages_that_lack_the_addresses_for_their_room_keep_their_data_until_it_is_back() {
    isolated(|| {
        const LEN: usize = 64 << 20;
        let mut region = Region::new(LEN).unwrap();
        let foreign = map(LEN, PROT_NONE, MAP_PRIVATE).unwrap();
        // SAFETY: the mapping holds nothing.
        let set_foreign = |prot| check(unsafe { libc::mprotect(foreign as *mut _, LEN / 2, prot) });
        let base = region.as_ptr().addr();
        store(base, 7);
        set_limit(Resource::As, status("VmSize:") + LEN * 3 / 4);
        set_limit(Resource::Data, status("VmData:") + (1 << 20));
        region.protect(.., ReadOnly).unwrap();
        set_foreign(PROT_READ | libc::PROT_WRITE);
        assert_eq!(code(region.protect(..LEN * 5 / 8, ReadWrite)), 1455);
        assert!(peek(base) == Some(7) && !poke(base, 8));
        set_foreign(PROT_NONE);
        region.protect(.., ReadWrite).unwrap();
        store(base, 8);
    });
}
