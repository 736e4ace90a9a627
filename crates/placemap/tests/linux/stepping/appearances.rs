//! Calls during which the kernel's mappings look as if the call had happened, though it has not.

use super::stepper::{Next, step};
use super::where_stepping_works;
use crate::{kernel::*, support::*};
use placemap::raw::{self, AllocationKind, AllocationRequest, ViewRequest};
use placemap::{Info, Kind, Protection::*, Section, State};
use rustix::process::Resource;

/// Makes the call, and gives each different answer that a query of `page` gets meanwhile.
fn answers_during(page: usize, call: impl FnOnce()) -> Vec<Info> {
    let mut answers = Vec::with_capacity(16);
    step(call, |_| {
        let answer = raw::query(page).unwrap();
        if answers.last() != Some(&answer) && answers.len() < answers.capacity() {
            answers.push(answer);
        }
        Next::Step
    });
    answers
}

#[test]
fn a_reservation_that_fails_on_foreign_memory_is_never_seen() {
    where_stepping_works(|| {
        let cases = [
            (AllocationKind::Committed, ReadWrite, libc::PROT_READ | libc::PROT_WRITE),
            (AllocationKind::Placeholder, NoAccess, libc::PROT_NONE),
        ];
        for (kind, protection, prot) in cases {
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
            // SAFETY: the kernel chooses free space.
            let foreign =
                unsafe { libc::mmap(std::ptr::null_mut(), 4 * BLOCK, prot, flags, -1, 0) };
            let at = (foreign.addr() + 1).next_multiple_of(BLOCK);
            let mut exact = AllocationRequest::new(kind, BLOCK, protection);
            let mut bounded = exact;
            exact.placement.address = at;
            (bounded.placement.lowest, bounded.placement.highest) = (at, at + BLOCK - 1);
            for request in [exact, bounded] {
                // SAFETY: it replaces nothing.
                let reserve = || assert!(unsafe { raw::allocate(&request) }.is_err());
                reserve();
                assert!(answers_during(at, reserve).iter().all(|info| info.allocation_base != at));
            }
        }
    });
}

#[test]
fn a_window_with_a_frame_is_a_window_until_it_is_released() {
    where_stepping_works(|| {
        let mut frame = [0];
        raw::allocate_frames(&mut frame, None).unwrap();
        let request = AllocationRequest::new(AllocationKind::Window, BLOCK, ReadWrite);
        // SAFETY: the window and the frame are the test's, and nothing borrows them.
        let answers = unsafe {
            let window = raw::allocate(&request).unwrap().address;
            raw::map_frames([(window, frame[0])]).unwrap();
            answers_during(window, || raw::release(window).unwrap())
        };
        assert_eq!(
            Vec::from_iter(answers.iter().map(|info| info.kind)),
            [Some(Kind::Private), None]
        );
    });
}

#[test]
fn a_page_of_a_reserved_view_is_committed_only_once_its_file_has_grown() {
    where_stepping_works(|| {
        let file = file_with(&pattern(page_size()));
        let section = Section::from_file(&file, ReadWrite).unwrap();
        let mut request = ViewRequest::new(ReadWrite);
        (request.len, request.reserve) = (4 * BLOCK, true);
        // SAFETY: it replaces nothing.
        let view = unsafe { raw::map(&section, &request) }.unwrap().address;
        // SAFETY: the page only gains access.
        let commit = |page| unsafe { raw::commit(page, page_size(), ReadWrite.into()) };
        step(
            || commit(view + BLOCK).unwrap(),
            |_| {
                if raw::query(view + BLOCK).unwrap().state == State::Committed {
                    assert!(rustix::fs::fstat(&file).unwrap().st_size as usize > BLOCK);
                }
                Next::Step
            },
        );

        set_limit(Resource::Fsize, 2 * BLOCK);
        let beyond = view + 3 * BLOCK;
        let answers = answers_during(beyond, || assert!(commit(beyond).is_err()));
        assert_eq!(Vec::from_iter(answers.iter().map(|info| info.state)), [State::Reserved]);
    });
}
