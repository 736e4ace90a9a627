//! Children, and the states that a process can be in.

use crate::{kernel::*, support::*};
use placemap::{
    Access, ErrorKind, Frame, Protection::*, Region, Ring, Section, SectionKind, Window,
};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[test]
fn a_wait_that_is_pending_at_a_fork_ends_in_the_child_too() {
    isolated(|| {
        if !available(
            "threads in a forked child",
            std::env::var_os("PLACEMAP_TEST_RUNNER").is_none(),
        ) {
            return;
        }
        let event = placemap::Event::new().unwrap();
        let mut context = std::task::Context::from_waker(std::task::Waker::noop());
        let mut wait = Box::pin(event.wait_async());
        assert!(wait.as_mut().poll(&mut context).is_pending());
        Forked::run(|| {
            // The parent's wait takes the first.
            event.set().and(event.set()).unwrap();
            crate::waiting::wait_until("it never ends", || {
                wait.as_mut().poll(&mut context).is_ready()
            });
        })
        .succeeds();
    });
}

#[test]
fn a_wait_whose_poll_panics_takes_no_signal() {
    use placemap::os::{Waitable, WaitableKind};
    let event =
        Waitable::create(None, WaitableKind::Event { manual_reset: false, set: false }).unwrap().0;
    let wait = || {
        Waitable::wait_polling(&[&event], false, None, || std::panic::resume_unwind(Box::new(())))
    };
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(wait)).is_err());
    event.set().unwrap();
    assert!(Waitable::wait(&[&event], false, Some(std::time::Duration::ZERO)).unwrap().is_some());
}

#[test]
fn inherited_ends_and_windows_refuse_and_leave_the_parents_alone() {
    isolated(|| {
        let (mut ends, mut window) =
            (Some(Ring::pair(1).unwrap()), Window::reserve(page_size()).unwrap());
        window.map(0, Frame::allocate(1, None).unwrap()).unwrap();
        window.bytes_mut(..).unwrap()[0] = 9;
        ends.as_mut().unwrap().0.send(b"kept").unwrap();
        Forked::run(|| {
            let (mut producer, mut consumer) = ends.take().unwrap();
            assert_eq!((code(producer.try_space(1)), code(consumer.try_data(1))), (6, 6));
            assert!(window.bytes_mut(..).is_err());
        })
        .succeeds();
        let ((mut producer, mut consumer), mut message) = (ends.unwrap(), Vec::new());
        assert!(
            consumer.recv(&mut message).unwrap()
                && message == b"kept"
                && producer.send(b"").is_ok()
        );
        assert_eq!(window.bytes(..1).unwrap(), [9]);
    });
}

#[test]
fn a_child_does_not_keep_its_dead_parents_end_alive() {
    isolated(|| {
        let ring = Ring::new(1).unwrap();
        let mut consumer = ring.consumer().unwrap();
        let (mut lifeline, held) = std::io::pipe().unwrap();
        let mut held = Some(held);
        drop(Forked::holding(|| {
            let producer = ring.producer().unwrap();
            held.take();
            std::mem::forget(Forked::run(|| {
                // SAFETY: the call takes numbers.
                unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, 0) };
                std::io::Read::read_to_end(&mut lifeline, &mut Vec::new()).unwrap();
            }));
            producer
        }));
        consumer.set_timeout(Some(std::time::Duration::from_secs(30)));
        assert_eq!(kind(consumer.recv(&mut Vec::new())), ErrorKind::PeerDied);
    });
}

/// Its parent has ended. It waits for the cue, and then does `work`.
fn become_daemon<End: Send + 'static>(
    join: impl FnOnce() -> End,
    mut cues: std::io::PipeReader,
    work: fn(&mut End),
) {
    Forked::run(|| {
        let end = Box::leak(Box::new(join()));
        std::mem::forget(Forked::holding(|| {
            // SAFETY: the calls take numbers, and the alarm ends a child that is left over.
            unsafe { (libc::prctl(libc::PR_SET_PDEATHSIG, 0), libc::alarm(30)) };
            std::thread::spawn(move || {
                std::io::Read::read_exact(&mut cues, &mut [0]).unwrap();
                work(end);
                std::process::exit(0)
            })
        }));
        std::process::exit(0)
    })
    .succeeds();
}

#[test]
fn a_peer_that_becomes_a_daemon_has_time_to_take_its_end_over() {
    use std::io::Write;
    let is_cued = |mut cue: std::io::PipeWriter| cue.write_all(b"!").is_ok();
    let look_is_due = || std::thread::sleep(std::time::Duration::from_millis(200));
    isolated(|| {
        let (ring, (cues, cue)) = (Ring::new(1).unwrap(), std::io::pipe().unwrap());
        let mut consumer = ring.consumer().unwrap();
        become_daemon(|| ring.producer().unwrap(), cues, |end| end.send(b"here").unwrap());
        look_is_due();
        assert!(consumer.available() == Ok(0) && is_cued(cue));
        crate::waiting::wait_until("it never sends", || {
            consumer.available().is_ok_and(|it| it > 0)
        });

        let (ring, (cues, cue)) = (Ring::new(1).unwrap(), std::io::pipe().unwrap());
        let mut producer = ring.producer().unwrap();
        become_daemon(|| ring.consumer().unwrap(), cues, |_| ());
        look_is_due();
        assert!(producer.available().is_ok());
        crate::waiting::wait_until("it is awaited for ever", || producer.available().is_err());
        assert!(is_cued(cue));
    });
}

#[test]
fn a_flush_fails_only_once_no_child_of_a_dead_consumer_can_read() {
    use std::io::{Read, Write};
    isolated(|| {
        let ring = Ring::new(1).unwrap();
        let mut producer = ring.producer().unwrap();
        let [(mut cues, mut cue), (mut replies, mut reply)] =
            [(); 2].map(|()| std::io::pipe().unwrap());
        Forked::run(|| {
            // The parent leaves it as it is, as one that calls `daemon` does.
            let consumer = Box::leak(Box::new(ring.consumer().unwrap()));
            let daemon = Forked::holding(|| {
                // SAFETY: the calls take numbers, and the alarm ends a child that is left over.
                unsafe { (libc::prctl(libc::PR_SET_PDEATHSIG, 0), libc::alarm(30)) };
                std::thread::spawn(move || {
                    let mut byte = [0];
                    cues.read_exact(&mut byte).and_then(|()| consumer.read_exact(&mut byte))?;
                    reply.write_all(&byte).map(|()| std::process::exit(0))
                })
            });
            std::mem::forget(daemon);
            std::process::exit(0)
        })
        .succeeds();
        producer.write_all(b"read, and lost").unwrap();
        std::thread::sleep(std::time::Duration::from_millis(200));
        producer.flush().unwrap();
        cue.write_all(b"!").unwrap();
        let mut byte = [0];
        replies.read_exact(&mut byte).unwrap();
        assert_eq!(&byte, b"r");
        crate::waiting::wait_until("the bytes are lost in silence", || producer.flush().is_err());
    });
}

#[test]
fn a_spawn_on_another_thread_keeps_no_dropped_name() {
    isolated(|| {
        let (name, is_over) = (unique_name(), AtomicBool::new(false));
        let failures = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    std::process::Command::new("true").status().unwrap();
                }
            });
            let failures = (0..rounds(3000))
                .filter(|_| Section::options().name(&name).create(1).is_err())
                .count();
            is_over.store(true, Relaxed);
            failures
        });
        assert_eq!(failures, 0);
    });
}

#[test]
fn a_deleted_folder_of_names_never_gives_a_second_creator_other_memory() {
    isolated(|| {
        let folder = crate::names::private_directory();
        let _holder = Forked::holding(|| {
            let section = Section::options().name("kept").create(1).unwrap();
            section.view().map().unwrap().write_at(0, &[5]).map(|()| section).unwrap()
        });
        std::fs::remove_dir_all(folder.path()).unwrap();
        let (section, existed) = Section::options().name("kept").open_or_create(1).unwrap();
        assert_eq!((existed, section.view().map().unwrap().load(0)), (true, Ok(5_u8)));
    });
}

#[test]
fn calls_give_true_answers_under_mlockall() {
    isolated(|| {
        // SAFETY: the call takes numbers.
        if !available("root", is_root() && unsafe { libc::mlockall(libc::MCL_FUTURE) } == 0) {
            return;
        }
        let mut region = Region::options().write_watch().reserve(1 << 30).unwrap();
        region.commit(..4 * page_size(), ReadWrite).unwrap();
        region.bytes_mut(page_size()..=page_size()).unwrap()[0] = 1;
        assert_eq!(
            Vec::from_iter(region.written(..).unwrap()),
            Vec::from_iter(std::iter::once(page_size()..2 * page_size()))
        );
        region.decommit(..).and_then(|()| region.commit(..4 * page_size(), ReadWrite)).unwrap();
        assert_eq!(region.bytes(page_size()..=page_size()).unwrap(), [0]);
        let mut plain = Region::new(BLOCK).unwrap();
        assert_eq!(plain.reset(..).and_then(|()| plain.undo_reset(..)).map(drop), Ok(()));
    });
}

#[test]
fn a_process_that_is_not_dumpable_gets_true_answers_or_a_named_cause() {
    isolated(|| {
        if !available("root", is_root()) {
            return;
        }
        Forked::run(|| {
            // SAFETY: the calls take numbers.
            check(unsafe { libc::setgid(4242) | libc::setuid(4242) });
            // In a container, the holder's thread would hand the name out.
            crate::names::ask_for_thread("0");
            let (name, mut region) =
                (unique_name(), Region::options().write_watch().commit(BLOCK, ReadWrite).unwrap());
            region.bytes_mut(..1).unwrap()[0] = 1;
            assert_eq!(region.take_written(..).unwrap().next(), Some(0..page_size()));
            let _section = Section::options().name(&name).create(1).unwrap();
            assert!(Section::open(&name, Access::READ).is_ok());
            let other = unique_name() + "2";
            let _holder = Forked::holding(|| Section::options().name(&other).create(1).unwrap());
            let error = failure(Section::open(&other, Access::READ));
            assert!(error.win32_code() == 5 && error.to_string().contains("dumpable"), "{error}");
        })
        .succeeds();
    });
}

#[test]
fn a_core_dump_leaves_out_the_reserved_pages_of_a_section() {
    let section = Section::options().kind(SectionKind::Reserved).create(1 << 30).unwrap();
    let mut view = section.view().map().unwrap();
    view.commit(..BLOCK, ReadWrite).unwrap();
    let is_left_out = |offset: usize| {
        let smaps = read("/proc/self/smaps");
        let entry = smaps.split_once(&format!("\n{:x}-", view.as_ptr().addr() + offset)).unwrap().1;
        entry.lines().find(|line| line.starts_with("VmFlags:")).unwrap().contains(" dd")
    };
    assert_eq!((is_left_out(0), is_left_out(BLOCK)), (false, true));
}
