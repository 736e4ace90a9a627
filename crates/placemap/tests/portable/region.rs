use crate::support::*;
use placemap::{ErrorKind, Protection::*, Region, State};

#[test]
fn pages_are_lent_only_as_their_state_allows() {
    let mut region = Region::reserve(BLOCK + 1).unwrap();
    let base = region.as_ptr().addr();
    assert_eq!((region.len(), base % BLOCK, peek(base)), (BLOCK + page_size(), 0, None));
    region.commit(page_size() + 1..2 * page_size() + 1, ReadWrite).unwrap();
    assert_eq!(region.bytes(page_size()..3 * page_size()).unwrap(), vec![0; 2 * page_size()]);
    assert_eq!(failure(region.bytes(page_size()..)).offset(), Some(3 * page_size() as u64));
    region.bytes_mut(page_size()..=page_size()).unwrap()[0] = 7;
    region.protect(page_size()..=page_size(), ReadOnly).unwrap();
    assert_eq!(kind(region.bytes_mut(page_size()..3 * page_size())), ErrorKind::NoAccess);
    assert_eq!((poke(base + page_size(), 1), peek(base + page_size())), (false, Some(7)));
    region.decommit(..).unwrap();
    assert_eq!(
        (peek(base + page_size()), region.query(page_size()).unwrap().state),
        (None, State::Reserved)
    );
    region.commit(.., ReadOnly).unwrap();
    assert_eq!(peek(base + page_size()), Some(0));
}

#[test]
fn misuse_has_one_code_on_both_systems() {
    let mut region = Region::new(BLOCK).unwrap();
    let taken = region.as_ptr().addr();
    let invalid = [
        code(Region::reserve(0)),
        code(Region::reserve(usize::MAX)),
        code(Region::options().align(3).reserve(1)),
        code(Region::options().align(0x3_0000).reserve(1)),
        code(Region::options().at(taken + page_size()).reserve(1)),
        code(Region::options().at(taken).align(1 << 20).reserve(1)),
        code(Region::options().node(5000).reserve(1)),
        code(Region::options().commit(1, WriteCopy)),
        code(region.commit(..=BLOCK, ReadWrite)),
        code(region.commit(usize::MAX.., ReadWrite)),
        code(region.decommit(1..page_size())),
        code(region.protect(.., WriteCopy)),
        code(region.query(BLOCK)),
        code(region.written(..)),
    ];
    assert_eq!(invalid, [87; 14]);
    assert_eq!(code(Region::options().at(taken).reserve(1)), 487);
    assert_eq!(code(Region::options().within(taken..taken + BLOCK).reserve(1)), 8);
    region.decommit(..page_size()).unwrap();
    assert_eq!(code(region.protect(.., ReadOnly)), 487);
    assert!(poke(taken + page_size(), 1));
}

#[test]
fn an_error_names_its_cause_and_converts() {
    let error = failure(Region::options().align(3).reserve(1));
    assert!(error.to_string().contains("power of two"), "{error}");
    assert_eq!(std::io::Error::from(error).kind(), std::io::ErrorKind::InvalidInput);
}

#[test]
fn requirements_on_the_address_are_met() {
    let aligned = Region::options().align(1 << 30).reserve(1).unwrap();
    assert_eq!(aligned.as_ptr().addr() % (1 << 30), 0);
    let low = Region::options().within(1..1 << 31).top_down().commit(1, ReadWrite).unwrap();
    assert!((1 << 30..1 << 31).contains(&low.as_ptr().addr()) && poke(low.as_ptr().addr(), 1));
}

#[test]
fn dropping_frees_the_addresses() {
    isolated(|| {
        let address = Region::new(BLOCK).unwrap().as_ptr().addr();
        assert_eq!(peek(address), None);
        assert_eq!(Region::options().at(address).reserve(BLOCK).unwrap().as_ptr().addr(), address);
    });
}

#[test]
fn reset_pages_are_not_lent_until_they_are_zeroed() {
    let mut region = Region::new(3 * page_size()).unwrap();
    region.bytes_mut(..).unwrap().fill(7);
    region.reset(page_size()..2 * page_size()).unwrap();
    assert_eq!(failure(region.bytes(..)).offset(), Some(page_size() as u64));
    region.zero(page_size()..2 * page_size()).unwrap();
    assert_eq!(region.bytes(page_size() - 1..=page_size()).unwrap(), [7, 0]);
}

#[test]
fn an_undo_in_time_gives_the_data_back() {
    let mut region = Region::new(page_size()).unwrap();
    region.bytes_mut(..).unwrap().fill(7);
    region.reset(..).unwrap();
    assert!(region.undo_reset(..).unwrap());
    assert_eq!(region.bytes(..).unwrap(), vec![7; page_size()]);
}

#[test]
fn untouched_pages_are_zeros_whichever_way_their_undo_goes() {
    let mut region = Region::new(2 * page_size()).unwrap();
    region.reset(..).unwrap();
    if !region.undo_reset(..).unwrap() {
        assert!(region.bytes(..).is_err());
        region.zero(..).unwrap();
    }
    assert_eq!(region.bytes(..).unwrap(), vec![0; 2 * page_size()]);
}

#[test]
fn resetting_one_region_never_makes_another_lend_reserved_pages() {
    isolated(|| {
        let mut data = Region::new(64 * page_size()).unwrap();
        data.bytes_mut(..).unwrap().fill(2);
        let looked_at = |block: &Region| assert!(block.bytes(..1).is_err());
        let blocks: Vec<_> =
            (0..64).map(|_| Region::reserve(BLOCK).unwrap()).inspect(looked_at).collect();
        for page in 0..64 {
            data.reset(page * page_size()..(page + 1) * page_size()).unwrap();
            looked_at(&blocks[page.saturating_sub(1)]);
        }
    });
}
