//! Calls in states that the scenarios do not set up, checked beside each of their system calls.

use super::stepper::{Next, step};
use super::where_stepping_works;
use crate::supervisor::in_child;
use crate::{intercept, kernel::*, support::*};
use placemap::raw::{self, ViewRequest};
use placemap::{Protection::*, Region, Section};
use std::sync::atomic::Ordering::SeqCst;

#[test]
fn under_mlockall_no_store_is_lost_while_a_view_becomes_copy_on_write() {
    where_stepping_works(|| {
        // SAFETY: the call takes numbers.
        if !available("root", is_root() && unsafe { libc::mlockall(libc::MCL_FUTURE) } == 0) {
            return;
        }
        let section = Section::new(BLOCK as u64).unwrap();
        // SAFETY: it replaces nothing.
        let base = unsafe { raw::map(&section, &ViewRequest::new(ReadWrite)) }.unwrap().address;
        let mut stores = 0;
        // SAFETY: nothing borrows the view.
        let switch = || unsafe { raw::protect(base, BLOCK, WriteCopy.into()) };
        let switched = step(switch, |stop| {
            if stop.is_by_system_call {
                // SAFETY: the view is writable throughout, and longer than there are stops.
                unsafe { ((base + stores) as *mut u8).write_volatile(1) };
                stores += 1;
            }
            Next::Step
        });
        assert!(switched.is_ok() && stores > 0);
        assert_eq!(Vec::from_iter((0..stores).filter(|&at| peek(base + at) != Some(1))), []);
        assert_eq!(raw::query(base + page_size()).unwrap().protection, Some(WriteCopy.into()));
    });
}

#[test]
fn a_child_unmaps_a_dropped_view_that_its_parent_was_still_unmapping() {
    where_stepping_works(|| {
        if !intercept::start() {
            return;
        }
        let section = Section::new(BLOCK as u64).unwrap();
        let view = section.view().protection(WriteCopy).map().unwrap();
        let address = view.as_ptr().addr();
        let mut other = Region::new(BLOCK).unwrap();
        intercept::LATER.store(intercept::ALL, SeqCst);
        intercept::failing(0, || drop(view));
        assert!(is_mapped(address));
        let mut faults = Vec::new();
        let caught_up = step(
            || other.protect(.., ReadOnly),
            |stop| {
                // The child is of another thread, so that the stopped call does not come along.
                let fork = || {
                    in_child(|| if is_mapped(address) { Err("it stays".into()) } else { Ok(()) })
                };
                if stop.is_by_system_call {
                    faults.extend(std::thread::scope(|it| it.spawn(fork).join()).unwrap().err());
                }
                Next::Step
            },
        );
        assert_eq!((caught_up, faults, is_mapped(address)), (Ok(()), Vec::new(), false));
    });
}
