//! The address space that the ledger takes for its records.

use super::views::commit_in_child;
use super::*;

#[test]
fn a_refused_allocation_keeps_nothing() {
    isolated(|| {
        at_each(&[Limit::Data, Limit::AddressSpace], &[()], |mut ballast, ()| {
            drop(Region::new(BLOCK).unwrap());
            let room = map(64 << 20, PROT_READ | libc::PROT_WRITE, MAP_PRIVATE).unwrap();
            ballast.fill();
            // SAFETY: the mapping is the test's.
            check(unsafe { libc::munmap(room as *mut _, 64 << 20) });
            let before = (status("VmData:"), status("VmSize:"));
            assert!(Region::new(1 << 30).is_err());
            assert_eq!((status("VmData:"), status("VmSize:")), before);
        });
    });
}

/// Leaves ever more room beside `len` bytes, until `allocate` is granted. A refusal keeps nothing.
fn barely<T>(len: usize, mut allocate: impl FnMut() -> Result<T>) -> T {
    let (used, mut slack) = (status("VmSize:"), BLOCK);
    loop {
        assert!(slack < len / 50, "the records take too much");
        set_limit(Resource::As, used + len + slack);
        let granted = allocate();
        set_limit(Resource::As, hard_limit(Resource::As));
        match granted {
            Ok(value) => break value,
            Err(error) => assert_eq!((error.win32_code(), status("VmSize:")), (8, used)),
        }
        slack *= 2;
    }
}

#[test]
fn an_allocation_that_barely_fits_can_be_decommitted_in_parts() {
    isolated(|| {
        drop(Region::new(BLOCK).unwrap());
        let (len, stride) = (2000 * Scatter::Wide.stride(), Scatter::Wide.stride());
        let region = barely(len, || Region::new(len));
        avoid_huge_pages(region.as_ptr().addr(), len);
        let pages = Pages { base: region.as_ptr().addr(), len, stride };
        decommit_each(Ballast::new(Limit::AddressSpace), &pages);
    });
}

#[test]
fn a_view_that_barely_fits_takes_stores_to_pages_that_another_process_has_committed() {
    isolated(|| {
        let (len, stride) = (5000 * Scatter::Wide.stride(), Scatter::Wide.stride());
        let mut region = Region::new(1 << 20).unwrap();
        let section = Section::options().kind(SectionKind::Reserved).create(len as u64).unwrap();
        drop(section.view().range(..1).map().unwrap());
        let view = barely(len, || section.view().map());
        let pages = Pages { base: view.as_ptr().addr(), len, stride };
        commit_in_child(&pages);
        let mut ballast = Ballast::new(Limit::AddressSpace);
        ballast.fill();
        pages.iter().step_by(2).for_each(|page| store(page, 7));
        assert!(pages.iter().all(|page| state(page) == State::Committed));
        region.decommit(9 * page_size()..10 * page_size()).unwrap();
        ballast.lift();
        assert!(pages.iter().step_by(2).all(|page| peek(page) == Some(7)));
    });
}

#[test]
fn what_was_released_can_be_allocated_again_at_the_limit_on_address_space() {
    isolated(|| {
        // Its records just fit their room.
        const LEN: usize = 3700 << 20;
        let mut region = Region::reserve(LEN).unwrap();
        set_limit(Resource::As, status("VmSize:") + (1 << 20));
        for at in (0..LEN).step_by(1 << 20).take(3000) {
            region.commit(at..=at, ReadWrite).unwrap();
        }
        drop(Region::new(BLOCK).unwrap());
        drop(region);
        drop(Region::reserve(LEN).unwrap());
    });
}

#[test]
fn a_placeholder_that_was_released_can_be_made_again_beside_a_large_reservation() {
    isolated(|| {
        let placeholder = placemap::Placeholder::reserve(16 << 20).unwrap();
        let _large = Region::reserve(8 << 30).unwrap();
        set_limit(Resource::As, status("VmSize:") + (1 << 20));
        drop(placeholder);
        drop(placemap::Placeholder::reserve(16 << 20).unwrap());
    });
}

#[test]
fn allocations_that_lie_far_apart_leave_the_room_of_a_later_one() {
    isolated(|| {
        let free: usize = 1 << 38;
        let apart =
            |number: usize| Region::options().at(free + (number << 21)).commit(1, ReadWrite);
        let _small = Vec::from_iter((0..5000).map(|number| apart(number).unwrap()));
        let region = Region::new(200 << 20).unwrap();
        let base = region.as_ptr().addr();
        avoid_huge_pages(base, region.len());
        let pages = Pages { base: base + page_size(), len: region.len() - BLOCK, stride: BLOCK };
        decommit_each(Ballast::new(Limit::AddressSpace), &pages);
    });
}

#[test]
fn the_room_for_an_allocation_is_not_in_its_way() {
    isolated(|| {
        let local = 0;
        // The room lies just below three quarters of the address space.
        let top = (&raw const local).addr().next_power_of_two();
        let address = top / 16 * 11;
        let free = raw::query(address).is_ok_and(|it| it.state == State::Free && it.len > top / 8);
        if available("huge-address-space", free && top == 1 << 47) {
            drop(Region::options().at(address).reserve(top / 8).unwrap());
        }
    });
}

#[test]
fn the_room_that_is_set_aside_takes_neither_a_free_hole_nor_the_quota_for_locks() {
    isolated(|| {
        const HALF: usize = 1 << 30;
        drop(Region::reserve(BLOCK).unwrap());
        let hole = map(2 * HALF + BLOCK, PROT_NONE, MAP_PRIVATE | MAP_NORESERVE).unwrap();
        // SAFETY: the mapping is the test's, and locking changes no contents.
        unsafe {
            check(libc::munmap(hole as *mut _, 2 * HALF + BLOCK));
            check(libc::mlockall(libc::MCL_FUTURE));
        }
        let locked = status("VmLck:");
        let halves = [0, HALF].map(|offset| {
            let address = hole.next_multiple_of(BLOCK) + offset;
            Region::options().at(address).reserve(HALF).unwrap()
        });
        drop(halves);
        assert!(status("VmLck:") < locked + (512 << 10));
    });
}
