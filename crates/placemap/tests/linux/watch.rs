//! The two mechanisms of write watch.

use crate::{kernel::*, support::*};
use placemap::{Protection::*, Region};
use std::os::unix::fs::FileExt;

fn written_pages(region: &Region) -> Vec<usize> {
    region
        .take_written(..)
        .unwrap()
        .flat_map(|range| range.start / page_size()..range.end / page_size())
        .collect()
}

fn watched() -> Region {
    Region::options().write_watch().commit(16 * page_size(), ReadWrite).unwrap()
}

#[test]
fn the_kernel_sees_a_read_into_the_range_with_no_signal() {
    if !available("userfaultfd", placemap::mechanisms().write_watch_sees_system_calls) {
        return;
    }
    isolated(|| {
        // SAFETY: from here on, any fault ends the test.
        unsafe { libc::signal(libc::SIGSEGV, libc::SIG_DFL) };
        let mut region = watched();
        file_with(b"abc")
            .read_exact_at(region.bytes_mut(page_size() - 1..page_size() + 2).unwrap(), 0)
            .unwrap();
        region.bytes_mut(..).unwrap()[5 * page_size()] = 1;
        assert_eq!(written_pages(&region), [0, 1, 5]);
        // SAFETY: as above. The result shows that the library has put no handler there.
        assert_eq!(unsafe { libc::signal(libc::SIGSEGV, libc::SIG_DFL) }, libc::SIG_DFL);
    });
}

#[test]
fn the_fallback_takes_over_by_itself() {
    isolated(|| {
        forbid(libc::SYS_userfaultfd);
        assert_eq!(placemap::mechanisms().write_watch, Some("mprotect"));
        let mut region = watched();
        region.bytes_mut(..).unwrap()[5 * page_size()] = 0;
        // This is its limit: the kernel does not run the handler.
        let refused = file_with(b"abc").read_exact_at(region.bytes_mut(..3).unwrap(), 0);
        assert_eq!(
            (refused.unwrap_err().raw_os_error(), written_pages(&region)),
            (Some(libc::EFAULT), vec![5])
        );
    });
}

#[test]
fn a_huge_reservation_costs_only_what_is_committed() {
    isolated(|| {
        let (_first, before) = (watched(), resident() + status("VmPTE:"));
        let mut region = Region::options().write_watch().reserve(256 << 30).unwrap();
        region.commit(200 << 30..(200 << 30) + BLOCK, ReadWrite).unwrap();
        region.zero(200 << 30..(200 << 30) + page_size()).unwrap();
        assert_eq!(written_pages(&region), [(200 << 30) / page_size()]);
        assert!(resident() + status("VmPTE:") < before + 2 * BLOCK);
    });
}

#[test]
fn a_forked_child_never_gets_a_wrong_clean() {
    isolated(|| {
        let mut region = watched();
        region.zero(page_size()..2 * page_size()).unwrap();
        let child = Forked::run(|| {
            region.zero(3 * page_size()..4 * page_size()).unwrap();
            let first = written_pages(&region);
            assert!(first.contains(&1) && first.contains(&3));
            region.zero(5 * page_size()..6 * page_size()).unwrap();
            assert_eq!(written_pages(&region), [5]);
        });
        child.succeeds();
        assert_eq!(written_pages(&region), [1]);
    });
}
