//! Files that shrink, fill up, or are huge.

use crate::{kernel::*, support::*};
use placemap::{ErrorKind, Protection::*, Section, View};
use std::os::unix::fs::FileExt;
use std::process::Stdio;

/// Cuts the file at each byte of a word, and at the bytes before it.
fn assert_that_no_atomic_passes_the_end(view: &View, lead: usize, cut: impl Fn(usize)) {
    for at in [8, page_size() - lead + 8, view.len() - 8] {
        for (end, old) in (at - 3..at + 8).flat_map(|end| [(end, 0_u64), (end, 5)]) {
            cut(lead + view.len());
            view.store(at, old).unwrap();
            cut(lead + end);
            // What a copy leaves behind the end proves nothing.
            view.write_at(at, &old.to_le_bytes()).unwrap();
            let kept = view.load::<u64>(at).unwrap();
            let errors = [
                failure(view.store(at, 0_u64)),
                failure(view.fetch_add(at, 1_u64)),
                failure(view.compare_exchange(at, kept, u64::MAX)),
            ];
            let expected = (ErrorKind::InPage, Some(at as u64));
            assert_eq!(errors.map(|it| (it.kind(), it.offset())), [expected; 3]);
            assert_eq!(view.load(at), Ok(kept));
            assert_eq!(view.store(end - 1, 7_u8).and(view.load(end - 1)), Ok(7_u8));
        }
    }
}

#[test]
fn an_atomic_in_the_rest_of_the_page_in_which_a_file_ends_is_refused() {
    let (lead, len) = (24, 3 * page_size() as u64);
    let unnamed = file_with(&pattern(len as usize));
    let view = View::options(&unnamed).range(lead as u64..).protection(ReadWrite).map().unwrap();
    assert_that_no_atomic_passes_the_end(&view, lead, |to| unnamed.set_len(to as u64).unwrap());

    let folder = tempfile::tempdir().unwrap();
    let mut path = folder.path().join("first");
    std::fs::write(&path, pattern(len as usize)).unwrap();
    let open = |path: &_| std::fs::File::options().read(true).write(true).open(path).unwrap();
    let view = View::options(&open(&path)).protection(ReadWrite).map().unwrap();
    for name in ["second", "third"] {
        assert_that_no_atomic_passes_the_end(&view, 0, |to| {
            open(&path).set_len(to as u64).unwrap()
        });
        std::fs::rename(&path, folder.path().join(name)).unwrap();
        // Another file takes the name, and is not mistaken for it.
        std::fs::write(std::mem::replace(&mut path, folder.path().join(name)), b"").unwrap();
    }
    // Only a descriptor of another name is left.
    let other = folder.path().join("linked");
    std::fs::hard_link(&path, &other).and_then(|()| std::fs::remove_file(&path)).unwrap();
    let linked = open(&other);
    assert_that_no_atomic_passes_the_end(&view, 0, |to| linked.set_len(to as u64).unwrap());
}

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
    let has_ram = number_in(&read("/proc/meminfo"), "MemTotal:") > 15 << 30;
    if available("full-length", rounds(2) == 2) && available("16-GiB", has_ram) {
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
