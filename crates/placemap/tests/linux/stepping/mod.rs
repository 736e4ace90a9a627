//! Each call that changes pages, stopped at every instruction.
//!
//! At a stop, queries show the whole arena as it is either before or after the call, never go back,
//! and agree with the kernel. Then one more thing happens in a copy of the process: a call from the
//! handler or from another thread, a `fork`, or a foreign `mmap`. `actions` says what may come of it.
//!
//! The stops and actions are a seeded sample. At full length every stop gets the queries, and those
//! beside a system call get most actions. `PLACEMAP_TEST_EVERY_PAIR=1` gives every stop every
//! action, and `PLACEMAP_TEST_SCENARIO` keeps only the scenarios whose names hold its text.

mod actions;
mod appearances;
mod arena;
mod checks;
mod corners;
mod effort;
mod model;
mod run;
mod scenarios;
pub mod stepper;
pub mod stopped;

use crate::{kernel::*, support::*};
use checks::Watch;
use placemap::{Protection::ReadWrite, Region};
use run::Setting;
use scenarios::Scenario;
use std::sync::atomic::AtomicUsize;

const USUAL: Setting = Setting { pairs: 500, watch_in_child: Watch::Exact };

/// A word that children of `fork` share.
pub fn shared_word() -> &'static AtomicUsize {
    let (prot, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    // SAFETY: the page is new, holds zeros, and is never unmapped.
    unsafe {
        let page = libc::mmap(std::ptr::null_mut(), page_size(), prot, flags, -1, 0);
        assert_ne!(page, libc::MAP_FAILED);
        &*page.cast()
    }
}

fn step_through(mut scenarios: Vec<Scenario>, setting: Setting) {
    if let Ok(text) = std::env::var("PLACEMAP_TEST_SCENARIO") {
        scenarios.retain(|scenario| scenario.name.contains(&text));
    }
    let reached = shared_word();
    let faults =
        Vec::from_iter(scenarios.iter().flat_map(|one| run::faults(one, setting, reached)));
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
}

fn where_stepping_works(test: impl FnOnce()) {
    isolated(|| {
        if stepper::is_available() {
            test();
        }
    });
}

#[test]
fn reserve_and_release_are_right_at_every_instruction() {
    where_stepping_works(|| step_through(scenarios::allocations(), USUAL));
}

#[test]
fn reserve_and_release_are_right_where_the_kernel_lists_mappings_only_as_text() {
    where_stepping_works(|| {
        forbid(libc::SYS_ioctl);
        assert_eq!(placemap::mechanisms().query, Some("/proc/self/maps"));
        step_through(scenarios::allocations(), Setting { pairs: USUAL.pairs / 10, ..USUAL });
    });
}

#[test]
fn a_partial_release_is_right_at_every_instruction() {
    where_stepping_works(|| step_through(scenarios::partial_releases(), USUAL));
}

#[test]
fn commit_and_decommit_are_right_at_every_instruction() {
    where_stepping_works(|| step_through(scenarios::commits(), USUAL));
}

#[test]
fn a_fast_decommit_is_right_at_every_instruction() {
    where_stepping_works(|| {
        // SAFETY: no other thread of this process runs.
        unsafe { std::env::set_var("PLACEMAP_FAST_DECOMMIT", "1") };
        available("guard-markers", placemap::mechanisms().scattered_commits.is_some());
        step_through(scenarios::fast(), Setting { pairs: USUAL.pairs / 2, ..USUAL });
    });
}

#[test]
fn protect_is_right_at_every_instruction() {
    where_stepping_works(|| step_through(scenarios::protections(), USUAL));
}

#[test]
fn placeholders_are_right_at_every_instruction() {
    where_stepping_works(|| step_through(scenarios::placeholders(), USUAL));
}

#[test]
fn views_are_right_at_every_instruction() {
    where_stepping_works(|| step_through(scenarios::views(), USUAL));
}

#[test]
fn memory_that_the_kernel_watches_is_right_at_every_instruction() {
    where_stepping_works(|| {
        if available("userfaultfd", placemap::mechanisms().write_watch_sees_system_calls) {
            step_through(
                scenarios::watched(),
                Setting { watch_in_child: Watch::MayOverstate, ..USUAL },
            );
        }
    });
}

#[test]
fn memory_watched_by_faults_is_right_at_every_instruction() {
    where_stepping_works(|| {
        forbid(libc::SYS_userfaultfd);
        step_through(scenarios::watched(), USUAL);
    });
}

#[test]
fn guard_markers_are_right_at_every_instruction() {
    const COMMITS: usize = 40_000;
    where_stepping_works(|| {
        let limit = number_in(&read("/proc/sys/vm/max_map_count"), "");
        if !available("guard-markers", placemap::mechanisms().scattered_commits.is_some())
            || !available("default-map-count", limit < 2 * COMMITS)
        {
            return;
        }
        let mut crowd = Region::reserve(2 * COMMITS * page_size()).unwrap();
        for offset in (0..crowd.len()).step_by(2 * page_size()) {
            crowd.commit(offset..=offset, ReadWrite).unwrap();
        }
        let gap = crowd.as_ptr().addr() + crowd.len() - 3 * page_size();
        assert_eq!(modes(gap..gap + page_size()), ["rw-p"], "the last gap should be a marker");
        // So many mappings make each `fork` slow.
        step_through(scenarios::crowded(), Setting { pairs: USUAL.pairs / 10, ..USUAL });
    });
}
