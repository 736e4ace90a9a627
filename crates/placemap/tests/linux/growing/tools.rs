//! What other tools may do to a growing file.

use crate::{kernel::*, support::*};
use placemap::{ErrorKind, Follower, GrowingFile};
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use tempfile::NamedTempFile;

/// Whether files in `folder` can have extended attributes.
pub fn has_notes(folder: &Path) -> bool {
    let set = rustix::fs::setxattr(folder, "user.trial", b"", rustix::fs::XattrFlags::empty());
    available("extended-attributes", set.is_ok())
}

fn writer(file: &NamedTempFile) -> placemap::Result<GrowingFile> {
    GrowingFile::new(file.reopen().unwrap(), 1 << 40)
}

fn killed_after(bytes: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    drop(Forked::holding(|| {
        writer(&file).and_then(|mut log| log.append(bytes).map(|_| log)).unwrap()
    }));
    file
}

#[test]
fn a_trailer_is_found_however_much_has_been_appended_behind_it() {
    isolated(|| {
        for (len, more) in
            [(7, 1), (7, BLOCK), (5 << 20, 1), (5 << 20, 17 << 20), (5 << 20, 40 << 30)]
        {
            let file = killed_after(&vec![7; len]);
            let size = file.as_file().metadata().unwrap().len() + more as u64;
            // A small file system, or a limit, may refuse the longest.
            if !available("large-files", file.as_file().set_len(size).is_ok()) {
                return;
            }
            let error = failure(writer(&file));
            assert_eq!((error.kind(), error.offset()), (ErrorKind::Corrupt, Some(len as u64)));
            assert_eq!(failure(Follower::new(file.reopen().unwrap(), 1 << 40)), error);
            assert_eq!(file.as_file().metadata().unwrap().len(), size);
        }
    });
}

#[test]
fn bytes_that_were_cut_off_never_read_as_zeros() {
    for (kept, extended) in [(0, 0), (100, 100), (5000, 5000), (0, 200_000)] {
        let file = NamedTempFile::new().unwrap();
        let mut log = writer(&file).unwrap();
        log.append(&[7; 10_000]).unwrap();
        let follower = Follower::new(file.reopen().unwrap(), 1 << 20).unwrap();
        file.as_file().set_len(kept).and_then(|()| file.as_file().set_len(extended)).unwrap();
        let at = kept as usize;
        assert!(log.read_at(at, &mut [9]).is_err());
        // To a follower, the zeros of a tool that extends a file are that tool's bytes.
        assert!(extended > kept || follower.read_at(at, &mut [9]).is_err());
        assert_eq!(kind(log.write_at(at, &[1])), ErrorKind::Corrupt);
        assert_eq!(kind(log.append(b"x")), ErrorKind::Corrupt);
        assert_eq!(kind(log.flush()), ErrorKind::Corrupt);
        assert_eq!(kind(log.close()), ErrorKind::Corrupt);
        assert_eq!(fs::read(&file).unwrap().len() as u64, extended);
    }
}

#[test]
fn an_append_fails_however_little_has_been_cut_off_the_trailer() {
    for cut in 1..=64 {
        let file = NamedTempFile::new().unwrap();
        let mut log = writer(&file).unwrap();
        log.append(&[7; 1000]).unwrap();
        file.as_file().set_len(file.as_file().metadata().unwrap().len() - cut).unwrap();
        let error = failure(log.append(b"x"));
        assert_eq!((error.kind(), error.offset()), (ErrorKind::Corrupt, Some(1000)), "{cut}");
    }
}

#[test]
fn a_count_that_was_cut_and_has_become_zeros_is_not_believed() {
    isolated(|| {
        for cut in 1..=8 {
            let file = killed_after(&[7; 3000]);
            let size = file.as_file().metadata().unwrap().len();
            file.as_file().set_len(size - cut).and_then(|()| file.as_file().set_len(size)).unwrap();
            assert_eq!(kind(writer(&file)), ErrorKind::Corrupt);
            let copy = Follower::new(file_with(&fs::read(&file).unwrap()), 1 << 20);
            assert!(copy.map_or(true, |copy| copy.len() == 3000));
        }
    });
}

#[test]
fn with_no_note_a_close_cuts_padding_that_still_has_a_part_of_its_trailer() {
    isolated(|| {
        forbid(libc::SYS_fsetxattr);
        let file = NamedTempFile::new().unwrap();
        let mut log = writer(&file).unwrap();
        log.append(&[0; 1000]).unwrap();
        file.as_file().set_len(file.as_file().metadata().unwrap().len() - 1).unwrap();
        assert_eq!(kind(log.close()), ErrorKind::Corrupt);
        assert_eq!(writer(&file).unwrap().len(), 1000);
    });
}

#[test]
fn a_rotated_file_opens_again_with_what_it_has() {
    let file = NamedTempFile::new().unwrap();
    let mut log = writer(&file).unwrap();
    log.append(&[0; 10_000]).unwrap();
    file.as_file().set_len(0).unwrap();
    assert!(log.close().is_err());
    File::options().append(true).open(&file).unwrap().write_all(&[0; 20_000]).unwrap();
    assert_eq!(writer(&file).unwrap().len(), 20_000);
}

#[test]
fn the_zeros_of_a_tool_that_has_refilled_the_file_are_not_cut() {
    let folder = tempfile::tempdir().unwrap();
    if !has_notes(folder.path()) {
        return;
    }
    let (file, mut record) = (NamedTempFile::new_in(&folder).unwrap(), [0; 64]);
    let mut log = writer(&file).unwrap();
    log.append(&[7; 10]).unwrap();
    record[..6].copy_from_slice(b"theirs");
    fs::write(&file, record).unwrap();
    assert_eq!(kind(log.close()), ErrorKind::Corrupt);
    assert_eq!(fs::read(&file).unwrap(), record);
}

#[test]
fn a_file_opens_once_it_is_cut_to_the_offset_of_the_error() {
    isolated(|| {
        let file = killed_after(&[0; 1000]);
        File::options().append(true).open(&file).unwrap().write_all(b"theirs").unwrap();
        file.as_file().set_len(failure(writer(&file)).offset().unwrap()).unwrap();
        assert_eq!(writer(&file).unwrap().len(), 1000);
    });
}

#[test]
fn reading_numbers_from_a_closed_file_takes_no_system_call() {
    isolated(|| {
        let file = file_with(&7_u64.to_le_bytes().repeat(100_000));
        let follower = Follower::new(file.try_clone().unwrap(), 1 << 20).unwrap();
        let log = GrowingFile::new(file, 1 << 20).unwrap();
        follower.read_at(0, &mut [0]).unwrap();
        if crate::intercept::start() {
            let read = || (follower.read_at(8, &mut [0; 8]), log.read_at(8, &mut [0; 8]));
            assert_eq!(crate::intercept::exactly(0, read), (Ok(()), Ok(())));
        }
    });
}

#[test]
fn a_closed_file_has_no_attribute_left() {
    let file = NamedTempFile::new().unwrap();
    writer(&file).unwrap().append(&[0; 100]).unwrap();
    let mut names = [0; 1000];
    let len = rustix::fs::flistxattr(file.as_file(), &mut names[..]).unwrap_or(0);
    assert!(!String::from_utf8_lossy(&names[..len]).contains("placemap"));
}

#[test]
fn a_full_disk_is_an_error_that_loses_nothing() {
    isolated(|| {
        let folder = tempfile::tempdir().unwrap();
        if !mount_tmpfs(folder.path(), 0, c"size=1m") {
            return;
        }
        let file = NamedTempFile::new_in(&folder).unwrap();
        let mut log = writer(&file).unwrap();
        let error =
            std::iter::repeat_with(|| log.append(&[7; 1000])).find_map(Result::err).unwrap();
        assert_eq!((error.kind(), log.len()), (ErrorKind::DiskFull, 1_048_000));
        log.close().unwrap();
        assert!(fs::read(&file).unwrap() == [7; 1_048_000]);
    });
}

#[test]
fn a_flush_through_the_trait_leaves_no_page_dirty() {
    let file = NamedTempFile::new().unwrap();
    let is_in_memory = rustix::fs::fstatfs(file.as_file()).unwrap().f_type == 0x0102_1994;
    let mut log = writer(&file).unwrap();
    log.write_all(&[7; 100_000]).unwrap();
    let address = log.as_ptr().addr();
    let dirty = || smaps(address, "Shared_Dirty:") + smaps(address, "Private_Dirty:");
    if available("disk", !is_in_memory && dirty() > 0) {
        Write::flush(&mut log).unwrap();
        assert_eq!(dirty(), 0);
    }
}
