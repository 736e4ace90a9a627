//! The pages that all users share, beside a user who rewrites them or holds them up.

use super::users::{NAME, THIRD, open, share_waitable};
use super::{as_user, held_by, on_own_machine};
use crate::waiting::{Worker, wait_until};
use crate::{kernel::*, support::*};
use placemap::os::{Waitable, WaitableKind};
use placemap::{Access, ErrorKind, Ring, Section, SectionKind, raw::Name};
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU8, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

/// The page of the object, as the stranger has it.
fn page_of(name: &str) -> (File, Waitable) {
    let object = Waitable::open(&Name::new(name).unwrap()).unwrap();
    (object.descriptor().unwrap().try_clone_to_owned().unwrap().into(), object)
}

/// The word then says that the object is busy. The lock's holder is this process, with no token.
fn keep_lock(name: &str) -> Waitable {
    let ((page, object), mut word) = (page_of(name), [0; 8]);
    page.read_exact_at(&mut word, 16).unwrap();
    let held_up = [u64::from_ne_bytes(word) | 1 << 47, u64::from(std::process::id())];
    page.write_all_at(held_up.map(u64::to_ne_bytes).as_flattened(), 16).unwrap();
    object
}

/// Keeps waking those who sleep for the lock, as a crowd that takes turns at it would.
fn stir(name: &str) -> Waitable {
    use rustix::{mm, thread::futex};
    let ((page, object), anywhere) = (page_of(name), std::ptr::null_mut());
    // SAFETY: the mapping is new and stays, and the word for that lies in it, aligned.
    let demand = unsafe {
        let header = mm::mmap(anywhere, 64, mm::ProtFlags::READ, mm::MapFlags::SHARED, page, 0);
        &*header.unwrap().cast::<AtomicU32>().add(8)
    };
    std::thread::spawn(move || {
        while futex::wake(demand, futex::Flags::empty(), 99).is_ok() {
            std::thread::sleep(Duration::from_millis(5));
        }
    });
    object
}

const FULL: WaitableKind = WaitableKind::Semaphore { count: 1 << 30, maximum: 1 << 30 };
const EVENT: WaitableKind = WaitableKind::Event { manual_reset: false, set: false };
const BRIEF: Option<Duration> = Some(Duration::from_millis(10));

#[test]
fn a_lock_that_is_never_given_up_ends_calls_and_hides_no_other_object() {
    on_own_machine(|| {
        let (public, own) = (share_waitable(NAME, EVENT), Waitable::create(None, EVENT).unwrap().0);
        let both = [public.clone(), own.clone()];
        let waiter = Worker::start(move || {
            Waitable::wait(&[&both[0], &both[1]], false, None).unwrap().unwrap().index
        });
        wait_until("it does not wait", || waiter.is_asleep());
        let stranger = held_by(THIRD, || keep_lock(NAME));
        // By now the waiter does without that lock.
        std::thread::sleep(Duration::from_millis(500));
        own.pulse().unwrap();
        assert_eq!(waiter.join_or("the call hangs"), 1);
        let held_up = public.clone();
        let calls = move || (Waitable::wait(&[&held_up], false, BRIEF), kind(held_up.set()));
        assert_eq!(Worker::start(calls).join_or("the call hangs"), (Ok(None), ErrorKind::TimedOut));
        drop(stranger);
        assert!(
            public.set().is_ok() && Waitable::wait(&[&public], false, BRIEF).unwrap().is_some()
        );
    });
}

fn count_sleeps() -> u64 {
    let status = std::fs::read_to_string("/proc/thread-self/status").unwrap();
    let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
    count.unwrap().trim().parse().unwrap()
}

#[test]
fn a_wait_whose_time_has_passed_sleeps_for_no_lock_of_an_object_that_is_not_signalled() {
    const ROUNDS: u64 = 10;
    on_own_machine(|| {
        let semaphore = WaitableKind::Semaphore { count: 0, maximum: 1 };
        for kind in [EVENT, semaphore, WaitableKind::Mutex { owned: true }] {
            let public = share_waitable(NAME, kind);
            let _stranger = held_by(THIRD, || keep_lock(NAME));
            let calls = move || {
                let set = WaitableKind::Event { manual_reset: true, set: true };
                let own = Waitable::create(None, set).unwrap().0;
                let before = count_sleeps();
                for timeout in [0, 1].repeat(ROUNDS as usize).into_iter().map(Duration::from_millis)
                {
                    let wait = |objects, all| Waitable::wait(objects, all, Some(timeout)).unwrap();
                    let both = [&public, &own];
                    assert_eq!((wait(&both[..1], false), wait(&both, true)), (None, None));
                    assert_eq!(wait(&both, false).unwrap().index, 1);
                }
                count_sleeps() - before
            };
            // Three waits in a round have time for a sleep. Each of the six would need five.
            let sleeps = Worker::start(calls).join_or("the call hangs");
            assert!(sleeps < 10 * ROUNDS, "{sleeps} sleeps for {kind:?}");
        }
    });
}

#[test]
fn a_crowd_that_polls_signalled_objects_leaves_each_its_turn() {
    on_own_machine(|| {
        let objects =
            Vec::from_iter((0..64).map(|it| share_waitable(&format!("{NAME}{it}"), FULL)));
        let objects = Vec::from_iter(&objects);
        let times_out = || Waitable::wait(&objects, true, Some(Duration::ZERO)).unwrap().is_none();
        let poll = || (0..rounds(4000)).filter(|_| times_out()).count();
        let timeouts: usize = std::thread::scope(|scope| {
            let threads = Vec::from_iter((0..rounds(32)).map(|_| scope.spawn(poll)));
            threads.into_iter().map(|thread| thread.join().unwrap()).sum()
        });
        // A busy machine may keep a lock's holder from its processor.
        assert!(timeouts <= rounds(32) as usize, "{timeouts} timeouts");
    });
}

#[test]
fn a_lock_that_is_kept_takes_no_grace_from_an_object_that_is_only_busy() {
    on_own_machine(|| {
        let (kept, busy) = (share_waitable(NAME, EVENT), share_waitable(&format!("{NAME}2"), FULL));
        let [unset, own] = [EVENT, FULL].map(|kind| Waitable::create(None, kind).unwrap().0);
        let _stranger = held_by(THIRD, || keep_lock(NAME));
        let wait = || Waitable::wait(&[&kept, &busy, &own], false, None).unwrap().unwrap().index;
        let passed_by = std::thread::scope(|scope| {
            let waiters = [(); 4].map(|()| scope.spawn(|| (0..8).filter(|_| wait() != 1).count()));
            while !waiters.iter().all(|waiter| waiter.is_finished()) {
                Waitable::wait(&[&unset, &busy], false, Some(Duration::ZERO)).unwrap();
            }
            waiters.into_iter().map(|waiter| waiter.join().unwrap()).sum::<usize>()
        });
        // A busy machine may keep this thread from its processor while it has the lock.
        assert!(passed_by <= 4, "{passed_by} of 32");
    });
}

#[test]
fn a_wait_for_all_gets_a_private_pulse_beside_locks_that_are_kept() {
    const SET: WaitableKind = WaitableKind::Event { manual_reset: true, set: true };
    let gets_it = |round, stirs: bool| {
        let names = Vec::from_iter((0..5).map(|index| format!("{NAME}{stirs}{round}{index}")));
        let own = Waitable::create(None, EVENT).unwrap().0;
        let public = names.iter().map(|name| share_waitable(name, SET));
        let all = Vec::from_iter(public.chain([own.clone()]));
        let time = Some(Duration::from_secs(3));
        let waiter = Worker::start(move || Waitable::wait(&Vec::from_iter(&all), true, time));
        wait_until("it does not wait", || waiter.is_asleep());
        let _kept = Vec::from_iter(names.iter().map(|name| keep_lock(name)));
        let _stirrer = stirs.then(|| held_by(THIRD, || stir(&names[0])));
        own.pulse().unwrap();
        waiter.join_or("the call hangs").unwrap().is_some()
    };
    // On a busy machine, the pulse may take the waiter for a stopped one.
    on_own_machine(|| {
        for stirs in [false, true] {
            assert!((0..5).any(|round| gets_it(round, stirs)), "stirs: {stirs}");
        }
    });
}

#[test]
fn a_page_that_is_rewritten_without_end_lets_each_call_return_and_harms_no_private_wait() {
    on_own_machine(|| {
        let kinds = [
            EVENT,
            WaitableKind::Mutex { owned: false },
            WaitableKind::Semaphore { count: 1, maximum: 3 },
        ];
        for (seed, kind) in kinds.into_iter().enumerate() {
            let public = share_waitable(NAME, kind);
            let _stranger = held_by(THIRD, || {
                let ((page, object), mut random) =
                    (page_of(NAME), fastrand::Rng::with_seed(seed as u64));
                std::thread::spawn(move || {
                    // Small numbers, and the words that we have written, mean most.
                    let mut bytes = [0; 8];
                    while page.read_at(&mut bytes, 8 * random.u64(2..40)).is_ok() {
                        let choices = [
                            random.u64(..4),
                            random.u64(..),
                            u64::from_ne_bytes(bytes),
                            0x0101_0000_0000,
                            1 << 47,
                        ];
                        page.write_at(
                            &random.choice(choices).unwrap().to_ne_bytes(),
                            8 * random.u64(2..40),
                        )
                        .unwrap();
                    }
                });
                object
            });
            let calls = move || {
                let [first, second] = [(); 2].map(|()| Waitable::create(None, EVENT).unwrap().0);
                for round in 0..rounds(200) {
                    _ = (
                        Waitable::wait(&[&public, &first], round % 2 == 0, BRIEF),
                        public.set(),
                        public.release(1),
                    );
                    let both = [first.clone(), second.clone()];
                    let private =
                        Worker::start(move || Waitable::wait(&[&both[0], &both[1]], false, None));
                    private.let_run();
                    _ = Waitable::wait(&[&public], false, BRIEF);
                    second.set().unwrap();
                    assert_eq!(private.join_or("the call hangs").unwrap().unwrap().index, 1);
                }
            };
            std::thread::spawn(calls).join().unwrap();
        }
        assert_eq!(code(Section::open(NAME, Access::READ)), 2);
    });
}

#[test]
fn slots_that_are_never_satisfied_do_not_hold_a_wait() {
    const SLOTS: usize = 4094;
    on_own_machine(|| {
        let many = rounds(600).clamp(4, 60) as usize;
        let names = Vec::from_iter((0..4 + many).map(|index| format!("{NAME}{index}")));
        let share = |name: &String| share_waitable(name, WaitableKind::Mutex { owned: false });
        let mutexes = Vec::from_iter(names.iter().map(share));
        let fill = |name: &String| {
            let (page, object) = page_of(name);
            let token = libc::flock {
                l_type: libc::F_RDLCK as i16,
                l_whence: 0,
                l_start: 1 << 24,
                l_len: 1,
                l_pid: 0,
            };
            // SAFETY: the command reads the local.
            check(unsafe { libc::fcntl(page.as_raw_fd(), libc::F_OFD_SETLK, &token) });
            // The waiter's number is too long for the state, so each grant leaves the mutex free.
            let slot = [1 << 32, 77 << 32, 1 << 46, 0].map(u64::to_ne_bytes);
            page.write_all_at(&slot.as_flattened().repeat(SLOTS), 64).unwrap();
            page.write_all_at(&(SLOTS as u32).to_ne_bytes(), 48).unwrap();
            page.write_all_at(&(1_u64 << 47).to_ne_bytes(), 16).unwrap();
            (page, object)
        };
        let _stranger = held_by(THIRD, || Vec::from_iter(names.iter().map(fill)));
        // Each slot that it serves stays granted, so the pages show how long the wait has worked.
        let pages = Vec::from_iter(names.iter().map(|name| page_of(name).0));
        let served = |page: &File| {
            let mut slots = vec![0; 32 * SLOTS];
            page.read_exact_at(&mut slots, 64).unwrap();
            slots.chunks(32).filter(|slot| slot[4] != 1).count()
        };
        let wait = |mutexes: &[Waitable]| {
            let mutexes = mutexes.to_vec();
            let call = move || Waitable::wait(&Vec::from_iter(&mutexes), false, BRIEF).map(drop);
            Worker::start(call).join_or("the call hangs").unwrap();
        };
        mutexes[..4].chunks(1).for_each(wait);
        wait(&mutexes[4..]);
        let alone = pages[..4].iter().map(served).max().unwrap();
        let together: usize = pages[4..].iter().map(served).sum();
        // However slow the machine is, each object has a few served.
        assert!(together < 5 * alone + 16 * many, "{together} for {many}, and {alone} for one");
    });
}

#[test]
fn a_grant_that_is_returned_frees_a_mutex_only_from_that_waiter() {
    const RETURNED: u64 = 5 << 32;
    on_own_machine(|| {
        let mutex = share_waitable(NAME, WaitableKind::Mutex { owned: true });
        let (page, mut word) = (page_of(NAME).0, [0; 8]);
        page.read_exact_at(&mut word, 16).unwrap();
        let owner = u64::from_ne_bytes(word);
        let return_as = |waiter| {
            let slot = [RETURNED, 0, waiter, 0].map(u64::to_ne_bytes);
            page.write_all_at(slot.as_flattened(), 64).unwrap();
            page.write_all_at(&1_u32.to_ne_bytes(), 48).unwrap();
            page.write_all_at(&(owner | 1 << 47).to_ne_bytes(), 16).unwrap();
        };
        return_as(owner + 1);
        as_user(THIRD, || assert_eq!(Waitable::wait(&[&mutex], false, BRIEF), Ok(None)));
        return_as(owner);
        assert_eq!(kind(mutex.release(1)), ErrorKind::NotOwner);
    });
}

#[test]
fn a_rings_header_that_is_rewritten_without_end_lets_each_call_return() {
    on_own_machine(|| {
        let ring = Ring::create_for_all_users(NAME, 1).unwrap();
        let (mut producer, mut consumer) = (ring.producer().unwrap(), ring.consumer().unwrap());
        let _stranger = held_by(THIRD, || {
            let (view, mut random) =
                (open().unwrap().view().map().unwrap(), fastrand::Rng::with_seed(26));
            std::thread::spawn(move || {
                for word in std::iter::repeat([0, 1, 2, 3, 4, 16, 32]).flatten() {
                    view.atomics(..).unwrap()[word]
                        .store(random.u64(..) >> random.u32(..64), SeqCst);
                }
            })
        });
        producer.set_timeout(BRIEF);
        consumer.set_timeout(BRIEF);
        let calls = move || {
            let mut bytes = vec![1; 2 * ring.capacity()];
            for _ in 0..rounds(200) {
                for moved in [producer.write(&bytes), consumer.read(&mut bytes)] {
                    assert!(moved.unwrap_or(0) <= ring.capacity());
                }
                _ = (producer.send(b"message"), consumer.recv(&mut Vec::new()));
            }
        };
        Worker::start(calls).join_or("the call hangs");
    });
}

#[test]
fn a_cleared_page_map_takes_no_lent_page_away() {
    on_own_machine(|| {
        let options = Section::options().name(NAME).for_all_users().kind(SectionKind::Reserved);
        let section = options.create(BLOCK as u64).unwrap();
        let view = section.view().map().unwrap();
        let write_map = |state| {
            as_user(THIRD, || {
                let map = vec![state; BLOCK / placemap::page_size()];
                rustix::io::pwrite(open().unwrap(), &map, BLOCK as u64).unwrap();
            })
        };
        write_map(1);
        let bytes = view.into_shared_slice::<AtomicU8>().unwrap();
        write_map(0);
        let touch = || {
            // With this, a fault ends the process.
            // SAFETY: the default action needs no handler.
            unsafe { libc::signal(libc::SIGSEGV, libc::SIG_DFL) };
            bytes.iter().for_each(|byte| _ = byte.fetch_add(1, SeqCst));
        };
        Forked::run(touch).succeeds();
        touch();
        assert_eq!(bytes[BLOCK - 1].load(SeqCst), 2);
    });
}
