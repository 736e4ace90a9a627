use crate::support::*;
use placemap::raw::{
    self, Fault, FaultAccess, FaultHandler, FaultKind, HandlerOrder, PageProtection,
};
use placemap::{ErrorKind, Protection::*, Region};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

#[test]
fn a_handler_learns_of_each_fault_and_can_commit() {
    static WRITES: AtomicUsize = AtomicUsize::new(0);
    fn commit(fault: &Fault, base: usize) -> bool {
        let ours =
            fault.kind == FaultKind::AccessViolation && fault.address.wrapping_sub(base) < BLOCK;
        WRITES.fetch_add(usize::from(ours && fault.access == FaultAccess::Write), SeqCst);
        // SAFETY: the page only gains access.
        ours && unsafe { raw::commit(fault.address, 1, ReadWrite.into()) }.is_ok()
    }
    let region = Region::reserve(BLOCK).unwrap();
    let base = region.as_ptr();
    // SAFETY: the handler calls only the engine, and makes each access valid.
    unsafe {
        let _handler = FaultHandler::add(HandlerOrder::Last, commit, base.addr()).unwrap();
        base.add(page_size()).write_volatile(base.read_volatile() + 7);
        base.add(page_size() + 1).write_volatile(8);
    }
    assert_eq!(
        (WRITES.load(SeqCst), region.bytes(page_size()..page_size() + 2).unwrap()),
        (1, &[7, 8][..])
    );
}

#[test]
fn a_handler_has_a_roomy_stack_and_may_fault_itself() {
    fn commit(fault: &Fault, base: usize) -> bool {
        let ours = fault.address.wrapping_sub(base) < BLOCK;
        std::hint::black_box(&mut [0_u8; 100 << 10]);
        // SAFETY: the page only gains access.
        ours && peek(base).is_none() && unsafe { raw::commit(base, 1, ReadWrite.into()) }.is_ok()
    }
    let region = Region::reserve(BLOCK).unwrap();
    // SAFETY: the handler calls only the engine, and makes the access valid.
    unsafe {
        let base = region.as_ptr();
        let _handler = FaultHandler::add(HandlerOrder::Last, commit, base.addr()).unwrap();
        base.write_volatile(7);
    }
    assert_eq!(region.bytes(..1).unwrap(), [7]);
}

#[test]
fn a_safe_copy_reports_a_guard() {
    // Wine takes a guard page that follows a stack for the stack's own, so this is the second.
    let region = Region::new(2 * page_size()).unwrap();
    let base = region.as_ptr().addr() + page_size();
    // SAFETY: nothing borrows the page.
    unsafe {
        raw::protect(base, 1, PageProtection::from(ReadOnly).guarded().unwrap()).unwrap();
        assert_eq!(kind(raw::read(base, &mut [0])), ErrorKind::GuardPage);
    }
    assert_eq!(peek(base), Some(0));
}

#[test]
fn wild_addresses_are_errors() {
    assert_eq!([0, 1 << 47, 1 << 63, usize::MAX].map(peek), [None; 4]);
}
