use crate::support::*;
use placemap::{Advice, ErrorKind, Frozen, Protection, Region, View};

#[test]
fn frozen_bytes_suit_an_owner_and_outlive_their_file() {
    let content = pattern(200_000);
    for range in [0..0, 0..200_000, 70_001..70_002, 200_000..200_000] {
        let view = View::options(&file_with(&content))
            .range(range.start as u64..range.end as u64)
            .map()
            .unwrap();
        // SAFETY: nobody else has the file.
        let bytes = bytes::Bytes::from_owner(unsafe { view.freeze() }.unwrap());
        assert_eq!(std::thread::spawn(move || bytes).join().unwrap(), content[range]);
    }
    assert_eq!(kind(Frozen::from_sealed(&file_with(&content), ..)), ErrorKind::MappedFile);
    assert_eq!(kind(Region::reserve(1).unwrap().freeze(..)), ErrorKind::NoAccess);
}

#[cfg(target_os = "linux")]
#[test]
fn only_a_fully_sealed_file_is_frozen_safely() {
    use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
    let mut file = std::fs::File::from(memfd_create("sealed", MemfdFlags::ALLOW_SEALING).unwrap());
    std::io::Write::write_all(&mut file, b"sealed bytes").unwrap();
    for seal in [SealFlags::SHRINK, SealFlags::WRITE] {
        assert_eq!(kind(Frozen::from_sealed(&file, ..)), ErrorKind::MappedFile);
        fcntl_add_seals(&file, seal).unwrap();
    }
    assert_eq!(&*Frozen::from_sealed(&file, 7..).unwrap(), b"bytes");
}

#[cfg(target_os = "linux")]
#[test]
fn a_device_needs_a_range_and_advice_reaches_the_kernel() {
    let zero = std::fs::File::open("/dev/zero").unwrap();
    assert_eq!(kind(View::from_file(&zero)), ErrorKind::InvalidFile);
    assert_eq!(View::options(&zero).range(..100).map().unwrap().load::<u32>(96), Ok(0));
    let view = View::from_file(&file_with(&pattern(1 << 20))).unwrap();
    for (advice, flag) in [(Advice::Random, " rr"), (Advice::Sequential, " sr")] {
        view.advise(.., advice).unwrap();
        let maps = std::fs::read_to_string("/proc/self/smaps").unwrap();
        let own = maps.split_once(&format!("{:x}-", view.as_ptr().addr())).unwrap().1;
        assert!(own.lines().find(|line| line.starts_with("VmFlags")).unwrap().contains(flag));
    }
    let region = Region::new(1 << 20).unwrap();
    view.advise(.., Advice::Populate).and(region.advise(.., Advice::PopulateForWriting)).unwrap();
    assert!(
        view.page_info(999_999).unwrap().resident && region.page_info(999_999).unwrap().resident
    );
}

#[test]
fn a_view_is_raised_to_its_limit_and_no_further() {
    let file = file_with(&pattern(page_size()));
    let mut view = View::options(&file).limit(Protection::ReadWrite).map().unwrap();
    assert!(view.write_at(0, b"x").is_err() && view.protect(.., Protection::ExecuteRead).is_err());
    view.protect(.., Protection::ReadWrite).unwrap();
    view.write_at(0, b"x").and(view.flush_async(..)).unwrap();
    let mut private = View::options(&file).limit(Protection::WriteCopy).map().unwrap();
    private.protect(.., Protection::WriteCopy).unwrap();
    private.write_at(0, b"y").unwrap();
    assert_eq!(View::from_file(&file).unwrap().load::<u8>(0), Ok(b'x'));
    assert_eq!(
        code(
            View::options(&file)
                .protection(Protection::ReadWrite)
                .limit(Protection::ReadOnly)
                .map()
        ),
        87
    );
}

#[test]
fn a_range_past_the_end_is_named_as_that() {
    let error =
        std::io::Error::from(failure(View::options(&file_with(&[0; 1000])).range(..5000).map()));
    assert_eq!(error.kind(), std::io::ErrorKind::InvalidInput);
    assert!(
        error.to_string().contains("end of the file (got 5000, and the limit is 1000"),
        "{error}"
    );
}

#[test]
fn no_advice_and_no_flush_changes_a_byte() {
    let bytes = pattern(1 << 18);
    let view = View::options(&file_with(&bytes)).protection(Protection::ReadWrite).map().unwrap();
    use Advice::*;
    for advice in [Random, Sequential, Normal, Populate, PopulateForWriting, Cold] {
        let mut found = vec![0; bytes.len()];
        view.advise(.., advice).and(view.flush_async(..)).and(view.read_at(0, &mut found)).unwrap();
        assert!(found == bytes, "{advice:?}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_frozen_sealed_file_takes_no_commit_charge() {
    use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
    let file = std::fs::File::from(memfd_create("sealed", MemfdFlags::ALLOW_SEALING).unwrap());
    // It is sparse, and more than RAM plus swap.
    file.set_len(1 << 38).unwrap();
    fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::SHRINK).unwrap();
    assert_eq!(Frozen::from_sealed(&file, ..).unwrap()[1 << 37], 0);
    assert_eq!(View::from_file(&file).unwrap().load(1 << 37), Ok(0_u8));
}
