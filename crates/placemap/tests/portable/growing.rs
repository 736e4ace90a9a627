use crate::support::*;
use placemap::{ErrorKind, Follower, GrowingFile};
use std::{fs, fs::File, path::Path};

fn writer(path: &Path, capacity: usize) -> placemap::Result<GrowingFile> {
    GrowingFile::new(
        File::options()
            .read(true)
            .append(cfg!(unix))
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)
            .unwrap(),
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
