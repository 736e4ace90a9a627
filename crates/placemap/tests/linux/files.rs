//! Files that shrink, fill up, or are huge.

use crate::{kernel::*, support::*};
use placemap::{ErrorKind, Protection::*, Section, View};
use std::os::unix::fs::FileExt;
use std::process::Stdio;

#[test]
fn a_shrunk_file_gives_an_error_with_the_offset() {
    let file = file_with(&pattern(16 * page_size()));
    let view = View::options(&file).range(100..).protection(ReadWrite).map().unwrap();
    file.set_len(2 * page_size() as u64).unwrap();
    std::thread::scope(|scope| {
        for start in [0, 1, 2 * page_size() - 101, 2 * page_size()] {
            let view = &view;
            scope.spawn(move || {
                let mut buffer = vec![0; 3 * page_size()];
                let (error, stop) =
                    (failure(view.read_at(start, &mut buffer)), start.max(2 * page_size() - 100));
                assert_eq!((error.kind(), error.offset()), (ErrorKind::InPage, Some(stop as u64)));
                assert_eq!(buffer[..stop - start], pattern(stop + 100)[start + 100..]);
                assert_eq!(failure(view.write_at(start, &buffer)), error);
            });
        }
    });
    file.set_len(BLOCK as u64).unwrap();
    view.write_at(3 * page_size(), &[1]).unwrap();
}

#[test]
fn a_full_disk_gives_an_error_with_the_offset() {
    let folder = tempfile::tempdir().unwrap();
    let on_small_disk = || {
        if !mount_tmpfs(folder.path(), 0, c"size=64k") {
            return;
        }
        let file = tempfile::tempfile_in(folder.path()).unwrap();
        assert_eq!(code(Section::options().file(&file).create(1 << 20)), 112);
        assert_eq!(file.metadata().unwrap().len(), 0);
        file.set_len(1 << 20).unwrap();
        let error = failure(
            View::options(&file).protection(ReadWrite).map().unwrap().write_at(0, &[1; 1 << 18]),
        );
        assert_eq!((error.kind(), error.offset()), (ErrorKind::InPage, Some(BLOCK as u64)));
    };
    let name = std::thread::current().name().unwrap().to_owned();
    std::thread::scope(|scope| {
        _ = std::thread::Builder::new().name(name).spawn_scoped(scope, on_small_disk).unwrap()
    });
}

fn sparse_file(len: u64) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().write_all_at(b"\n\n", len - 2).unwrap();
    file
}

#[test]
fn relay_counts_five_gibibytes() {
    // Reading a hole in a file on tmpfs takes RAM for good.
    if available("16-GiB", number_in(&read("/proc/meminfo"), "MemTotal:") > 15 << 30) {
        let output = example("relay").arg(sparse_file(5 << 30).path()).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), format!("2 {}\n", 5_u64 << 30));
    }
}

#[test]
fn relay_reports_a_file_that_is_cut_while_it_runs() {
    for mode in [None, Some("--processes")] {
        let file = sparse_file(1 << 40);
        let relay = example("relay")
            .args(mode)
            .arg(file.path())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        while !read(&format!("/proc/{}/maps", relay.id())).contains(file.path().to_str().unwrap()) {
            std::thread::yield_now();
        }
        file.as_file().set_len(0).unwrap();
        let output = relay.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
        assert!(String::from_utf8_lossy(&output.stderr).contains("shrunk"), "{output:?}");
    }
}

#[test]
fn a_commit_makes_the_file_reach_the_end_of_the_range() {
    use placemap::{Protection::ReadWrite, Section};
    use std::os::unix::fs::FileExt;
    let file = file_with(&[b'a'; 100]);
    let section = Section::from_file(&file, ReadWrite).unwrap();
    let mut view = section.view().range(..1 << 20).reserved().map().unwrap();
    // The file ends inside the page; then it is trimmed, inside a page and to a boundary.
    for (len, at) in
        [(100, 100), (50, 60), (0, 9), (7, 3 * page_size()), (2 * page_size(), 2 * page_size())]
    {
        file.set_len(len as u64).unwrap();
        view.commit(at..at + 5, ReadWrite).unwrap();
        view.write_at(at, b"hello").and_then(|()| view.flush(at..at + 5)).unwrap();
        let mut stored = [0; 5];
        file.read_exact_at(&mut stored, at as u64).unwrap();
        assert_eq!(&stored, b"hello");
    }
}
