//! The library's descriptors stay out of the program's way.

use crate::{kernel::*, support::*};
use placemap::{Access, Protection::*, Region, Section, View, os::Descriptor};
use rustix::process::{Resource, getrlimit};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::panic::{catch_unwind, resume_unwind};
use std::{fs::File, hint::black_box, io, sync::Barrier};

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

/// Takes every number below the soft limit. It gives `None` if there is no room above.
fn use_up_the_numbers() -> Option<Vec<File>> {
    available("many-descriptors", getrlimit(Resource::Nofile).maximum > Some(512)).then(|| {
        set_limit(Resource::Nofile, 40);
        Vec::from_iter(std::iter::from_fn(|| File::open("/dev/null").ok()))
    })
}

fn open_null() -> io::Result<OwnedFd> {
    Ok(File::open("/dev/null")?.into())
}

#[test]
fn a_closure_that_opens_beyond_the_soft_limit_runs_on_the_callers_thread_and_stack() {
    #[inline(never)]
    fn use_much_stack() {
        black_box(&mut [0xAA_u8; 200_000]);
    }
    isolated(|| {
        let Some(_taken) = use_up_the_numbers() else { return };
        let mut seen = Vec::new();
        let kept = Descriptor::open(|| {
            let fd = open_null()?;
            let neighbours = [(); 4].map(|()| vec![0_u8; 1 << 20]);
            use_much_stack();
            let is_whole = black_box(neighbours).iter().flatten().all(|&byte| byte == 0);
            seen.push((is_whole, rustix::thread::gettid()));
            Ok(fd)
        });
        assert_eq!(seen, [(true, rustix::thread::gettid())]);
        assert!(kept.unwrap().as_raw_fd() >= 40);
        assert_eq!(getrlimit(Resource::Nofile).current, Some(40));
    });
}

#[test]
fn a_closure_that_panics_or_sets_a_limit_leaves_the_programs_limit() {
    isolated(|| {
        let Some(_taken) = use_up_the_numbers() else { return };
        let panics = || Descriptor::open(|| open_null().inspect(|_| resume_unwind(Box::new(()))));
        assert!(catch_unwind(panics).is_err());
        assert_eq!(getrlimit(Resource::Nofile).current, Some(40));
        for own in [30, getrlimit(Resource::Nofile).maximum.unwrap() as usize] {
            Descriptor::open(|| open_null().inspect(|_| set_limit(Resource::Nofile, own))).unwrap();
            assert_eq!(getrlimit(Resource::Nofile).current, Some(own as u64));
        }
    });
}

#[test]
fn an_open_beyond_the_soft_limit_outlasts_the_end_of_another() {
    isolated(|| {
        let Some(_taken) = use_up_the_numbers() else { return };
        let step = Barrier::new(2);
        let meet = || _ = step.wait();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                // It has raised the limit at the first step, and has lowered it by the third.
                Descriptor::open(|| open_null().inspect(|_| (0..2).for_each(|_| meet()))).unwrap();
                meet();
            });
            meet();
            let mut calls = 0;
            let kept = Descriptor::open(|| {
                calls += 1;
                match calls {
                    1 => return Err(io::Error::from_raw_os_error(libc::EMFILE)),
                    2 => (0..2).for_each(|_| meet()),
                    _ => {}
                }
                open_null()
            });
            assert!(kept.is_ok() && calls == 3);
        });
        assert_eq!(getrlimit(Resource::Nofile).current, Some(40));
    });
}

#[test]
fn an_open_beyond_the_soft_limit_outlasts_the_programs_setting_that_anew() {
    isolated(|| {
        let Some(_taken) = use_up_the_numbers() else { return };
        let open_and_set = || {
            let mut calls = 0;
            Descriptor::open(|| {
                calls += 1;
                match calls {
                    1 => return Err(io::Error::from_raw_os_error(libc::EMFILE)),
                    2 => set_limit(Resource::Nofile, 40),
                    _ => {}
                }
                open_null()
            })
        };
        assert!(open_and_set().is_ok());
        // This time another open has raised the limit.
        Descriptor::open(|| open_null().inspect(|_| assert!(open_and_set().is_ok()))).unwrap();
        assert_eq!(getrlimit(Resource::Nofile).current, Some(40));
    });
}

#[test]
fn a_limit_that_is_set_between_two_raises_stands() {
    isolated(|| {
        let Some(_taken) = use_up_the_numbers() else { return };
        let step = Barrier::new(2);
        let meet = || _ = step.wait();
        let open_slowly = || {
            Descriptor::open(|| open_null().inspect(|_| (0..2).for_each(|_| meet()))).unwrap();
        };
        std::thread::scope(|scope| {
            let mut first = Some(scope.spawn(open_slowly));
            meet();
            set_limit(Resource::Nofile, 30);
            let mut end_the_first = |_: &OwnedFd| {
                meet();
                first.take().unwrap().join().unwrap();
            };
            Descriptor::open(|| open_null().inspect(&mut end_the_first)).unwrap();
        });
        assert_eq!(getrlimit(Resource::Nofile).current, Some(30));
    });
}

#[test]
fn an_open_aside_leaves_the_processs_limit_alone() {
    isolated(|| {
        let Some(_taken) = use_up_the_numbers() else { return };
        let (process, mut limit) =
            (std::process::id() as i32, libc::rlimit { rlim_cur: 0, rlim_max: 0 });
        // SAFETY: the closure makes two system calls, of which one writes the local.
        let kept = unsafe {
            Descriptor::open_aside(|| {
                libc::prlimit(process, libc::RLIMIT_NOFILE, std::ptr::null(), &mut limit);
                open_null()
            })
        };
        assert!(kept.unwrap().as_raw_fd() >= 40);
        assert_eq!(limit.rlim_cur, 40);
    });
}
