//! Where pages really are: in RAM or not, large or small, and on which node.

use crate::{kernel::*, support::*};
use placemap::{Frame, LargePages, Protection::*, Region, Section, SectionKind, View, Window, raw};

#[test]
fn ram_is_taken_on_touch_and_freed_at_once() {
    const LEN: usize = 32 << 20;
    isolated(|| {
        let frees: [fn(&mut Region); 2] = [
            |region| region.decommit(..).unwrap(),
            // SAFETY: the pages are not used again.
            |region| unsafe { raw::discard(region.as_ptr().addr(), LEN) }.unwrap(),
        ];
        for free in frees {
            let (before, mut region) = (resident(), Region::new(LEN).unwrap());
            assert!(resident() < before + LEN / 8);
            region.bytes_mut(..).unwrap().fill(1);
            assert!(resident() >= before + LEN);
            free(&mut region);
            assert!(resident() < before + LEN / 8);
        }
    });
}

#[test]
fn a_fast_decommit_frees_the_ram_and_keeps_the_kernels_charge() {
    const LEN: usize = 2 << 20;
    isolated(|| {
        let mut region = Region::options().fast_decommit().commit(LEN, ReadWrite).unwrap();
        region.bytes_mut(..).unwrap().fill(1);
        let (base, full) = (region.as_ptr().addr(), resident());
        region.decommit(..).unwrap();
        assert!(resident() < full - LEN * 7 / 8 && peek(base).is_none());
        assert_eq!(region.query(0).unwrap().state, placemap::State::Reserved);
        let mut usual = Region::options().align(2 * LEN).commit(LEN, ReadWrite).unwrap();
        assert!(poke(usual.as_ptr().addr(), 1) && usual.decommit(..).is_ok());
        assert_eq!([is_charged(base), is_charged(usual.as_ptr().addr())], [true, false]);
        region
            .commit(..page_size(), ReadOnly)
            .and_then(|()| region.commit(page_size()..=page_size(), ReadWrite))
            .unwrap();
        let access =
            [0, 1, 2].map(|page| base + page * page_size()).map(|at| (peek(at), poke(at, 1)));
        assert_eq!(access, [(Some(0), false), (Some(0), true), (None, false)]);
    });
}

#[test]
fn locked_pages_are_resident_and_counted_by_the_kernel() {
    isolated(|| {
        let mut region = Region::new(BLOCK).unwrap();
        region.lock(page_size()..3 * page_size()).unwrap();
        let page = region.page_info(page_size()).unwrap();
        assert!(page.resident && page.locked && status("VmLck:") == 2 * page_size());
        region
            .decommit(..2 * page_size())
            .and_then(|()| region.unlock(2 * page_size()..3 * page_size()))
            .unwrap();
        assert_eq!(status("VmLck:"), 0);
        set_limit(rustix::process::Resource::Memlock, page_size());
        let over_quota = Forked::run(|| {
            is_root().then(|| become_user(61006));
            assert_eq!(code(region.lock(2 * page_size()..)), 1453);
        });
        over_quota.succeeds();
    });
}

/// Pages that were never touched, only read, all zeros, zeros but for their last byte, and full.
fn mixed_pages() -> (Region, Vec<u8>) {
    let (mut region, mut wanted) =
        (Region::new(40 * page_size()).unwrap(), vec![0; 40 * page_size()]);
    for (index, page) in wanted.chunks_mut(page_size()).enumerate() {
        match index % 5 {
            0 => continue,
            1 => assert_eq!(peek(region.as_ptr().addr() + index * page_size()), Some(0)),
            2 => {}
            3 => page[page_size() - 1] = 1,
            _ => page.fill(7),
        }
        if index % 5 > 1 {
            region.bytes_mut(index * page_size()..).unwrap()[..page_size()].copy_from_slice(page);
        }
    }
    (region, wanted)
}

/// The kernel reclaims only pages that have left the lists of the processor that touched them.
fn on_one_processor(test: impl FnOnce()) {
    let mut one = rustix::thread::CpuSet::new();
    one.set(rustix::thread::sched_getcpu());
    rustix::thread::sched_setaffinity(None, &one).unwrap();
    isolated(test);
}

#[test]
fn an_undo_fails_exactly_if_a_byte_was_lost() {
    on_one_processor(|| {
        for victim in 0..5 {
            let (mut region, wanted) = mixed_pages();
            let base = region.as_ptr().addr();
            region.reset(..).unwrap();
            advise(base + victim * page_size(), page_size(), libc::MADV_PAGEOUT);
            assert!(!region.page_info(victim * page_size()).unwrap().resident || victim == 1);
            assert_eq!(region.undo_reset(..).unwrap(), victim < 3, "page {victim}");
            if victim < 3 {
                advise(base, wanted.len(), libc::MADV_PAGEOUT);
                assert!(region.bytes(..).unwrap() == wanted);
            } else {
                assert!(region.bytes(..).is_err() && !region.undo_reset(..).unwrap());
            }
        }
    });
}

#[test]
fn offered_pages_can_be_taken_and_a_write_saves_a_reset_one() {
    on_one_processor(|| {
        let (region, _) = mixed_pages();
        let (base, full) = (region.as_ptr().addr(), region.as_ptr().addr() + 4 * page_size());
        // SAFETY: the pages are ours, and are touched only by fault-safe copies.
        unsafe {
            raw::reset(full + 1, 11 * page_size() - 1).unwrap();
            assert!(poke(full + 5 * page_size() + 1, 1));
            advise(base, region.len(), libc::MADV_PAGEOUT);
            assert_eq!(
                [0, 5, 10].map(|page| peek(full + page * page_size())),
                [Some(7), Some(7), Some(0)]
            );
            raw::offer(full, page_size()).unwrap();
            advise(full, page_size(), libc::MADV_PAGEOUT);
            assert_eq!((raw::reclaim(full, page_size()), peek(full)), (Ok(false), Some(0)));
        }
    });
}

#[test]
fn smaps_shows_large_pages() {
    if !available("large-pages", placemap::mechanisms().large_pages.is_some()) {
        return;
    }
    isolated(|| {
        let len = 2 * placemap::large_page_size().unwrap();
        let region =
            Region::options().large_pages(LargePages::Require).commit(len, ReadWrite).unwrap();
        let in_pool = smaps(region.as_ptr().addr(), "Private_Hugetlb:");
        assert_eq!(in_pool + smaps(region.as_ptr().addr(), "AnonHugePages:"), len);
        available("hugetlb-pool", in_pool == len);

        let view = Section::options()
            .kind(SectionKind::LargePages)
            .create(len as u64)
            .unwrap()
            .view()
            .large_pages()
            .map()
            .unwrap();
        view.write_at(0, &vec![1; len]).unwrap();
        let labels = ["ShmemPmdMapped:", "Private_Hugetlb:", "Shared_Hugetlb:"];
        assert_eq!(
            labels.map(|label| smaps(view.as_ptr().addr(), label)).iter().sum::<usize>(),
            len
        );

        let mut preferred =
            Region::options().large_pages(LargePages::Prefer).reserve(4 * len).unwrap();
        for _ in 0..2 {
            preferred
                .decommit(..)
                .and_then(|()| preferred.commit(..len, ReadWrite))
                .and_then(|()| preferred.zero(..len))
                .unwrap();
            assert_eq!(
                smaps(preferred.as_ptr().addr(), "AnonHugePages:") > 0,
                preferred.has_large_pages()
            );
        }
    });
}

#[test]
fn a_large_view_can_lie_where_the_kernel_has_no_page_table_yet() {
    if !available("large-pages", placemap::mechanisms().large_pages.is_some()) {
        return;
    }
    isolated(|| {
        let len = placemap::large_page_size().unwrap();
        let section = Section::options().kind(SectionKind::LargePages).create(len as u64).unwrap();
        for protection in [ReadWrite, NoAccess] {
            let mut request = raw::ViewRequest::new(protection);
            (request.large_pages, request.placement.align) = (true, 64 << 30);
            // SAFETY: it replaces nothing.
            let view = unsafe { raw::map(&section, &request) }.unwrap().address;
            if protection == ReadWrite {
                assert_eq!(peek(view), Some(0));
                let labels = ["ShmemPmdMapped:", "Private_Hugetlb:", "Shared_Hugetlb:"];
                assert_eq!(labels.map(|label| smaps(view, label)).iter().sum::<usize>(), len);
            }
        }
    });
}

#[test]
fn missing_large_pages_give_1450_and_the_remedy() {
    isolated(|| {
        // SAFETY: the call takes only numbers.
        check(unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1, 0, 0, 0) });
        let len = (number_in(&read("/proc/meminfo"), "HugePages_Total:") + 1)
            * placemap::large_page_size().unwrap_or(1 << 21);
        let error =
            failure(Region::options().large_pages(LargePages::Require).commit(len, ReadWrite));
        assert!(
            error.win32_code() == 1450 && error.to_string().contains("vm.nr_hugepages"),
            "{error}"
        );
    });
}

#[test]
fn a_forbidden_preference_is_reported_and_no_error() {
    isolated(|| {
        forbid(libc::SYS_mbind);
        let mut region = Region::options().node(0).commit(1, ReadWrite).unwrap();
        region.bytes_mut(..).unwrap().fill(1);
        assert_eq!((region.node(), placemap::mechanisms().numa), (None, None));
    });
}

fn has_two_nodes() -> bool {
    available("two-nodes", placemap::highest_node() > 0 && placemap::mechanisms().numa.is_some())
}

#[test]
fn a_full_node_spills_over() {
    let size =
        |node| std::fs::read_to_string(format!("/sys/devices/system/node/node{node}/meminfo"));
    let small =
        size(1).map(|facts| number_in(&facts, "MemTotal:")).ok().filter(|&size| size <= 512 << 20);
    if has_two_nodes() && available("small-node", small.is_some()) {
        let len = small.unwrap().next_multiple_of(page_size()) + (16 << 20);
        let region = Region::options().node(1).commit(len, ReadWrite).unwrap();
        advise(region.as_ptr().addr(), len, libc::MADV_POPULATE_WRITE);
        assert_eq!([0, len - 1].map(|at| region.page_info(at).unwrap().node), [Some(1), Some(0)]);
    }
}

#[test]
fn frames_large_pages_and_prefetched_files_land_on_their_node() {
    if !has_two_nodes() {
        return;
    }
    for node in [1, 0] {
        let mut window = Window::reserve(1).unwrap();
        window.map(0, Frame::allocate(1, Some(node)).unwrap()).unwrap();
        let size = placemap::large_page_size().unwrap();
        let large = Region::options()
            .node(node)
            .large_pages(LargePages::Require)
            .commit(size, ReadWrite)
            .unwrap();
        let file = file_with(&[]);
        file.set_len(BLOCK as u64).unwrap();
        let view = View::options(&file).node(node).map().unwrap();
        view.prefetch(..).unwrap();
        let nodes = [window.as_ptr(), large.as_ptr(), view.as_ptr()]
            .map(|at| raw::page_info(at.addr()).unwrap().node);
        assert_eq!((nodes, view.node()), ([Some(node); 3], None));
    }
}
