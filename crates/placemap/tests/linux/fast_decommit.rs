//! Decommits that keep the mapping.

use crate::{kernel::*, support::*};
use placemap::{Protection::*, Region, State};

fn has_markers() -> bool {
    placemap::mechanisms().scattered_commits.is_some()
}

/// Decommits every other block of a filled region, and looks at what comes of that.
fn punch_and_refill(mut region: Region, block: usize, has_markers: bool) {
    let (base, len) = (region.as_ptr().addr(), region.len());
    avoid_huge_pages(base, len);
    let holes = || (block..len).step_by(2 * block);
    for _ in 0..2 {
        region.bytes_mut(..).unwrap().fill(1);
        let full = resident();
        holes().for_each(|at| region.decommit(at..at + block).unwrap());
        assert!(resident() < full - len * 3 / 8);
        assert_eq!(modes(base..base + len).iter().all(|mode| mode == "rw-p"), has_markers);
        let look = || {
            for at in holes() {
                let info = placemap::raw::query(base + at).unwrap();
                assert_eq!((info.state, info.len), (State::Reserved, block));
                assert_eq!(
                    [at - 1, at, at + block - 1].map(|at| peek(base + at)),
                    [Some(1), None, None]
                );
            }
        };
        look();
        Forked::run(look).succeeds();
        region.commit(.., ReadWrite).unwrap();
        assert!(
            holes().all(|at| region.bytes(at..at + block).unwrap().iter().all(|&byte| byte == 0))
        );
    }
}

#[test]
fn small_blocks_are_decommitted_without_a_new_mapping() {
    isolated(|| {
        available("guard-markers", has_markers());
        for block in [page_size(), BLOCK] {
            let region = Region::options().fast_decommit().commit(16 << 20, ReadWrite).unwrap();
            punch_and_refill(region, block, has_markers());
        }
        punch_and_refill(Region::new(16 << 20).unwrap(), BLOCK, false);
    });
}

#[test]
fn a_variable_chooses_it_for_the_whole_process() {
    isolated(|| {
        // SAFETY: no other thread of this process runs.
        unsafe { std::env::set_var("PLACEMAP_FAST_DECOMMIT", "1") };
        punch_and_refill(Region::new(16 << 20).unwrap(), BLOCK, has_markers());
    });
}

#[test]
fn it_falls_back_where_the_kernel_refuses_a_marker() {
    isolated(|| {
        let region = Region::options().fast_decommit().commit(16 << 20, ReadWrite).unwrap();
        // SAFETY: locking changes no contents. No marker can be put in a locked mapping.
        let is_locked = unsafe { libc::mlock(region.as_ptr().cast(), region.len()) } == 0;
        if available("root", is_locked) {
            punch_and_refill(region, BLOCK, false);
        }
    });
}

#[test]
fn a_cycle_takes_two_system_calls() {
    isolated(|| {
        let mut region = Region::options().fast_decommit().commit(4 * BLOCK, ReadWrite).unwrap();
        if available("guard-markers", has_markers()) && crate::intercept::start() {
            crate::intercept::exactly(1, || region.decommit(BLOCK..2 * BLOCK)).unwrap();
            crate::intercept::exactly(1, || region.commit(BLOCK..2 * BLOCK, ReadWrite)).unwrap();
        }
    });
}
