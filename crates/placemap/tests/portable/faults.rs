use crate::support::*;
use placemap::raw::{
    self, Fault, FaultAccess, FaultHandler, FaultKind, HandlerOrder, PageProtection,
};
use placemap::{ErrorKind, Protection::*, Region};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

#[test]
fn a_guard_page_fires_once_among_threads() {
    static FIRED: AtomicUsize = AtomicUsize::new(0);
    fn count(fault: &Fault, base: usize) -> bool {
        let ours = fault.kind == FaultKind::GuardPage && fault.access == FaultAccess::Write;
        ours && fault.address.wrapping_sub(base) < 200 * PAGE
            && FIRED.fetch_add(1, SeqCst) < usize::MAX
    }
    let region = Region::new(200 * PAGE).unwrap();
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
                        ((base + page * PAGE + thread) as *mut u8).write_volatile(1)
                    })
                });
            }
        });
    }
    assert_eq!(FIRED.load(SeqCst), 200);
    assert_eq!(region.bytes(199 * PAGE..).unwrap()[..5], [1, 1, 1, 1, 0]);
}

#[test]
fn a_safe_copy_reports_a_guard() {
    let region = Region::new(1).unwrap();
    let base = region.as_ptr().addr();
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
