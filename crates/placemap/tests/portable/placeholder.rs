use crate::support::*;
use placemap::{Placeholder, Protection::*, Region, Section};

#[test]
fn a_range_passes_between_placeholder_region_and_view() {
    let section = Section::new(BLOCK as u64).unwrap();
    section.view().map().unwrap().write_at(2 * page_size(), &[9]).unwrap();
    let (low, high) = Placeholder::reserve(BLOCK).unwrap().split_at(page_size()).unwrap();
    let base = high.as_ptr().addr();
    let mut region = Region::options().replace(high).unwrap();
    region.commit(.., ReadWrite).unwrap();
    assert!(poke(base, 7));
    let high = region.into_placeholder().unwrap();
    assert_eq!(peek(base), None);
    let view = section.view().range(page_size() as u64..).replace(high).unwrap();
    assert_eq!((peek(base), peek(base + page_size())), (Some(0), Some(9)));
    let whole = low.coalesce(view.into_placeholder().unwrap()).unwrap();
    assert_eq!((whole.len(), peek(base)), (BLOCK, None));
    assert_eq!(placemap::raw::query(base).unwrap().allocation_base, base - page_size());
}

#[test]
fn a_refused_call_hands_its_owner_back() {
    let mut whole = Placeholder::reserve(2 * BLOCK).unwrap();
    for offset in [0, 1, 2 * BLOCK, usize::MAX] {
        let rejected = whole.split_at(offset).unwrap_err();
        assert_eq!(rejected.error().win32_code(), 87);
        whole = rejected.into_inner();
    }
    let rejected = Section::new(BLOCK as u64).unwrap().view().replace(whole).unwrap_err();
    assert_eq!(rejected.error().win32_code(), 487);
    let (low, high) = rejected.into_inner().split_at(BLOCK).unwrap();
    let (high, low) = high.coalesce(low).unwrap_err().into_inner();
    assert_eq!(low.coalesce(high).unwrap().len(), 2 * BLOCK);

    let rejected = Region::new(1).unwrap().into_placeholder().unwrap_err();
    assert_eq!(rejected.error().win32_code(), 487);
    assert_eq!(rejected.into_inner().bytes(..1).unwrap(), [0]);
    let view = Section::new(1).unwrap().view().map().unwrap();
    view.into_placeholder().unwrap_err().into_inner().write_at(0, &[1]).unwrap();
}
