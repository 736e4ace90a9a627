//! How much work a call does, counted in instructions and system calls.

use super::stepper::{Next, step};
use super::where_stepping_works;
use crate::support::*;
use placemap::raw::{self, ViewRequest};
use placemap::{Protection::*, Region, Section};
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

fn instructions(call: impl FnOnce()) -> usize {
    let mut count = 0;
    step(call, |_| {
        count += 1;
        Next::Step
    });
    count
}

/// A region of that many runs.
fn striped(mut region: Region, runs: usize) -> Region {
    region.commit(.., ReadWrite).unwrap();
    for offset in (0..runs * page_size()).step_by(2 * page_size()) {
        region.protect(offset..=offset, ReadOnly).unwrap();
    }
    region
}

#[test]
fn asking_for_the_first_written_page_costs_the_same_before_any_number_of_runs() {
    where_stepping_works(|| {
        let [few, many] = [20, 2000].map(|runs| {
            let region = Region::options().write_watch().reserve(2048 * page_size()).unwrap();
            let region = striped(region, runs);
            let start = region.as_ptr().addr();
            assert!(poke(start + page_size(), 1));
            let ask = || raw::written(start, region.len(), false, 1, |_| {}).unwrap();
            ask();
            instructions(ask)
        });
        assert!(many < 2 * few, "{many} instructions against {few}");
    });
}

#[test]
fn changes_behind_a_region_do_not_make_a_query_start_again_and_again() {
    where_stepping_works(|| {
        let section = Section::new(BLOCK as u64).unwrap();
        // SAFETY: it replaces nothing.
        let view = unsafe { raw::map(&section, &ViewRequest::new(WriteCopy)) }.unwrap().address;
        let last = view + BLOCK - page_size();
        // SAFETY: nothing borrows the page.
        let protect = |protection: placemap::Protection| unsafe {
            raw::protect(last, page_size(), protection.into()).unwrap();
        };
        protect(NoAccess);
        let query = || assert_eq!(raw::query(view).unwrap().len, last - view);
        query();
        let mut changes = 0;
        step(query, |stop| {
            if stop.is_by_system_call && changes < 100 {
                protect([ReadOnly, NoAccess][changes % 2]);
                changes += 1;
            }
            Next::Step
        });
        assert!((1..100).contains(&changes), "{changes} changes");
    });
}

#[test]
fn a_short_call_now_and_then_does_not_starve_one_over_many_runs() {
    where_stepping_works(|| {
        const MOST_TURNS: usize = 2000;
        static TURNS: AtomicUsize = AtomicUsize::new(0);
        // The rival may come once more while the process ends.
        let region = ManuallyDrop::new(striped(Region::reserve(2048 * page_size()).unwrap(), 60));
        let start = region.as_ptr().addr();
        // SAFETY: nothing borrows the pages.
        let protect = |at, len| unsafe { raw::protect(at, len, ReadOnly.into()) }.unwrap();
        let rival = std::thread::spawn(move || {
            while TURNS.load(SeqCst) < MOST_TURNS {
                std::thread::park();
                protect(start + BLOCK * 8, page_size());
                TURNS.fetch_add(1, SeqCst);
            }
        });
        // The rival comes several times during each walk over the runs. Stepping can make a walk
        // longer than any patience, so it ends once the rival has come to wait a good while.
        let mut last_turn = (0, Instant::now());
        step(
            || protect(start, region.len()),
            |stop| {
                if stop.number % 300 == 299 {
                    rival.thread().unpark();
                }
                if last_turn.0 != TURNS.load(SeqCst) {
                    last_turn = (TURNS.load(SeqCst), Instant::now());
                }
                let is_patient = last_turn.1.elapsed() > Duration::from_millis(50);
                if stop.is_by_system_call || is_patient { Next::Run } else { Next::Step }
            },
        );
        assert!(
            TURNS.load(SeqCst) < MOST_TURNS,
            "the call was overtaken for as long as the rival came"
        );
    });
}
