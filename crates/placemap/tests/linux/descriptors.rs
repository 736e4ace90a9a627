//! The library's descriptors stay out of the program's way.

use crate::{kernel::*, support::*};
use placemap::{Access, Protection::*, Region, Section, View};
use rustix::process::{Resource, getrlimit};
use std::os::fd::{AsFd, AsRawFd};

#[test]
fn none_takes_the_number_of_a_closed_standard_stream() {
    isolated(|| {
        Forked::run(|| {
            // SAFETY: the child uses these streams no more.
            (0..3).for_each(|number| check(unsafe { libc::close(number) }));
            let _held = (
                Section::options().name(&unique_name()).create(1).unwrap(),
                Region::options().write_watch().commit(1, ReadWrite).unwrap(),
            );
            // SAFETY: the call only asks.
            assert!((0..3).all(|number| unsafe { libc::fcntl(number, libc::F_GETFD) } == -1));
        })
        .succeeds();
    });
}

#[test]
fn a_number_that_the_program_has_reused_is_left_alone() {
    isolated(|| {
        Forked::run(|| {
            let (section, mut watched) = (
                Section::new(1).unwrap(),
                Region::options().write_watch().commit(BLOCK, ReadWrite).unwrap(),
            );
            // SAFETY: this is what a daemon does. The child uses none of its earlier files.
            (3..1024).for_each(|number| _ = unsafe { libc::close(number) });
            let files = Vec::from_iter((0..20).map(|_| file_with(&pattern(BLOCK))));
            assert_eq!(code(section.view().map()), 6);
            watched.bytes_mut(..1).unwrap()[0] = 1;
            assert_eq!(watched.written(..).unwrap().next().unwrap().start, 0);
            drop((section, watched));
            assert!(files.iter().all(|file| file.metadata().unwrap().len() == BLOCK as u64));
        })
        .succeeds();
    });
}

#[test]
fn the_soft_limit_bounds_neither_sections_nor_views() {
    isolated(|| {
        let count = rounds(10_000).max(1500) as usize;
        if !available(
            "many-descriptors",
            getrlimit(Resource::Nofile).maximum > Some(count as u64 + 1100),
        ) {
            return;
        }
        set_limit(Resource::Nofile, 1024);
        let sections = Vec::from_iter((0..count).map(|_| Section::new(1).unwrap()));
        let view =
            |_| Section::from_file(&file_with(b"x"), ReadOnly).unwrap().view().map().unwrap();
        let views = Vec::from_iter((0..count / 2).map(view));
        assert!(
            file_with(b"").as_raw_fd() < 1024 && getrlimit(Resource::Nofile).current == Some(1024)
        );
        assert!(
            sections.iter().all(|section| section.view().map().is_ok())
                && views[0].load(0) == Ok(b'x')
        );
    });
}

#[test]
fn the_programs_record_locks_outlast_sections_and_views() {
    isolated(|| {
        use rustix::fs::{FlockOperation::NonBlockingLockExclusive, fcntl_lock};
        let file = file_with(b"database");
        fcntl_lock(&file, NonBlockingLockExclusive).unwrap();
        let section = Section::from_file(&file, ReadWrite).unwrap();
        drop((
            section.with_access(Access::READ).unwrap().view().map().unwrap(),
            View::from_file(&file).unwrap(),
            section,
        ));
        Forked::run(|| assert!(fcntl_lock(&file, NonBlockingLockExclusive).is_err())).succeeds();
    });
}

#[test]
fn a_read_only_handle_gives_a_read_only_descriptor() {
    let file = file_with(b"abc");
    for section in
        [Section::from_file(&file, ReadOnly), Section::options().protection(ReadOnly).create(1)]
    {
        assert_eq!(
            rustix::io::pwrite(section.unwrap().as_fd(), b"x", 0),
            Err(rustix::io::Errno::BADF)
        );
    }
}
