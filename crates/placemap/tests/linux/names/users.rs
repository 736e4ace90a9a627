//! Names that all users share, among processes that mean well.

use super::{as_user, first_byte, held_by, on_own_machine, with_first_byte, word};
use crate::tracer::{self, Traced};
use crate::waiting::wait_until;
use crate::{kernel::*, support::*};
use placemap::os::{self, Waitable, WaitableKind};
use placemap::{Access, ErrorKind, Event, Protection::*, Ring, Section, SectionKind, raw::Name};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::os::{fd::AsFd, unix::process::ExitStatusExt};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

pub const NAME: &str = "Global\\shared";
pub const SERVICE: u32 = 61001;
pub const CLIENT: u32 = 61002;
pub const THIRD: u32 = 61003;

pub fn share() -> (Section, bool) {
    Section::options().name(NAME).for_all_users().open_or_create(1).unwrap()
}

pub fn open() -> placemap::Result<Section> {
    Section::open(NAME, Access::READ | Access::WRITE)
}

pub fn share_waitable(name: &str, kind: WaitableKind) -> Waitable {
    Waitable::create(Some(&Name::new(name).unwrap().for_all_users().unwrap()), kind).unwrap().0
}

fn inode(section: &Section) -> u64 {
    rustix::fs::fstat(section).unwrap().st_ino
}

#[test]
fn a_name_lasts_while_any_user_holds_it_and_its_ram_goes_with_the_last() {
    const LEN: usize = 128 << 20;
    on_own_machine(|| {
        let maker = held_by(SERVICE, || {
            let section = Section::options().name(NAME).for_all_users().create(LEN as u64).unwrap();
            advise(
                std::mem::ManuallyDrop::new(section.view().map().unwrap()).as_ptr().addr(),
                LEN,
                libc::MADV_POPULATE_WRITE,
            );
            with_first_byte(section, 7)
        });
        let heir = held_by(CLIENT, || {
            let (section, existed) = share();
            assert_eq!((existed, first_byte(&section)), (true, 7));
            with_first_byte(section, 8)
        });
        drop(maker);
        for uid in [SERVICE, CLIENT, THIRD] {
            as_user(uid, || assert_eq!(first_byte(&open().unwrap()), 8));
        }
        let shared = || number_in(&read("/proc/meminfo"), "Shmem:");
        let before = shared();
        drop(heir);
        assert!(shared() + LEN / 2 < before);
        as_user(THIRD, || assert_eq!((code(open()), share().1), (2, false)));
    });
}

#[test]
fn events_mutexes_semaphores_and_rings_join_two_users() {
    const SOON: Option<Duration> = Some(Duration::from_secs(20));
    on_own_machine(|| {
        let open = |name| Waitable::open(&Name::new(name).unwrap()).unwrap();
        let _maker = held_by(SERVICE, || {
            let ring = Ring::create_for_all_users("Global\\ring", 1).unwrap();
            let (mut producer, event) = (
                ring.producer().unwrap(),
                Event::open_or_create_for_all_users("Global\\event").unwrap().0,
            );
            let jobs =
                share_waitable("Global\\jobs", WaitableKind::Semaphore { count: 0, maximum: 9 });
            std::thread::spawn(move || {
                event.wait().and_then(|()| jobs.release(2)).unwrap();
                producer.send(b"done").unwrap();
                std::thread::sleep(Duration::MAX);
            })
        });
        let owner =
            held_by(THIRD, || share_waitable("Global\\lock", WaitableKind::Mutex { owned: true }));
        as_user(CLIENT, || {
            // As on Windows, the security of a call that finds the object does not count.
            let (event, existed) = Event::open_or_create("Global\\event").unwrap();
            let (mut consumer, mut message) =
                (Ring::open("Global\\ring").unwrap().consumer().unwrap(), Vec::new());
            assert!(existed && event.set().is_ok() && consumer.recv(&mut message).unwrap());
            assert_eq!((&message[..], open("Global\\jobs").release(1)), (&b"done"[..], Ok(2)));
        });
        let lock = open("Global\\lock");
        assert_eq!(Waitable::wait(&[&lock], false, Some(Duration::from_millis(30))), Ok(None));
        drop(owner);
        assert!(Waitable::wait(&[&lock], false, SOON).unwrap().unwrap().abandoned);
    });
}

#[test]
fn a_mutex_stays_owned_when_its_owner_closes_the_handle_beside_another_user() {
    on_own_machine(|| {
        let other = held_by(CLIENT, || share_waitable(NAME, WaitableKind::Mutex { owned: false }));
        let take = || {
            Waitable::wait(
                &[&Waitable::open(&Name::new(NAME).unwrap()).unwrap()],
                false,
                Some(Duration::ZERO),
            )
        };
        let _owner = held_by(SERVICE, || take().unwrap().unwrap());
        assert_eq!(take(), Ok(None));
        drop(other);
    });
}

#[test]
fn every_other_name_stays_private() {
    on_own_machine(|| {
        assert_eq!(code(Section::options().name("Local\\a").for_all_users().create(1)), 87);
        assert_eq!(code(Section::options().for_all_users().create(1)), 87);
        let _holder = held_by(SERVICE, || {
            let private = ["Global\\own", "shared"]
                .map(|name| Section::options().name(name).create(1).unwrap());
            // The object is there already, and keeps its security.
            let again =
                Section::options().name("Global\\own").for_all_users().open_or_create(1).unwrap();
            (private, again, share())
        });
        as_user(CLIENT, || {
            assert_eq!(
                ["Global\\own", "shared"].map(|name| code(Section::open(name, Access::READ))),
                [2; 2]
            );
            let error = failure(Section::options().name(NAME).open_or_create(1));
            assert!(
                error.win32_code() == 5 && error.to_string().contains("another user"),
                "{error}"
            );
            let _opened = open().unwrap();
            assert_eq!(code(Section::options().name(NAME).open_or_create(1)), 5);
        });
        let _roots = Section::options().name("Global\\root").for_all_users().create(1).unwrap();
        as_user(CLIENT, || {
            assert!(Section::options().name("Global\\root").open_or_create(1).unwrap().1)
        });
    });
}

/// A file that only this process can write.
fn guarded_file(len: usize) -> std::fs::File {
    let file = file_with(&vec![7; len]);
    file.set_permissions(PermissionsExt::from_mode(0o600)).unwrap();
    file
}

#[test]
fn no_descriptor_of_another_user_can_write_a_read_only_section() {
    on_own_machine(|| {
        for (has_file, kind) in [
            (false, SectionKind::Committed),
            (false, SectionKind::Reserved),
            (true, SectionKind::Committed),
        ] {
            let _maker = Forked::holding(|| {
                let (file, options) = (
                    guarded_file(9),
                    Section::options().name(NAME).for_all_users().protection(ReadOnly).kind(kind),
                );
                let section =
                    if has_file { options.file(&file) } else { options }.create(9).unwrap();
                // It still hands the section out afterwards.
                become_user(SERVICE);
                section
            });
            let attempt = || {
                let section = open().unwrap();
                assert!(section.view().protection(ReadWrite).map().is_err());
                assert!(
                    kind == SectionKind::Reserved || first_byte(&section) == 7 * u8::from(has_file)
                );
                for entry in std::fs::read_dir("/proc/self/fd").unwrap() {
                    let path = entry.unwrap().path();
                    if rustix::fs::stat(&path).is_ok_and(|stat| stat.st_ino == inode(&section)) {
                        assert!(
                            !path.symlink_metadata().unwrap().permissions().mode() & 0o200 != 0
                        );
                        assert!(std::fs::File::options().write(true).open(&path).is_err());
                    }
                }
                section
            };
            let _second = held_by(CLIENT, attempt);
            as_user(CLIENT, || drop(attempt()));
        }
    });
}

#[test]
fn another_user_gets_a_file_only_if_the_section_covers_it() {
    on_own_machine(|| {
        let file = guarded_file(2 * BLOCK);
        let make =
            |len| Section::options().name(NAME).for_all_users().file(&file).create(len).unwrap();
        let part = Forked::holding(|| make(BLOCK as u64));
        as_user(CLIENT, || assert!(failure(open()).to_string().contains("part of its file")));
        drop(part);
        let whole = Forked::holding(|| make(0));
        let _second = held_by(CLIENT, || open().unwrap());
        drop(whole);
        for uid in [CLIENT, THIRD] {
            as_user(uid, || drop(with_first_byte(open().unwrap(), uid as u8)));
            let mut byte = [0];
            assert_eq!((file.read_at(&mut byte, 0).unwrap(), byte), (1, [uid as u8]));
        }
    });
}

#[test]
fn the_receiver_of_a_descriptor_outlasts_a_cut_once_it_expects_untrusted_peers() {
    on_own_machine(|| {
        let file = guarded_file(BLOCK);
        let made = Section::options().name(NAME).for_all_users().file(&file).create(0).unwrap();
        assert!(os::has_untrusted_peers(&made));
        for expects_them in [true, false] {
            let reader = Forked::run(|| {
                set_limit(rustix::process::Resource::Core, 0);
                let received = os::section_from_descriptor(made.as_fd()).unwrap();
                if expects_them {
                    os::expect_untrusted_peers(&received);
                }
                assert_eq!(os::has_untrusted_peers(&received), expects_them);
                let view = received.view().map().unwrap();
                file.set_len(0).unwrap();
                // SAFETY: the view is mapped, and a fault ends only this child.
                assert_eq!(unsafe { view.as_ptr().read_volatile() }, 0);
            });
            let status = reader.wait();
            assert_eq!(
                (status.success(), status.signal()),
                (expects_them, (!expects_them).then_some(libc::SIGBUS))
            );
            file.set_len(BLOCK as u64).unwrap();
        }
    });
}

#[test]
fn of_racers_of_many_users_one_creates_and_all_share() {
    const RACERS: u64 = 12;
    on_own_machine(|| {
        for _ in 0..rounds(100) {
            let (board, (gate, mut opener)) =
                (Section::new(1).unwrap().view().map().unwrap(), std::io::pipe().unwrap());
            let race = |uid| {
                become_user(uid);
                (&gate).read_exact(&mut [0]).unwrap();
                let (section, existed) = share();
                let view = section.view().map().unwrap();
                word(&view, 0).fetch_add(1, SeqCst);
                word(&board, 0).fetch_add(u64::from(!existed), SeqCst);
                word(&board, 1).fetch_add(1, SeqCst);
                wait_until("a racer has failed", || word(&board, 1).load(SeqCst) == RACERS);
                assert_eq!(word(&view, 0).load(SeqCst), RACERS);
            };
            let racers =
                Vec::from_iter((0..RACERS as u32).map(|at| Forked::run(|| race(SERVICE + at / 2))));
            opener.write_all(&[0; RACERS as usize]).unwrap();
            racers.into_iter().for_each(Forked::succeeds);
            assert_eq!(word(&board, 0).load(SeqCst), 1);
        }
    });
}

/// The model: all who hold the name at one time have one object, and with no holder it is free.
#[test]
fn a_name_never_splits_wherever_a_caller_is_stopped_or_killed() {
    on_own_machine(|| {
        if !tracer::is_available() {
            return;
        }
        let board = Section::new(1).unwrap().view().map().unwrap();
        let join = |index: usize| {
            let section = share().0;
            word(&board, index).store(inode(&section), SeqCst);
            section
        };
        let step = (1000 / rounds(1000)) as usize | 1;
        for (first_holder, is_killed) in
            [(None, false), (Some(SERVICE), false), (Some(CLIENT), false), (Some(SERVICE), true)]
        {
            for stop in (0..).step_by(step) {
                let first = first_holder.map(|uid| held_by(uid, share));
                (0..3).for_each(|index| word(&board, index).store(0, SeqCst));
                let mut caller = Traced::start(
                    || become_user(CLIENT),
                    |()| {
                        let _held = join(0);
                        _ = rustix::process::getppid();
                        wait_until("the rival is kept out", || word(&board, 1).load(SeqCst) != 0);
                    },
                );
                let is_inside = (0..stop)
                    .all(|_| caller.run_to_call() && !caller.is_in_call(libc::SYS_getppid));
                drop(first);
                let rival = Forked::run(|| {
                    become_user(THIRD);
                    word(&board, 2).store(1, SeqCst);
                    let _held = join(1);
                    std::thread::sleep(Duration::MAX);
                });
                wait_until("the rival does not start", || {
                    word(&board, 2).load(SeqCst) != 0 && crate::waiting::is_asleep(rival.0)
                });
                if is_killed {
                    drop(caller);
                    wait_until("the rival is kept out", || word(&board, 1).load(SeqCst) != 0);
                } else {
                    caller.finish();
                    assert_eq!(
                        word(&board, 0).load(SeqCst),
                        word(&board, 1).load(SeqCst),
                        "at stop {stop}"
                    );
                }
                drop(rival);
                as_user(SERVICE, || assert_eq!(code(open()), 2, "at stop {stop}"));
                if !is_inside {
                    break;
                }
            }
        }
    });
}

#[test]
fn a_stopped_holder_is_passed_over_or_named() {
    on_own_machine(|| {
        let maker = held_by(SERVICE, || with_first_byte(share().0, 7));
        let stopped = [(); 20].map(|()| held_by(SERVICE, share));
        let second = held_by(CLIENT, || open().unwrap());
        stopped.iter().chain([&maker]).for_each(|holder| holder.signal(libc::SIGSTOP));
        as_user(THIRD, || assert_eq!(first_byte(&open().unwrap()), 7));
        drop(second);
        as_user(SERVICE, || assert_eq!(first_byte(&open().unwrap()), 7));
        as_user(THIRD, || {
            assert_eq!(
                kind(Section::options().name(NAME).for_all_users().create(1)),
                ErrorKind::TimedOut
            )
        });
    });
}
