//! One user's names, between PID namespaces that share `/dev/shm`.

use super::{ask_for_thread, first_byte, on_own_machine, with_first_byte};
use crate::waiting::wait_until;
use crate::{kernel::*, support::*};
use placemap::os::{Waitable, WaitableKind};
use placemap::{Access, Section, raw::Name};
use std::time::Duration;

const NAME: &str = "frames";

/// The next child of this process is the first of a container.
fn leave_host(namespaces: i32) {
    // SAFETY: the call takes a number.
    check(unsafe { libc::unshare(libc::CLONE_NEWPID | libc::CLONE_NEWNS | namespaces) });
}

fn mount_proc() {
    // SAFETY: the strings are terminated, and the namespace of mounts is the container's own.
    check(unsafe {
        libc::mount(c"proc".as_ptr(), c"/proc".as_ptr(), c"proc".as_ptr(), 0, std::ptr::null())
    });
}

fn in_container(namespaces: i32, work: impl FnOnce()) {
    Forked::run(|| {
        leave_host(namespaces);
        Forked::run(|| {
            mount_proc();
            work();
        })
        .succeeds();
    })
    .succeeds();
}

/// Dropping the result kills the container a moment later.
fn held_in_container<T>(setup: impl FnOnce() -> T) -> Forked {
    Forked::holding(|| {
        leave_host(libc::CLONE_NEWNET);
        Forked::holding(|| {
            mount_proc();
            setup()
        })
    })
}

fn make() -> Section {
    with_first_byte(Section::options().name(NAME).create(1).unwrap(), 7)
}

fn open() -> placemap::Result<Section> {
    Section::open(NAME, Access::READ | Access::WRITE)
}

fn is_on_host() -> bool {
    std::fs::read_link("/proc/self/ns/pid").unwrap().ends_with("pid:[4026531836]")
}

fn threads() -> usize {
    std::fs::read_dir("/proc/self/task").unwrap().count()
}

#[test]
fn containers_and_the_host_share_a_name_that_lives_with_its_last_holder() {
    on_own_machine(|| {
        let maker = held_in_container(make);
        Forked::run(|| assert_eq!(first_byte(&open().unwrap()), 7)).succeeds();
        // It has the maker's process id, and the same numbers for its descriptors.
        let second = held_in_container(|| with_first_byte(open().unwrap(), 8));
        drop(maker);
        in_container(libc::CLONE_NEWNET, || {
            let (section, existed) = Section::options().name(NAME).open_or_create(1).unwrap();
            assert_eq!((existed, first_byte(&section)), (true, 8));
        });
        drop(second);
        wait_until("the name outlives its holders", || {
            open().is_err_and(|error| error.win32_code() == 2)
        });
    });
}

#[test]
fn a_mutex_excludes_another_container_until_its_owner_is_killed() {
    on_own_machine(|| {
        let name = Name::new(NAME).unwrap();
        let mutex = |owned| Waitable::create(Some(&name), WaitableKind::Mutex { owned }).unwrap().0;
        let owner = held_in_container(|| mutex(true));
        in_container(0, || {
            assert_eq!(
                Waitable::wait(&[&mutex(true)], false, Some(Duration::from_millis(50))),
                Ok(None)
            )
        });
        let own = mutex(false);
        drop(owner);
        assert!(
            Waitable::wait(&[&own], false, Some(Duration::from_secs(20)))
                .unwrap()
                .unwrap()
                .abandoned
        );
    });
}

#[test]
fn a_forked_child_in_a_container_hands_out_its_parents_name() {
    on_own_machine(|| {
        let _holder = held_in_container(|| {
            let section = make();
            let child = Forked::holding(|| ());
            drop(section);
            child
        });
        in_container(0, || assert_eq!(first_byte(&open().unwrap()), 7));
    });
}

#[test]
fn a_container_reaches_a_process_of_the_host_that_has_no_thread_for_it() {
    on_own_machine(|| {
        let version = Vec::from_iter(
            read("/proc/sys/kernel/osrelease")
                .split('.')
                .take(2)
                .map(|part| part.parse::<u32>().unwrap()),
        );
        let is_unfiltered = number_in(&read("/proc/thread-self/status"), "Seccomp:") == 0;
        if !available(
            "pidfd of a peer on the host",
            is_on_host() && is_unfiltered && version[..] >= [6, 5][..],
        ) {
            return;
        }
        let _holder = Forked::holding(|| (make(), assert_eq!(threads(), 1)));
        // At full length, that is more than a socket's queue holds.
        in_container(0, || {
            (0..rounds(1100)).for_each(|_| assert_eq!(first_byte(&open().unwrap()), 7))
        });
    });
}

#[test]
fn a_holder_without_a_thread_is_named_as_the_cause_and_one_with_it_is_reached() {
    on_own_machine(|| {
        let is_refused = || {
            let text = failure(Section::options().name(NAME).open_or_create(1)).to_string();
            assert!(
                text.contains("another PID namespace") && text.contains("PLACEMAP_NAMES_THREAD=1"),
                "{text}"
            );
        };
        let silent = Forked::holding(|| (ask_for_thread("0"), make()));
        in_container(libc::CLONE_NEWNET, is_refused);
        drop(silent);
        let helpful = Forked::holding(|| (ask_for_thread("1"), make()));
        in_container(libc::CLONE_NEWNET, || assert_eq!(first_byte(&open().unwrap()), 7));
        drop(helpful);
        // On the host, its id is that of a thread of the kernel.
        let _silent = held_in_container(|| {
            Forked::holding(|| (ask_for_thread("0"), make(), assert_eq!(threads(), 1)))
        });
        is_refused();
    });
}

#[test]
fn a_holder_that_is_not_dumpable_is_reached_through_its_thread() {
    on_own_machine(|| {
        let _holder = super::held_by(61001, || {
            // SAFETY: the call takes numbers.
            check(unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0) });
            (ask_for_thread("1"), make())
        });
        super::as_user(61001, || assert_eq!(first_byte(&open().unwrap()), 7));
    });
}

#[test]
fn a_child_of_the_host_starts_no_thread_in_its_container_until_it_uses_a_name() {
    on_own_machine(|| {
        if !available("the host's PID namespace", is_on_host()) {
            return;
        }
        let heir = |uses_it: bool| {
            Forked::holding(|| {
                let section = make();
                leave_host(libc::CLONE_NEWNET);
                let child = Forked::holding(|| {
                    mount_proc();
                    assert_eq!(threads(), 1);
                    uses_it.then(|| Section::options().name("another").create(1).unwrap())
                });
                drop(section);
                child
            })
        };
        let silent = heir(false);
        let error = failure(open()).to_string();
        assert!(error.contains("another PID namespace"), "{error}");
        drop(silent);
        wait_until("the name outlives its holders", || code(open()) == 2);
        let _helpful = heir(true);
        assert_eq!(first_byte(&open().unwrap()), 7);
    });
}
