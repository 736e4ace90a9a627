use crate::support::*;
use placemap::{Advice, ErrorKind, Protection::*, Region, View};

/// Pages 0 to 7: reserved, writable, no-access, read-only, reset, locked, reserved, writable.
fn patchwork(is_watched: bool) -> Region {
    let options = if is_watched { Region::options().write_watch() } else { Region::options() };
    let (mut region, page) = (options.reserve(8 * page_size()).unwrap(), page_size());
    let protections = [
        (1, ReadWrite),
        (2, NoAccess),
        (3, ReadOnly),
        (4, ReadWrite),
        (5, ReadWrite),
        (7, ReadWrite),
    ];
    for (number, protection) in protections {
        region.commit(number * page..=number * page, protection).unwrap();
    }
    region.reset(4 * page..5 * page).and(region.lock(5 * page..6 * page)).unwrap();
    region
}

#[test]
fn populating_reaches_the_pages_beyond_those_that_cannot_take_it() {
    for advice in [Advice::Populate, Advice::PopulateForWriting] {
        for region in [patchwork(false), patchwork(true)] {
            region.advise(.., Advice::Cold).and(region.advise(.., advice)).unwrap();
            let is_resident = |page| region.page_info(page * page_size()).unwrap().resident;
            assert_eq!([1, 7].map(is_resident), [true; 2], "{advice:?}");
            assert!(region.bytes(4 * page_size()..=4 * page_size()).is_err());
        }
    }
}

#[test]
fn only_populating_for_writing_counts_as_a_write() {
    let region = Region::options().write_watch().commit(BLOCK, ReadWrite).unwrap();
    region.advise(.., Advice::Populate).unwrap();
    // Windows may list a page whose first touch was a read.
    assert!(region.take_written(..).unwrap().count() == 0 || cfg!(windows));
    region.advise(..BLOCK / 2, Advice::PopulateForWriting).unwrap();
    let written = region.written(..).unwrap().map(|pages| pages.len()).sum::<usize>();
    assert_eq!(written, (BLOCK / 2).max(page_size()));
}

#[test]
fn a_view_is_populated_around_a_closed_page() {
    let file = file_with(&pattern(64 * BLOCK));
    let mut view = View::from_file(&file).unwrap();
    view.protect(..BLOCK, NoAccess).unwrap();
    view.advise(.., Advice::PopulateForWriting).unwrap();
    assert!(view.page_info(view.len() - 1).unwrap().resident);
    // Windows does not let a mapped file shrink.
    if file.set_len(BLOCK as u64).is_ok() {
        assert_eq!(kind(view.advise(.., Advice::Populate)), ErrorKind::InPage);
        assert_eq!(kind(view.lock(BLOCK..2 * BLOCK)), ErrorKind::InPage);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_populated_region_takes_no_faults_at_its_first_writes() {
    let faults = || {
        let stat = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
        stat.rsplit(')').next().unwrap().split_whitespace().nth(7).unwrap().parse::<u64>().unwrap()
    };
    let mut region = Region::new(256 * page_size()).unwrap();
    region.advise(.., Advice::Populate).unwrap();
    let before = faults();
    region.bytes_mut(..).unwrap().chunks_mut(page_size()).for_each(|page| page[0] = 1);
    // An emulator takes some of its own.
    assert!(faults() - before < 128);
}

#[cfg(target_os = "linux")]
#[test]
fn an_order_of_use_reaches_every_page_or_is_refused() {
    isolated(|| {
        for region in [patchwork(false), patchwork(true)] {
            if let Err(error) = region.advise(.., Advice::Sequential) {
                assert!(error.kind() == ErrorKind::Unsupported && region.written(..).is_ok());
                continue;
            }
            let smaps = std::fs::read_to_string("/proc/self/smaps").unwrap();
            let marked =
                smaps.lines().filter(|it| it.starts_with("VmFlags:") && it.contains(" sr"));
            assert!(
                marked.count() >= 7
                    || !available("advice", std::env::var_os("PLACEMAP_TEST_RUNNER").is_none())
            );
        }
    });
}
