//! Running out of things for real, and going beyond what one mapping for each run would allow.

use crate::{kernel::*, support::*};
use placemap::{ErrorKind, Protection::*, Region, Section, StableVec, State};
use rustix::process::Resource;

fn mapping_limit() -> usize {
    number_in(&read("/proc/sys/vm/max_map_count"), "")
}

#[test]
fn a_commit_beyond_ram_and_swap_is_refused() {
    let mut region = Region::reserve(1 << 42).unwrap();
    assert_eq!([code(region.commit(.., ReadWrite)), code(region.commit(.., ReadOnly))], [1455; 2]);
    assert_eq!([code(Region::new(1 << 42)), code(Section::new(1 << 42))], [1455; 2]);
    assert_eq!(region.query(0).unwrap().len, 1 << 42);
    let mut bytes = StableVec::<u8>::new(1 << 42).unwrap();
    assert_eq!((code(bytes.try_reserve(1 << 42)), bytes.try_push(1).is_ok()), (1455, true));
}

#[test]
fn commits_add_up_and_are_given_back() {
    isolated(|| {
        let facts = read("/proc/meminfo");
        let part = (number_in(&facts, "MemTotal:") + number_in(&facts, "SwapTotal:")) * 2 / 5;
        let (mut first, _second) = (Region::new(part).unwrap(), Section::new(part as u64).unwrap());
        assert_eq!(code(Region::new(part)), 1455);
        first.decommit(..).unwrap();
        Region::new(part).unwrap();
    });
}

#[test]
fn the_address_space_limit_is_named() {
    isolated(|| {
        let (mut kept, section) = (Region::new(BLOCK).unwrap(), Section::new(1 << 28).unwrap());
        kept.bytes_mut(..).unwrap().fill(7);
        set_limit(Resource::As, status("VmSize:") + (1 << 30));
        let mut all: Vec<_> = (0..9).map_while(|_| Region::reserve(1 << 28).ok()).collect();
        for error in [failure(Region::reserve(1 << 28)), failure(section.view().map())] {
            assert!(error.win32_code() == 8 && error.to_string().contains("RLIMIT_AS"), "{error}");
        }
        all.pop();
        section.view().map().unwrap();
        assert_eq!(kept.bytes(..).unwrap(), [7; BLOCK]);
    });
}

#[test]
fn the_descriptor_limit_is_named() {
    isolated(|| {
        let limit = rustix::process::Rlimit { current: Some(64), maximum: Some(64) };
        rustix::process::setrlimit(Resource::Nofile, limit).unwrap();
        let mut all: Vec<_> = (0..99).map_while(|_| Section::new(1).ok()).collect();
        let (view, name) = (all[0].view().map().unwrap(), unique_name());
        view.write_at(0, &[7]).unwrap();
        // A name takes several descriptors, so each of its steps gets to fail.
        while let Err(error) = Section::options().name(&name).create(1) {
            assert!(
                error.win32_code() == 4 && error.to_string().contains("RLIMIT_NOFILE"),
                "{error}"
            );
            all.pop();
        }
        assert!((45..60).contains(&all.len()) && peek(view.as_ptr().addr()) == Some(7));
    });
}

#[test]
fn the_file_size_limit_is_an_error_and_no_signal() {
    isolated(|| {
        let file = file_with(b"abc");
        set_limit(Resource::Fsize, BLOCK);
        assert_eq!(kind(Section::options().file(&file).create(1 << 20)), ErrorKind::DiskFull);
        assert_eq!(file.metadata().unwrap().len(), 3);
    });
}

#[test]
fn the_mapping_limit_is_named() {
    isolated(|| {
        let limit = mapping_limit();
        if !available("default-map-count", limit < 1 << 17) {
            return;
        }
        let mut region = Region::new(2 * limit * page_size()).unwrap();
        let base = region.as_ptr().addr();
        let mut protect =
            |pair: usize| region.protect(2 * pair * page_size()..=2 * pair * page_size(), ReadOnly);
        assert!(poke(base + page_size(), 7));
        let (pair, error) = (0..limit).find_map(|pair| Some((pair, protect(pair).err()?))).unwrap();
        let state = (
            region.query(2 * pair * page_size()).unwrap().protection,
            poke(base + 2 * pair * page_size(), 1),
        );
        region.decommit(4 * page_size()..4000 * page_size()).unwrap();
        assert!(
            error.win32_code() == 8 && error.to_string().contains("vm.max_map_count"),
            "{error}"
        );
        assert_eq!((state, peek(base + page_size())), ((Some(ReadWrite.into()), true), Some(7)));
        region.protect(2 * pair * page_size()..=2 * pair * page_size(), ReadOnly).unwrap();
    });
}

#[test]
fn a_million_alternate_pages_can_be_committed() {
    const COUNT: usize = 1_000_000;
    isolated(|| {
        let mut region = Region::reserve(2 * COUNT * page_size()).unwrap();
        let (base, before) = (region.as_ptr().addr(), resident());
        let committed = (0..COUNT).try_for_each(|pair| {
            region.commit(2 * pair * page_size()..=2 * pair * page_size(), ReadWrite)
        });
        if placemap::mechanisms().scattered_commits.is_none() && mapping_limit() < COUNT {
            drop(region);
            assert_eq!(kind(committed), ErrorKind::MappingLimit);
            available("guard-markers", false);
            return;
        }
        committed.unwrap();
        let ledger = resident() - before;
        assert!(ledger <= 128 * 2 * COUNT, "the ledger takes {ledger} bytes");
        for page in (0..2 * COUNT).step_by(1001) {
            let (info, address) =
                (region.query(page * page_size()).unwrap(), base + page * page_size());
            assert_eq!((info.len, info.state == State::Committed), (page_size(), page % 2 == 0));
            assert_eq!((peek(address).is_some(), poke(address, 7)), (page % 2 == 0, page % 2 == 0));
        }
        region.decommit(..region.len() / 2).unwrap();
        region.commit(region.len() / 2..region.len() * 3 / 5, ReadWrite).unwrap();
        assert_eq!(
            [0, 1_001_000, 1_001_001].map(|page| peek(base + page * page_size())),
            [None, Some(7), Some(0)]
        );
    });
}

#[test]
fn sixteen_tebibytes_cost_no_memory() {
    isolated(|| {
        let (_first, before) = (Region::new(1).unwrap(), resident() + status("VmPTE:"));
        let region = Region::reserve(16 << 40).unwrap();
        assert_eq!(region.query(page_size()).unwrap().len, (16 << 40) - page_size());
        assert!(resident() + status("VmPTE:") < before + BLOCK);
    });
}
