//! Holders of a name that fork, change their root, or end.

use super::users::{CLIENT, SERVICE, open, share};
use super::{as_user, doors_in, first_byte, held_by, on_own_machine, with_first_byte};
use crate::kernel::*;
use crate::tracer::{self, Traced};
use crate::waiting::wait_until;
use placemap::{Access, ErrorKind, Section};
use std::io::Read;

#[test]
fn a_daemon_hands_out_what_its_parent_made_even_after_a_logout() {
    on_own_machine(|| {
        let (mut lifeline, held) = std::io::pipe().unwrap();
        let mut held = Some(held);
        as_user(SERVICE, || {
            held.take();
            let _section = with_first_byte(share().0, 7);
            std::mem::forget(Forked::holding(|| {
                // SAFETY: the call takes numbers.
                unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, 0) };
                std::thread::spawn(move || lifeline.read(&mut [0]).map(|_| std::process::exit(0)))
            }));
        });
        as_user(CLIENT, || assert_eq!(first_byte(&open().unwrap()), 7));
        doors_in("/dev/shm").iter().for_each(|door| std::fs::remove_file(door).unwrap());
        as_user(CLIENT, || assert_eq!(first_byte(&open().unwrap()), 7));
    });
}

#[test]
fn the_thread_keeps_no_program_alive_and_sockets_do_not_pile_up() {
    on_own_machine(|| {
        for _ in 0..3 {
            drop(held_by(SERVICE, share));
        }
        assert_eq!(doors_in("/dev/shm").len(), 1);
        let ended = Forked::run(|| {
            let _held = share();
            // SAFETY: the alarm ends a process that lingers. No other thread borrows from this one.
            unsafe { (libc::alarm(20), libc::syscall(libc::SYS_exit, 0)) };
        });
        ended.succeeds();
        Forked::run(|| {
            drop(share());
            std::process::exit(0)
        })
        .succeeds();
        assert_eq!(doors_in("/dev/shm"), [""; 0].map(std::path::PathBuf::from));
    });
}

#[test]
fn a_holder_answers_after_chroot_and_in_its_exit_handlers() {
    extern "C" fn linger() {
        // SAFETY: both calls take numbers.
        unsafe { (libc::close(99), libc::pause()) };
    }
    on_own_machine(|| {
        let (mut ended, held) = std::io::pipe().unwrap();
        let _service = Forked::run(move || {
            // SAFETY: the handler is a function of this program, and the number is free.
            unsafe {
                (libc::atexit(linger), libc::dup2(std::os::fd::AsRawFd::as_raw_fd(&held), 99))
            };
            drop(held);
            let _held = with_first_byte(share().0, 7);
            std::os::unix::fs::chroot("/dev/shm").unwrap();
            std::process::exit(0)
        });
        ended.read_to_end(&mut Vec::new()).unwrap();
        as_user(CLIENT, || assert_eq!(first_byte(&open().unwrap()), 7));
    });
}

#[test]
fn a_holder_answers_until_its_last_system_call() {
    on_own_machine(|| {
        if !tracer::is_available() {
            return;
        }
        let mut holder =
            Traced::start(|| with_first_byte(share().0, 7), |_held| std::process::exit(0));
        while holder.run_to_call() && !holder.is_in_call(libc::SYS_exit_group) {}
        as_user(CLIENT, || assert_eq!(first_byte(&open().unwrap()), 7));
    });
}

/// Enters a root whose `/proc` is an ordinary folder, in which a socket can be bound.
fn enter_jail() {
    for fd in 0..64 {
        std::fs::create_dir_all(format!("/dev/shm/jail/proc/thread-self/fd/{fd}")).unwrap();
    }
    std::os::unix::fs::chroot("/dev/shm/jail").unwrap();
}

#[test]
fn a_child_that_is_forked_under_chroot_hands_out_its_parents_names() {
    on_own_machine(|| {
        let _service = Forked::holding(|| {
            super::ask_for_thread("1");
            let private = Section::options().name("own").create(1).unwrap();
            let sections = [share().0, private].map(|section| with_first_byte(section, 7));
            enter_jail();
            let folder = || rustix::fs::stat(".").unwrap().st_ino;
            let before = folder();
            let child = Forked::holding(|| assert_eq!(folder(), before));
            drop(sections);
            child
        });
        as_user(CLIENT, || assert_eq!(first_byte(&open().unwrap()), 7));
        assert_eq!(first_byte(&Section::open("own", Access::READ).unwrap()), 7);
    });
}

#[test]
fn a_child_hands_out_a_name_under_another_mount_of_proc() {
    on_own_machine(|| {
        let _service = Forked::holding(|| {
            let section = with_first_byte(share().0, 7);
            // SAFETY: the arguments are C strings, and the mounts are this test's own.
            check(unsafe {
                libc::mount(
                    c"proc".as_ptr(),
                    c"/proc".as_ptr(),
                    c"proc".as_ptr(),
                    0,
                    std::ptr::null(),
                )
            });
            rustix::fs::mkdir("/dev/shm/closed", 0o700.into()).unwrap();
            std::env::set_current_dir("/dev/shm/closed").unwrap();
            become_user(SERVICE);
            let child = Forked::holding(|| ());
            drop(section);
            child
        });
        as_user(CLIENT, || assert_eq!(first_byte(&open().unwrap()), 7));
    });
}

#[test]
fn a_holder_under_chroot_makes_its_deleted_socket_again() {
    on_own_machine(|| {
        let _service = Forked::holding(|| (with_first_byte(share().0, 7), enter_jail()));
        doors_in("/dev/shm").iter().for_each(|door| std::fs::remove_file(door).unwrap());
        as_user(CLIENT, || assert_eq!(first_byte(&open().unwrap()), 7));
    });
}

#[test]
fn a_child_that_cannot_open_a_record_keeps_its_name_alive() {
    let find = || Section::open("own", Access::READ).map(|section| first_byte(&section));
    for give_up_rights in [|| become_user(SERVICE), enter_jail] {
        on_own_machine(|| {
            super::ask_for_thread("0");
            let service = Forked::holding(|| {
                let section = with_first_byte(Section::options().name("own").create(1).unwrap(), 7);
                let mut section = Some(section);
                give_up_rights();
                // A child's close leaves the name to its parent, and the parent's to its child.
                Forked::run(|| drop(section.take())).succeeds();
                let child = Forked::holding(|| ());
                drop(section);
                child
            });
            assert_eq!(find(), Ok(7));
            drop(service);
            wait_until("the name stays", || {
                find().is_err_and(|error| error.kind() == ErrorKind::NotFound)
            });
        });
    }
}

#[test]
fn children_that_cannot_open_a_record_leave_few_locks_on_it() {
    on_own_machine(|| {
        Forked::run(|| {
            let _section = Section::options().name("own").create(1).unwrap();
            let folder = std::fs::read_dir("/dev/shm/placemap-0").unwrap().flatten();
            let record = folder.filter(|entry| entry.file_name().len() == 32).last().unwrap();
            let record = rustix::fs::stat(record.path()).unwrap();
            let (major, minor) = (libc::major(record.st_dev), libc::minor(record.st_dev));
            let file = format!(" {major:02x}:{minor:02x}:{} ", record.st_ino);
            become_user(SERVICE);
            (0..80).for_each(|_| Forked::run(|| ()).succeeds());
            let locks = std::fs::read_to_string("/proc/locks").unwrap();
            assert!((2..75).contains(&locks.matches(&file).count()), "{locks}");
        })
        .succeeds();
    });
}
