//! The engine under the global allocator: it must never call back into it.
#![allow(unsafe_code, reason = "an allocator")]

use placemap::raw::{self, AllocationKind, AllocationRequest};
use placemap::{GRANULARITY, Protection, State};
use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// Gives each block pages of its own, and uses every call that an allocator may.
struct Pages;

#[global_allocator]
static PAGES: Pages = Pages;

static LIVE: AtomicUsize = AtomicUsize::new(0);

// SAFETY: each block is a new allocation of the size and alignment asked for.
unsafe impl GlobalAlloc for Pages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut request = AllocationRequest::new(
            AllocationKind::Reserved,
            layout.size() + 1,
            Protection::NoAccess,
        );
        request.placement.align = layout.align().max(GRANULARITY);
        request.placement.top_down = LIVE.fetch_add(1, SeqCst).is_multiple_of(64);
        // SAFETY: the allocation is new. A call into the allocator from here would never return.
        let made = unsafe {
            raw::allocate(&request).and_then(|block| {
                // Before Linux 6.11 a query of the stack is slow, so only some calls make one.
                let on_stack = request.placement.top_down.then_some(&raw const request as usize);
                raw::query(on_stack.unwrap_or(block.address))?;
                raw::commit(block.address, layout.size(), Protection::ReadOnly.into())?;
                raw::protect(block.address, layout.size(), Protection::ReadWrite.into())
                    .map(|_| block.address)
            })
        };
        std::ptr::with_exposed_provenance_mut(made.unwrap_or(0))
    }

    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        LIVE.fetch_sub(1, SeqCst);
        // SAFETY: the caller gives the block up.
        if unsafe { raw::decommit(block.addr(), 0).and_then(|()| raw::release(block.addr())) }
            .is_err()
        {
            std::process::abort();
        }
    }
}

#[test]
fn threads_allocate_through_the_engine() {
    let work = || (0..1500).map(|number| number.to_string()).collect::<Vec<_>>();
    for thread in [(); 4].map(|()| std::thread::spawn(work)) {
        let texts = thread.join().unwrap();
        let block = raw::query(texts[77].as_ptr().addr()).unwrap();
        assert_eq!((texts[77].as_str(), block.state), ("77", State::Committed));
        assert_eq!(block.allocation_base, texts[77].as_ptr().addr());
    }
}
