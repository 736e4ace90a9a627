use crate::support::*;
use placemap::{ErrorKind, Protection::*, Section, View};
use std::io::{Read, Seek, SeekFrom, Write};
use std::sync::atomic::Ordering::SeqCst;

fn contents(view: &View) -> Vec<u8> {
    let mut bytes = vec![0; view.len()];
    view.read_at(0, &mut bytes).unwrap();
    bytes
}

fn on_disk(mut file: &std::fs::File) -> Vec<u8> {
    let mut bytes = Vec::new();
    file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
    bytes
}

#[test]
fn any_byte_range_of_a_file_maps() {
    let bytes = pattern(2 * BLOCK + 77);
    let file = file_with(&bytes);
    assert_eq!(contents(&View::from_file(&file).unwrap()), bytes);
    for range in [
        0..1,
        5..5,
        4095..4097,
        BLOCK - 1..BLOCK + 1,
        BLOCK + 3..bytes.len(),
        bytes.len()..bytes.len(),
    ] {
        let view = View::options(&file).range(range.start as u64..range.end as u64).map().unwrap();
        assert_eq!(contents(&view), bytes[range]);
    }
    assert_eq!(code(View::options(&file).range(..=bytes.len() as u64).map()), 5);
    assert_eq!(code(View::options(&file).range(u64::MAX..).map()), 87);
    assert_eq!(code(View::from_file(&file).unwrap().read_at(bytes.len(), &mut [0])), 87);
}

#[test]
fn an_empty_file_gives_an_empty_view_and_no_section() {
    let file = file_with(&[]);
    let view = View::from_file(&file).unwrap();
    assert!(view.is_empty() && contents(&view).is_empty() && view.flush(..).is_ok());
    assert_eq!(code(Section::from_file(&file, ReadOnly)), 1006);
}

#[test]
fn an_offset_can_pass_four_gibibytes() {
    let (mut file, far) = (file_with(&[]), (1 << 32) + 5);
    file.seek(SeekFrom::Start(far)).and_then(|_| file.write_all(b"far")).unwrap();
    assert_eq!(contents(&View::options(&file).range(far..).map().unwrap()), b"far");
}

#[test]
fn writes_reach_the_file_and_copies_do_not() {
    let file = file_with(b"abc");
    let copy = View::options(&file).protection(WriteCopy).map().unwrap();
    let shared = View::options(&file).protection(ReadWrite).map().unwrap();
    copy.write_at(0, b"x").unwrap();
    shared.write_at(1, b"y").and_then(|()| shared.flush(..)).unwrap();
    assert_eq!((contents(&copy), on_disk(&file)), (b"xbc".to_vec(), b"ayc".to_vec()));
}

#[test]
fn a_written_copy_shows_in_a_query() {
    let copy =
        Section::new(2 * page_size() as u64).unwrap().view().protection(WriteCopy).map().unwrap();
    copy.write_at(page_size(), &[1]).unwrap();
    let protections = [0, page_size()].map(|at| copy.query(at).unwrap().protection.unwrap().base());
    assert_eq!(protections, [WriteCopy, ReadWrite]);
}

#[test]
fn a_read_only_file_gives_no_writable_view() {
    let file = std::fs::File::open(std::env::current_exe().unwrap()).unwrap();
    assert_eq!(code(View::options(&file).protection(ReadWrite).map()), 5);
    let mut view = View::from_file(&file).unwrap();
    assert_eq!((code(view.protect(.., ReadWrite)), code(view.write_at(0, &[0]))), (87, 998));
}

#[test]
fn a_copy_stops_at_the_first_bad_byte() {
    let mut view = Section::new(3 * page_size() as u64).unwrap().view().map().unwrap();
    view.write_at(0, &pattern(3 * page_size())).unwrap();
    view.protect(2 * page_size().., NoAccess).unwrap();
    for (start, len) in [
        (3, 3 * page_size() - 3),
        (2 * page_size() - 1, 2),
        (2 * page_size() - 9, 16),
        (2 * page_size() - 40, 70),
        (2 * page_size() + 1, 1),
    ] {
        let (mut buffer, stop) = (vec![0; len], start.max(2 * page_size()));
        let error = std::thread::scope(|scope| {
            scope.spawn(|| failure(view.read_at(start, &mut buffer))).join()
        })
        .unwrap();
        assert_eq!((error.kind(), error.offset()), (ErrorKind::NoAccess, Some(stop as u64)));
        assert_eq!(buffer[..stop - start], pattern(stop)[start..]);
        assert_eq!(failure(view.write_at(start, &buffer)).offset(), Some(stop as u64));
    }
}

#[test]
fn copies_of_every_small_length_are_exact() {
    let (view, bytes) = (Section::new(1).unwrap().view().map().unwrap(), pattern(700));
    for len in 0..600 {
        let mut buffer = [0xFF; 700];
        view.write_at(0, &[0xEE; 700]).and_then(|()| view.write_at(3, &bytes[..len])).unwrap();
        view.read_at(2, &mut buffer[1..len + 3]).unwrap();
        assert_eq!(buffer[..len + 4], [&[0xFF, 0xEE], &bytes[..len], &[0xEE, 0xFF]].concat());
    }
}

#[test]
fn atomics_are_lent_only_where_no_file_can_shrink() {
    let section = Section::new(1).unwrap();
    let views = [(); 2].map(|()| section.view().map().unwrap());
    std::thread::scope(|scope| {
        for view in &views {
            scope.spawn(|| {
                (0..10_000).for_each(|_| _ = view.atomics(8..16).unwrap()[0].fetch_add(1, SeqCst))
            });
        }
    });
    assert_eq!(views[0].atomics(..).unwrap()[1].load(SeqCst), 20_000);
    assert_eq!(code(views[0].atomics(4..12)), 87);
    let file = file_with(&[0; 8]);
    assert_eq!(code(View::options(&file).protection(ReadWrite).map().unwrap().atomics(..)), 1224);
}

#[test]
fn a_view_can_be_aligned() {
    let view = Section::new(1).unwrap().view().align(1 << 26).map().unwrap();
    assert_eq!((view.as_ptr().addr() % (1 << 26), contents(&view)[0]), (0, 0));
}

#[test]
fn a_reserved_view_grows_its_file_in_place() {
    let file = file_with(b"head");
    let mut view = Section::from_file(&file, ReadWrite)
        .unwrap()
        .view()
        .range(..1 << 36)
        .reserved()
        .map()
        .unwrap();
    assert_eq!(code(view.write_at(BLOCK, b"x")), 998);
    view.commit(..=BLOCK, ReadWrite).and_then(|()| view.write_at(BLOCK, b"x")).unwrap();
    let bytes = on_disk(&file);
    assert_eq!((bytes.len(), &bytes[..4], bytes[BLOCK]), (BLOCK + page_size(), &b"head"[..], b'x'));
}
