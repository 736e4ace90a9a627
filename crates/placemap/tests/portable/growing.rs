use crate::support::*;
use placemap::{ErrorKind, Follower, GrowingFile};
use std::io::{Seek, SeekFrom, Write};
use std::{fs, fs::File, path::Path};

fn writer(path: &Path, capacity: usize) -> placemap::Result<GrowingFile> {
    GrowingFile::new(
        File::options().read(true).append(true).create(true).open(path).unwrap(),
        capacity,
    )
}

#[test]
fn it_opens_at_any_length_and_keeps_that_exact() {
    let (folder, content) = (tempfile::tempdir().unwrap(), pattern(3 << 20));
    let path = folder.path().join("log");
    let ends = [0, 0, 1, 4096, 65_504, 65_505, 65_536, 65_537, 1 << 20, 3 << 20];
    for pair in ends.windows(2) {
        let mut log = writer(&path, 3 << 20).unwrap();
        assert_eq!(kind(writer(&path, 3 << 20)), ErrorKind::Busy);
        assert_eq!(log.append(&content[pair[0]..pair[1]]), Ok(pair[0]));
        assert_eq!(
            kind(log.append(&vec![0; (3 << 20) + 1 - pair[1]])),
            ErrorKind::OutOfAddressSpace
        );
        // SAFETY: nothing else changes the file.
        assert!(unsafe { log.as_slice() } == &content[..pair[1]]);
        log.flush().and(log.close()).unwrap();
        assert!(fs::read(&path).unwrap() == content[..pair[1]]);
    }
}

#[test]
fn a_follower_stays_in_place_across_writers() {
    let (folder, content) = (tempfile::tempdir().unwrap(), pattern(2 << 20));
    let path = folder.path().join("log");
    fs::write(&path, &content[..5]).unwrap();
    let mut follower = Follower::new(File::open(&path).unwrap(), 1 << 30).unwrap();
    let (address, mut random) = (follower.as_ptr(), fastrand::Rng::with_seed(3));
    for _ in 0..12 {
        let mut log = writer(&path, 1 << 30).unwrap();
        for _ in 0..random.usize(1..4) {
            log.append(&content[log.len()..][..random.usize(..50_000)]).unwrap();
            assert_eq!(follower.refresh(), Ok(log.len()));
        }
        drop(log);
        let mut found = vec![0; follower.refresh().unwrap()];
        follower.read_at(0, &mut found).unwrap();
        assert!(content.starts_with(&found) && follower.as_ptr() == address);
    }
}

#[test]
fn a_kill_leaves_whole_appends_and_all_that_returned() {
    let record = |number: usize| [number as u8 | 1; 777];
    if let Some(path) = role() {
        let mut log = writer(path.as_ref(), 1 << 33).unwrap();
        for turn in 1..100_000 {
            log.append(&record(log.len() / 777)).unwrap();
            if turn == 200 {
                tell(log.len());
            }
        }
        listen();
    }
    let folder = tempfile::tempdir().unwrap();
    for round in 0..6 {
        let path = folder.path().join(format!("log{}", round / 2));
        let mut child = Helper::start(path.to_str().unwrap());
        let promised: usize = child.hear().parse().unwrap();
        std::thread::sleep(std::time::Duration::from_micros(300 * round));
        drop(child);
        let seen = Follower::new(File::open(&path).unwrap(), 1 << 33).unwrap().len();
        assert!(seen >= promised && seen.is_multiple_of(777));
        if round % 2 == 1 {
            writer(&path, 1 << 33).unwrap().close().unwrap();
            let content = fs::read(&path).unwrap();
            assert!(
                content.len() == seen
                    && content
                        .chunks(777)
                        .enumerate()
                        .all(|(number, found)| found == record(number))
            );
        }
    }
}

#[test]
fn an_unknown_trailer_is_refused_and_left_alone() {
    let tail = [u64::from_le_bytes(*b"\xF7pmgrow\n"), 2, 65_536, 0].map(u64::to_le_bytes).concat();
    let file = file_with(&[vec![0; 65_504], tail].concat());
    assert_eq!(
        kind(GrowingFile::new(file.try_clone().unwrap(), 1 << 20)),
        ErrorKind::UnknownVersion
    );
    assert_eq!(file.metadata().unwrap().len(), 65_536);
}

#[cfg(target_os = "linux")]
#[test]
fn a_file_that_cannot_grow_is_an_error_and_loses_nothing() {
    use rustix::process::{Resource, Rlimit, setrlimit};
    isolated(|| {
        let file = file_with(b"");
        setrlimit(Resource::Fsize, Rlimit { current: Some(1 << 20), maximum: None }).unwrap();
        let mut log = GrowingFile::new(file.try_clone().unwrap(), 1 << 30).unwrap();
        let error =
            std::iter::repeat_with(|| log.append(&[7; 1000])).find_map(Result::err).unwrap();
        assert_eq!((error.kind(), log.len()), (ErrorKind::DiskFull, 1_048_000));
        drop(log);
        assert_eq!(file.metadata().unwrap().len(), 1_048_000);
    });
}

#[test]
fn a_duplicate_of_the_file_keeps_no_later_writer_out() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let shared = file.reopen().unwrap();
    let mut log = GrowingFile::new(shared.try_clone().unwrap(), 1 << 20).unwrap();
    log.append(&pattern(1 << 17)).and_then(|_| log.close()).unwrap();
    assert!(GrowingFile::new(shared.try_clone().unwrap(), 1).is_err());
    assert_eq!(writer(file.path(), 1 << 20).unwrap().len(), 1 << 17);
}

fn follower(path: &Path) -> placemap::Result<Follower> {
    Follower::new(File::open(path).unwrap(), 1 << 30)
}

fn append_as_another_tool(path: &Path, bytes: &[u8]) {
    File::options().append(true).open(path).unwrap().write_all(bytes).unwrap();
}

fn first_trailer(size: usize, count: usize) -> Vec<u8> {
    let words = [u64::from_le_bytes(*b"\xF7pmgrow\n"), 1, size as u64, count as u64];
    words.map(u64::to_le_bytes).concat()
}

/// Zeros, with each of the `parts` at its offset, and a trailer of version 1.
fn first_version(size: usize, count: usize, parts: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = [vec![0; size - 32], first_trailer(size, count)].concat();
    parts.iter().for_each(|&(at, part)| bytes[at..][..part.len()].copy_from_slice(part));
    bytes
}

fn checksum(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |sum, &byte| sum.wrapping_mul(1_000_003).wrapping_add(u64::from(byte) + 1))
}

/// What e94dc55 leaves of its files. These bytes must never change.
#[test]
fn files_that_version_1_left_open_are_whole() {
    let (folder, content) = (tempfile::tempdir().unwrap(), pattern(100_000));
    let (path, outgrown) = (folder.path().join("log"), first_trailer(BLOCK, 65_000));
    let lookalike = first_version(BLOCK, 3, &[]);
    let holding = |size, contents: &[u8]| first_version(size, contents.len(), &[(0, contents)]);
    let samples = [
        ("at rest", &content[..777], holding(2 * BLOCK, &content[..777]), true),
        ("full", &content[..65_504], holding(BLOCK, &content[..65_504]), true),
        ("long", &content[..70_000], holding(2 * BLOCK, &content[..70_000]), true),
        ("kept", &lookalike, holding(2 * BLOCK, &lookalike), false),
        // These two are killed within an append.
        (
            "grown",
            &content[..65_000],
            first_version(2 * BLOCK, 65_000, &[(0, &content[..65_000]), (65_504, &outgrown)]),
            true,
        ),
        ("torn", &content[..777], first_version(BLOCK, 777, &[(0, &content[..1500])]), false),
    ];
    // They are those of files that a program built against e94dc55 wrote.
    let written = [
        0x1be0_7548_d877_fdd1,
        0x62c3_bc99_4cf8_e79e,
        0xd9d3_c025_ab7f_c207,
        0xc15d_655f_e768_f211,
    ];
    assert_eq!([0, 1, 2, 3].map(|index| checksum(&samples[index].2)), written);
    for (name, contents, stored, is_cut) in samples {
        _ = fs::remove_file(&path);
        fs::write(&path, &stored).unwrap();
        assert_eq!(follower(&path).unwrap().len(), contents.len(), "{name}");
        writer(&path, contents.len()).unwrap().close().unwrap();
        let closed = fs::read(&path).unwrap();
        assert!(closed == contents && name != "torn" || closed == stored && !is_cut, "{name}");
        let mut log = writer(&path, 1 << 20).unwrap();
        assert_eq!(log.append(b"more"), Ok(contents.len()), "{name}");
        log.close().unwrap();
        let (mut found, read) = ([contents, b"more"].concat(), follower(&path).unwrap());
        read.read_at(0, &mut found).unwrap();
        assert!(read.len() == found.len() && found == [contents, b"more"].concat(), "{name}");
    }
}

#[test]
fn much_data_behind_the_count_of_version_1_is_neither_cut_nor_written_over() {
    let (folder, stored) =
        (tempfile::tempdir().unwrap(), first_version(BLOCK, 9, &[(0, &[7; 9000])]));
    let path = folder.path().join("log");
    fs::write(&path, &stored).unwrap();
    let mut log = writer(&path, 1 << 20).unwrap();
    let error = failure(log.append(b"x"));
    assert_eq!((error.kind(), error.offset()), (ErrorKind::Corrupt, Some(9)));
    assert!(log.close().is_ok() && fs::read(&path).unwrap() == stored);
}

#[test]
fn data_that_ends_like_a_trailer_is_data() {
    let folder = tempfile::tempdir().unwrap();
    let (path, other) = (folder.path().join("log"), folder.path().join("other"));
    let mut log = writer(&other, 1 << 20).unwrap();
    log.append(b"x").unwrap();
    let image = fs::read(&other).unwrap();
    let unknown = [&first_trailer(BLOCK, 0)[..8], &[99], &first_trailer(BLOCK, 0)[9..]].concat();
    let real = image[image.len() - 64..].to_vec();
    for (size, tail) in [(BLOCK, first_trailer(BLOCK, 0)), (BLOCK, unknown), (image.len(), real)] {
        _ = fs::remove_file(&path);
        fs::write(&path, vec![b'x'; size - tail.len()]).unwrap();
        let mut early = follower(&path).unwrap();
        append_as_another_tool(&path, &tail);
        assert_eq!((early.refresh(), follower(&path).unwrap().len()), (Ok(size), size));
        drop(early);
        assert_eq!(writer(&path, 1 << 20).unwrap().append(b"more"), Ok(size));
        assert_eq!(fs::read(&path).unwrap().len(), size + 4);
    }
}

#[test]
fn the_image_of_an_open_file_can_be_stored_in_one() {
    let folder = tempfile::tempdir().unwrap();
    for more in [0, 1, BLOCK] {
        let path = folder.path().join(more.to_string());
        let mut log = writer(&path, 1 << 20).unwrap();
        log.append(b"first").unwrap();
        let image = [fs::read(&path).unwrap(), vec![7; more]].concat();
        log.append(&image[5..]).and_then(|_| log.close()).unwrap();
        for _ in 0..2 {
            let log = writer(&path, 1 << 20).unwrap();
            // SAFETY: nothing else changes the file.
            assert!(unsafe { log.as_slice() } == image);
            log.close().unwrap();
            let copy = folder.path().join("copy");
            fs::write(&copy, fs::read(&path).unwrap()).unwrap();
            assert_eq!([&path, &copy].map(|it| follower(it).unwrap().len()), [image.len(); 2]);
        }
    }
}

#[test]
fn a_file_that_keeps_its_trailer_does_not_grow_with_each_writer() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log");
    writer(&path, 1 << 20).unwrap().append(&first_version(BLOCK, 0, &[])).unwrap();
    let size = fs::metadata(&path).unwrap().len();
    for number in 0..20 {
        assert_eq!(writer(&path, 1 << 20).unwrap().append(b"x"), Ok(BLOCK + number));
    }
    assert_eq!(fs::metadata(&path).unwrap().len(), size);
}

#[test]
fn a_copy_of_an_open_file_opens_with_any_capacity_that_covers_it() {
    let (folder, content) = (tempfile::tempdir().unwrap(), pattern(3 << 20));
    let (path, copy) = (folder.path().join("log"), folder.path().join("copy"));
    let mut log = writer(&path, 1 << 30).unwrap();
    log.append(&content).unwrap();
    fs::write(&copy, fs::read(&path).unwrap()).unwrap();
    let mut log = writer(&copy, content.len() + 1).unwrap();
    assert_eq!(log.append(b"!"), Ok(content.len()));
    assert_eq!(kind(log.append(b"!")), ErrorKind::OutOfAddressSpace);
    log.close().unwrap();
    assert!(fs::read(&copy).unwrap() == [&content, &b"!"[..]].concat());
}

#[test]
fn a_killed_writers_file_opens_with_any_capacity_that_covers_it() {
    if let Some(path) = role() {
        let mut log = writer(path.as_ref(), 1 << 30).unwrap();
        tell(log.append(&[7; 1_000_000]).unwrap());
        listen();
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log");
    Helper::start(path.to_str().unwrap()).hear();
    assert_eq!(Follower::new(File::open(&path).unwrap(), 1_000_000).unwrap().len(), 1_000_000);
    assert_eq!(writer(&path, 1_000_001).unwrap().append(&[7]), Ok(1_000_000));
    assert!(fs::read(&path).unwrap() == [7; 1_000_001]);
}

#[test]
fn what_another_tool_appends_is_never_cut_off() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log");
    let mut log = writer(&path, 1 << 20).unwrap();
    append_as_another_tool(&path, b"before, ");
    assert_eq!(log.append(b"ours"), Ok(8));
    append_as_another_tool(&path, b"theirs");
    let error = failure(log.append(&[7; 2 * BLOCK]));
    assert_eq!((error.kind(), error.offset()), (ErrorKind::Corrupt, Some(12)));
    assert_eq!((log.flush(), log.close()), (Err(error), Err(error)));
    assert_eq!((failure(writer(&path, 1 << 20)), failure(follower(&path))), (error, error));
    let stored = fs::read(&path).unwrap();
    assert!(stored.starts_with(b"before, ours\0") && stored.ends_with(b"theirs"));
}

#[test]
fn a_duplicate_is_no_second_writer_and_keeps_its_position_and_flags() {
    for appends in [false, true] {
        let named = tempfile::NamedTempFile::new().unwrap();
        fs::write(&named, "old, ").unwrap();
        let mut file =
            File::options().read(true).write(!appends).append(appends).open(&named).unwrap();
        file.seek(SeekFrom::Start(2)).unwrap();
        let mut log = GrowingFile::new(file.try_clone().unwrap(), 1 << 20).unwrap();
        assert_eq!(kind(GrowingFile::new(file.try_clone().unwrap(), 1 << 20)), ErrorKind::Busy);
        log.append(b"ours").and_then(|_| log.close()).unwrap();
        assert_eq!(file.stream_position().unwrap(), 2);
        file.write_all(b"!").unwrap();
        assert_eq!(
            fs::read_to_string(&named).unwrap(),
            ["ol!, ours", "old, ours!"][usize::from(appends)]
        );
    }
}

#[test]
fn a_file_that_is_open_only_to_read_is_refused() {
    let named = tempfile::NamedTempFile::new().unwrap();
    assert_eq!(kind(GrowingFile::new(File::open(&named).unwrap(), 1)), ErrorKind::AccessDenied);
}
