//! Single statements of the guide that no other test holds.

use placemap::raw::{self, Fault, FaultHandler, HandlerOrder};
use placemap::{Protection::*, Region, Section, page_size};

#[test]
fn a_handler_can_move_the_thread_to_other_code() {
    extern "C" fn elsewhere() -> u32 {
        7
    }
    fn redirect(fault: &Fault, base: usize) -> bool {
        if fault.address == base {
            // SAFETY: the thread has just made a call, which a function of the same type can take.
            unsafe { fault.set_instruction(elsewhere as *const () as usize) };
        }
        fault.address == base
    }
    let region = Region::reserve(page_size()).unwrap();
    // SAFETY: the call faults on its first instruction, and the handler sends it to `elsewhere`.
    unsafe {
        let base = region.as_ptr();
        let _handler = FaultHandler::add(HandlerOrder::First, redirect, base.addr()).unwrap();
        assert_eq!(std::mem::transmute::<*const (), extern "C" fn() -> u32>(base as _)(), 7);
    }
}

#[test]
fn a_prepared_thread_has_a_second_stack() {
    std::thread::spawn(|| {
        let mut stack =
            libc::stack_t { ss_sp: std::ptr::null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 };
        // SAFETY: the structure is a local, and only this thread loses its alternate stack.
        assert_eq!(unsafe { libc::sigaltstack(&stack, std::ptr::null_mut()) }, 0);
        raw::prepare_thread().unwrap();
        // SAFETY: the structure is a local.
        assert_eq!(unsafe { libc::sigaltstack(std::ptr::null(), &mut stack) }, 0);
        assert!(stack.ss_flags == 0 && stack.ss_size > 0);
    })
    .join()
    .unwrap();
}

#[test]
fn a_mutable_slice_of_a_view_is_the_sections_bytes() {
    let section = Section::new(page_size() as u64).unwrap();
    let mut view = section.view().range(100..103).protection(ReadWrite).map().unwrap();
    // SAFETY: no other view exists during the borrow.
    unsafe { view.as_mut_slice() }.copy_from_slice(b"abc");
    let mut bytes = [1; 5];
    section.view().map().unwrap().read_at(99, &mut bytes).unwrap();
    assert_eq!(&bytes, b"\0abc\0");
}

#[cfg(feature = "stable_deref_trait")]
#[test]
fn frozen_bytes_stay_where_they_are_when_their_owner_moves() {
    fn address_after_move(owner: impl stable_deref_trait::StableDeref<Target = [u8]>) -> usize {
        let moved = std::hint::black_box(Box::new(owner));
        moved.as_ptr().addr()
    }
    let region = placemap::Region::new(1).unwrap();
    let before = region.as_ptr().addr();
    assert_eq!(address_after_move(region.freeze(..).unwrap()), before);
}
