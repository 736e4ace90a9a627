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

#[test]
fn a_resized_view_shows_the_same_bytes_with_the_same_protections() {
    let (file, page) = (file_with(&pattern(3 * BLOCK)), page_size());
    let options = View::options(&file).protection(ReadWrite).align(1 << 20);
    let mut view = options.range(100..100).map().unwrap();
    view.resize(&file, BLOCK + page).unwrap();
    view.protect(BLOCK..BLOCK + 1, ReadOnly).unwrap();
    for len in [3 * BLOCK - 100, BLOCK + 1] {
        view.resize(&file, len).unwrap();
        assert!(contents(&view) == pattern(3 * BLOCK)[100..][..len]);
        assert_eq!(view.as_ptr().addr() % (1 << 20), 100);
        assert_eq!(kind(view.write_at(BLOCK, &[1])), ErrorKind::NoAccess);
    }
    view.protect(.., ReadOnly).and_then(|()| view.resize(&file, 2 * BLOCK)).unwrap();
    assert_eq!(kind(view.write_at(2 * BLOCK - 1, &[1])), ErrorKind::NoAccess);
    view.resize(&file, 0).and_then(|()| view.resize(&file, 1)).unwrap();
    view.write_at(0, &[255]).unwrap();
    assert_eq!((on_disk(&file)[100], on_disk(&file).len()), (255, 3 * BLOCK));
}

#[test]
fn a_refused_resize_leaves_the_view_as_it_was() {
    let (file, other) = (file_with(&pattern(BLOCK)), file_with(&pattern(2 * BLOCK)));
    let mut view = View::from_file(&file).unwrap();
    let address = view.as_ptr();
    assert_eq!([BLOCK + 1, usize::MAX].map(|len| view.resize(&file, len).is_err()), [true; 2]);
    assert_eq!(code(view.resize(&other, 1)), 87);
    assert!(view.as_ptr() == address && contents(&view) == pattern(BLOCK));
    let placeholder = placemap::Placeholder::reserve(BLOCK).unwrap();
    let fixed = [
        View::options(&file).protection(WriteCopy).map().unwrap(),
        View::options(&file).replace(placeholder).unwrap(),
        Section::from_file(&file, ReadOnly).unwrap().view().map().unwrap(),
    ];
    assert_eq!(fixed.map(|mut view| code(view.resize(&file, 1))), [87; 3]);
}

#[test]
fn atomics_of_each_width_change_only_their_own_bytes() {
    let file = file_with(&[255; 24]);
    let view = View::options(&file).protection(ReadWrite).map().unwrap();
    macro_rules! check {
        ($($type:ty),*) => {$(
            let (at, full) = (size_of::<$type>(), !0 as $type);
            assert_eq!(view.fetch_add::<$type>(at, 3), Ok(full));
            assert_eq!(view.compare_exchange::<$type>(at, 1, 9), Ok(Err(2)));
            assert_eq!(view.compare_exchange::<$type>(at, 2, 0), Ok(Ok(2)));
            assert_eq!(on_disk(&file), [vec![255; at], vec![0; at], vec![255; 24 - 2 * at]].concat());
            view.store(at, full).unwrap();
            assert_eq!(view.compare_exchange(at, full, full), Ok(Ok(full)));
            assert!(code(view.store(24, full)) == 87 && (at == 1 || code(view.store(1, full)) == 87));
        )*};
    }
    check!(u8, i8, u16, i16, u32, i32, u64, i64);
    let read_only = View::from_file(&file).unwrap();
    assert_eq!(kind(read_only.compare_exchange(0, 1_u8, 2)), ErrorKind::NoAccess);
}

#[test]
fn atomic_additions_through_two_views_of_a_file_all_count() {
    let (file, count) = (file_with(&[0; 8]), rounds(200_000));
    std::thread::scope(|scope| {
        for _ in 0..2 {
            let view = View::options(&file).protection(ReadWrite).map().unwrap();
            scope.spawn(move || (0..count).for_each(|_| _ = view.fetch_add(0, 1_u64).unwrap()));
        }
    });
    assert_eq!(on_disk(&file), (2 * count).to_le_bytes());
}

/// Windows does not let a mapped file shrink.
#[cfg(target_os = "linux")]
#[test]
fn atomics_and_a_resize_give_an_error_once_the_file_is_truncated() {
    let file = file_with(&pattern(2 * BLOCK));
    let mut view = View::options(&file).protection(ReadWrite).map().unwrap();
    file.set_len(10).unwrap();
    let errors = [
        failure(view.store(BLOCK, 1_u32)),
        failure(view.fetch_add(BLOCK, 1_u64)),
        failure(view.compare_exchange(BLOCK, 0_u16, 1)),
    ];
    assert_eq!(
        errors.map(|it| (it.kind(), it.offset())),
        [(ErrorKind::InPage, Some(BLOCK as u64)); 3]
    );
    assert!(view.resize(&file, BLOCK).is_err());
    view.resize(&file, 10).unwrap();
    assert_eq!(contents(&view), pattern(10));
}
