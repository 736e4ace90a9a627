use crate::support::*;
use placemap::{AddressSpace, Protection, Protection::*, Region, Section};

const PAGES: usize = 48;

/// A mapped page: its protection, and which of the model's bytes it starts with.
type Page = Option<(Protection, usize)>;

#[test]
fn random_calls_agree_with_an_array() {
    let mut random = fastrand::Rng::with_seed(3);
    let section = Section::new((PAGES * page_size()) as u64).unwrap();
    let mut space = AddressSpace::reserve(PAGES * page_size()).unwrap();
    // The section's pages come first, and each private page adds a byte.
    let (mut pages, mut bytes): ([Page; PAGES], _) = ([None; PAGES], vec![0; PAGES]);
    for step in 0..4000 {
        let first = random.usize(..PAGES);
        let span = first..PAGES.min(first + random.usize(1..10));
        let range = span.start * page_size()..span.end * page_size();
        let protection = [NoAccess, ReadOnly, ReadWrite, ReadWrite][random.usize(..4)];
        let mapped = pages[span.clone()].iter().flatten().count();
        match random.u8(..5) {
            kind @ (0 | 1) => {
                let source =
                    if kind == 0 { random.usize(..=PAGES - span.len()) } else { bytes.len() };
                let result = match kind {
                    0 => space.map(range, &section, (source * page_size()) as u64, protection),
                    _ => space.map_private(range, protection),
                };
                assert_eq!(code(result), if mapped == 0 { 0 } else { 487 }, "step {step}");
                if mapped == 0 {
                    bytes.resize(bytes.len().max(source + span.len()), 0);
                    pages[span]
                        .iter_mut()
                        .zip(source..)
                        .for_each(|(page, byte)| *page = Some((protection, byte)));
                }
            }
            2 => {
                assert_eq!(
                    code(space.protect(range, protection)),
                    if mapped == span.len() { 0 } else { 487 }
                );
                if mapped == span.len() {
                    pages[span].iter_mut().flatten().for_each(|page| page.0 = protection);
                }
            }
            3 => {
                space.unmap(range).unwrap();
                pages[span].fill(None);
            }
            _ => {
                for index in span {
                    let (value, writable) =
                        (random.u8(..), pages[index].filter(|page| page.0 == ReadWrite));
                    assert_eq!(
                        space.write_at(index * page_size(), &[value]).is_ok(),
                        writable.is_some()
                    );
                    writable.into_iter().for_each(|(_, byte)| bytes[byte] = value);
                }
            }
        }
        for (index, page) in pages.iter().enumerate().take(first + 14).skip(first.saturating_sub(6))
        {
            let wanted = page.filter(|page| page.0 != NoAccess).map(|(_, byte)| bytes[byte]);
            assert_eq!(
                peek(space.as_ptr().addr() + index * page_size()),
                wanted,
                "step {step}, page {index}"
            );
        }
    }
}

#[test]
fn holes_stay_reserved_until_the_drop() {
    isolated(|| {
        let mut space = AddressSpace::reserve(3 * BLOCK).unwrap();
        let hole = Region::options().at(space.as_ptr().addr() + BLOCK);
        space.map(.., &Section::new(3 * BLOCK as u64).unwrap(), 0, ReadWrite).unwrap();
        space.unmap(BLOCK..2 * BLOCK).unwrap();
        assert_eq!(failure(space.write_at(9, &[0; BLOCK])).offset(), Some(BLOCK as u64));
        assert_eq!(code(hole.reserve(1)), 487);
        drop(space);
        hole.reserve(2 * BLOCK).unwrap();
    });
}

#[test]
fn a_refused_call_changes_nothing() {
    let (section, mut space) =
        (Section::new(BLOCK as u64).unwrap(), AddressSpace::reserve(4 * BLOCK).unwrap());
    assert_eq!(code(space.map(BLOCK..3 * BLOCK, &section, 0, ReadWrite)), 5);
    assert_eq!(code(space.map(..BLOCK, &section, 1, ReadWrite)), 1132);
    assert_eq!(code(space.map_private(1..page_size(), ReadWrite)), 87);
    space.map(..BLOCK, &section, 0, WriteCopy).and_then(|()| space.write_at(0, &[7])).unwrap();
    assert_eq!(code(space.unmap(page_size()..)), 87);
    assert_eq!(peek(space.as_ptr().addr()), Some(7));
    space.unmap(..).and_then(|()| space.map_private(.., ReadOnly)).unwrap();
}
