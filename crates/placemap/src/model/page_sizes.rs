//! The rules at each page size that a kernel can have, whichever this machine has.

use super::*;

const LARGE: fn() -> Option<usize> = || Some(512 << 20);

fn systems() -> [SystemInfo; 3] {
    [4 << 10, 16 << 10, 64 << 10].map(|page| SystemInfo::new(page, (1 << 47) - 1, 1 << 48))
}

fn allocation(len: usize, placement: Placement) -> AllocationRequest {
    let request = AllocationRequest::new(AllocationKind::Committed, len, Protection::ReadWrite);
    AllocationRequest { placement, ..request }
}

#[test]
fn a_range_is_rounded_out_or_in_to_whole_pages() {
    let mut random = fastrand::Rng::with_seed(1);
    for system in systems() {
        let page = system.page_size;
        for _ in 0..1000 {
            let (start, len) = (random.usize(..4 * page), random.usize(1..4 * page));
            let outer = Span::covering(start, len, &system).unwrap();
            assert_eq!(
                outer.start / page..=outer.end / page - 1,
                start / page..=(start + len - 1) / page
            );
            let whole = (0..8).filter(|at| start <= at * page && (at + 1) * page <= start + len);
            let inner = Span::within(start, len, page);
            assert!(whole.map(|at| at * page).eq((inner.start..inner.end).step_by(page)));
            assert_eq!((outer.start | outer.end | inner.start | inner.end) % page, 0);
        }
    }
}

#[test]
fn an_allocation_is_whole_pages_within_bounds_that_end_a_page() {
    for system in systems() {
        let page = system.page_size;
        let len = |len, placement| {
            allocation(len, placement).checked(&system, LARGE).map(|it| it.len).ok()
        };
        let anywhere = Placement::default();
        assert_eq!(
            [1, page, page + 1].map(|it| len(it, anywhere)),
            [page, page, 2 * page].map(Some)
        );
        let below = |end: usize| Placement { highest: (1 << 30) + end - 1, ..anywhere };
        assert_eq!([len(1, below(page)), len(1, below(page / 2))], [Some(page), None]);
    }
}

#[test]
fn only_a_replacement_may_start_at_any_page() {
    for system in systems() {
        let page = system.page_size;
        for offset in [page / 2, page, GRANULARITY] {
            for (replace, unit) in [(true, page), (false, GRANULARITY)] {
                let at = |offset| Placement {
                    address: (1 << 30) + offset,
                    replace,
                    ..Placement::default()
                };
                let view = |offset: usize, placement| {
                    ViewRequest {
                        offset: offset as u64,
                        placement,
                        ..ViewRequest::new(Protection::ReadOnly)
                    }
                    .checked(&system, LARGE)
                    .is_ok()
                };
                let private = allocation(page, at(offset)).checked(&system, LARGE).is_ok();
                assert_eq!(
                    [private, view(0, at(offset)), view(offset, at(0))],
                    [offset % unit == 0; 3]
                );
            }
        }
    }
}

#[test]
fn large_pages_follow_the_machines_size() {
    let [.., system] = systems();
    let large = |len| {
        let request = allocation(len, Placement::default());
        AllocationRequest { large_pages: LargePages::Require, ..request }.checked(&system, LARGE)
    };
    assert_eq!(large(512 << 20).unwrap().placement.align, 512 << 20);
    assert_eq!(large(2 << 20).unwrap_err().kind(), ErrorKind::InvalidParameter);
}
