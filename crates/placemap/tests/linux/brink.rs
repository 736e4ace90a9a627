//! Safe owners in a process that is held at its limits.

use crate::{kernel, kernel::*, support::*};
use placemap::{
    AddressSpace, ErrorKind, Frame, Placeholder, Protection, Protection::*, Region, Section, View,
    Window, raw,
};
use rustix::process::Resource;

/// Views up to `vm.max_map_count`, or none where that would take too long.
fn exhaust() -> Option<Vec<View>> {
    let limit = number_in(&read("/proc/sys/vm/max_map_count"), "");
    let (section, mut views) = (Section::new(1).unwrap(), Vec::with_capacity(1 << 17));
    available("default-map-count", limit < 100_000).then(|| {
        views.extend(std::iter::from_fn(|| section.view().map().ok()));
        views
    })
}

const PAGES: usize = 12;
const PROTECTIONS: [Protection; 3] = [NoAccess, ReadOnly, ReadWrite];

/// For each page: its byte if it can be read, and whether it can be written.
type Seen = [(Option<u8>, bool); PAGES];

fn look(base: *mut u8) -> Seen {
    std::array::from_fn(|index| {
        let at = base.addr() + index * page_size();
        (peek(at), peek(at).is_some_and(|byte| poke(at, byte)))
    })
}

fn steps_near_the_limit(seed: u64) {
    let (mut random, len) = (fastrand::Rng::with_seed(seed), PAGES * page_size());
    let section = Section::new(len as u64).unwrap();
    let mut regions =
        [Region::reserve(len), Region::options().write_watch().reserve(len)].map(Result::unwrap);
    let (mut space, mut window) =
        (AddressSpace::reserve(len).unwrap(), Window::reserve(len).unwrap());
    let mut view = section.view().map().unwrap();
    let bases =
        [regions[0].as_ptr(), regions[1].as_ptr(), view.as_ptr(), space.as_ptr(), window.as_ptr()];
    let (_installed, mut failures) = (look(bases[0]), 0);
    let Some(mut ballast) = exhaust() else { return };
    for step in 0..rounds(4000).max(300) {
        let start = random.usize(..PAGES);
        let (pages, protection) =
            (start..random.usize(start + 1..=PAGES), PROTECTIONS[random.usize(..3)]);
        let (range, owner, choice) =
            (pages.start * page_size()..pages.end * page_size(), random.usize(..5), random.u8(..5));
        let mut act = |range: std::ops::Range<usize>| match (owner, choice) {
            (0 | 1, 0 | 1) => regions[owner].commit(range, protection),
            (0 | 1, 2) => regions[owner].decommit(range),
            (1, 3) => regions[1].take_written(range).map(drop),
            (0 | 1, _) => regions[owner].protect(range, protection),
            (2, _) => view.protect(range, protection),
            (3, 0) => space.map(range, &section, 0, protection),
            (3, 1) => space.map_private(range, protection),
            (3, 2) => space.unmap(range),
            (3, _) => space.protect(range, protection),
            (_, 0) => window.unmap(range).map(drop),
            _ => Frame::allocate(pages.len(), None).and_then(|frames| {
                Ok(window.map(range.start, frames.into_iter().rev().collect()).map(drop)?)
            }),
        };
        let before = look(bases[owner]);
        ballast.extend(std::iter::from_fn(|| section.view().map().ok()));
        ballast.truncate(ballast.len() - random.usize(..4));
        if let Err(error) = act(range.clone()) {
            let after = look(bases[owner]);
            ballast.truncate(ballast.len() - 100);
            assert_eq!(after, before, "seed {seed}, step {step}: {owner} {choice} {error}");
            if error.kind() == ErrorKind::MappingLimit {
                failures += 1;
                let again = act(range.clone());
                assert!(
                    again.is_ok() || kind(again) == ErrorKind::InvalidAddress,
                    "step {step}: {again:?}"
                );
            }
        }
        // Whatever is lent can be written, with no handler to step in.
        for at in range.step_by(page_size()) {
            let lent = if owner < 2 {
                regions[owner].bytes_mut(at..=at)
            } else {
                window.bytes_mut(at..=at)
            };
            lent.into_iter().for_each(|byte| std::hint::black_box(byte)[0] = step as u8);
        }
    }
    drop(ballast);
    assert!(failures > 10, "the limit was met {failures} times");
}

#[test]
fn a_failure_near_the_mapping_limit_changes_no_owner() {
    isolated(|| steps_near_the_limit(1));
}

#[test]
fn the_same_holds_under_the_write_watch_fallback() {
    isolated(|| {
        forbid(libc::SYS_userfaultfd);
        steps_near_the_limit(2);
    });
}

#[test]
fn a_drop_at_the_limit_frees_the_ram_and_an_undo_can_be_repeated() {
    isolated(|| {
        let mut regions = Vec::from_iter((0..3).map(|_| Region::new(16 << 20).unwrap()));
        regions.iter_mut().for_each(|region| region.bytes_mut(..).unwrap().fill(7));
        regions[0]
            .protect(.., ReadOnly)
            .and(regions[0].reset(page_size()..2 * page_size()))
            .unwrap();
        let start = regions[1].as_ptr();
        let resident_pages = || {
            let is_resident = |&offset: &usize| {
                let mut state = 0;
                // SAFETY: the call fills one byte, and fails for a page that is not mapped.
                unsafe { libc::mincore(start.wrapping_add(offset).cast(), 1, &mut state) };
                state & 1 != 0
            };
            (0..16 << 20).step_by(page_size()).filter(is_resident).count()
        };
        let Some(ballast) = exhaust() else { return };
        assert_eq!(resident_pages() * page_size(), 16 << 20);
        let first_try = regions[0].undo_reset(page_size()..2 * page_size());
        regions.remove(1);
        assert_eq!(resident_pages(), 0);
        drop(ballast);
        assert_eq!(
            first_try.or_else(|_| regions[0].undo_reset(page_size()..2 * page_size())),
            Ok(true)
        );
        assert_eq!(regions[0].bytes(page_size()..).unwrap()[0], 7);
    });
}

#[test]
fn the_fallback_refuses_at_commit_what_it_could_not_let_be_written() {
    isolated(|| {
        forbid(libc::SYS_userfaultfd);
        let mut region = Region::options().write_watch().reserve(256 << 20).unwrap();
        region.commit(..page_size(), ReadWrite).unwrap();
        set_limit(Resource::Data, status("VmData:") + (32 << 20));
        assert_eq!(code(region.commit(.., ReadWrite)), 1455);
        region.commit(..16 << 20, ReadWrite).unwrap();
        let mut rest = Vec::with_capacity(30);
        rest.extend((0..30).map_while(|_| Region::new(1 << 20).ok()));
        region.bytes_mut(..16 << 20).unwrap().fill(1);
        // The test's own heap needs room from here on.
        drop(rest);
        assert_eq!(region.written(..).unwrap().next(), Some(0..16 << 20));
    });
}

#[test]
fn odd_files_leave_a_placeholder_and_its_neighbour_whole() {
    let (low, high) =
        Placeholder::options().align(32 << 20).reserve(64 << 20).unwrap().split_at(BLOCK).unwrap();
    let (mut neighbour, mut low) = (Region::options().replace(high).unwrap(), low);
    neighbour.commit(..1, ReadWrite).unwrap();
    let huge =
        rustix::fs::memfd_create("huge", rustix::fs::MemfdFlags::HUGETLB).map(std::fs::File::from);
    let huge = huge.ok().inspect(|file| file.set_len(32 << 20).unwrap());
    for file in huge.into_iter().chain(std::fs::File::open("/sys/devices/system/cpu/online")) {
        low = View::options(&file)
            .range(..page_size() as u64)
            .replace(
                low.split_at(page_size()).map_or_else(|whole| whole.into_inner(), |parts| parts.0),
            )
            .unwrap_err()
            .into_inner();
        assert_eq!(kernel::modes(low.as_ptr().addr()..low.as_ptr().addr() + page_size()), ["---p"]);
        assert!(poke(neighbour.as_ptr().addr(), 1));
    }
}

#[test]
fn freed_frames_are_reused_under_a_file_size_limit() {
    isolated(|| {
        set_limit(Resource::Fsize, 64 * page_size());
        (0..100).for_each(|_| assert_eq!(Frame::allocate(16, None).unwrap().len(), 16));
        assert!(raw::allocate_frames(&mut [0; 100], None).unwrap_or(0) < 100);
    });
}

#[test]
fn a_commit_limit_gives_an_error_before_the_ram_runs_out() {
    isolated(|| {
        placemap::os::set_commit_limit("64M".parse().unwrap());
        let first = Region::new(40 << 20).unwrap();
        assert_eq!((code(Region::new(40 << 20)), code(Section::new(1 << 30))), (1455, 1455));
        drop(first);
        assert!(
            Region::new(40 << 20).is_ok() && "plenty".parse::<placemap::os::CommitLimit>().is_err()
        );
    });
}

#[test]
fn strict_overcommit_refuses_a_section_when_it_is_made() {
    if available("strict-overcommit", read("/proc/sys/vm/overcommit_memory").trim() == "2") {
        let meminfo = read("/proc/meminfo");
        let room = number_in(&meminfo, "CommitLimit:") - number_in(&meminfo, "Committed_AS:");
        assert_eq!(code(Section::new(room as u64 + (32 << 20))), 1455);
        Section::new(1 << 20).unwrap().view().map().unwrap().write_at(0, &[1; 1 << 20]).unwrap();
    }
}

#[test]
fn the_last_address_is_no_placeholder() {
    assert_eq!(placemap::os::is_placeholder(raw::Process::current(), usize::MAX), Ok(false));
}
