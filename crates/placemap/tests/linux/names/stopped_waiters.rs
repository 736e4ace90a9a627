//! Waits on objects that all users share, beside processes that are stopped.

use super::on_own_machine;
use super::users::{NAME, share_waitable};
use crate::kernel::*;
use crate::tracer::{self, Traced};
use crate::waiting::wait_until;
use placemap::Event;
use placemap::os::{Waitable, WaitableKind};
use std::time::Duration;

/// Stops the child once it sleeps in that system call.
fn stopped_in(call: libc::c_long, waiter: Forked) -> Forked {
    let is_waiting =
        || read(&format!("/proc/{}/syscall", waiter.0)).starts_with(&format!("{call} "));
    wait_until("it does not wait", is_waiting);
    waiter.signal(libc::SIGSTOP);
    waiter
}

#[test]
fn a_waiter_that_was_stopped_gives_back_a_count_beside_another_that_is() {
    const EVENT: WaitableKind = WaitableKind::Event { manual_reset: false, set: false };
    on_own_machine(|| {
        let jobs = share_waitable(NAME, WaitableKind::Semaphore { count: 0, maximum: 9 });
        let stopped_waiter = |name| {
            let waiter = Forked::run(|| {
                let event = share_waitable(name, EVENT);
                Waitable::wait(&[&event, &jobs], false, None).unwrap();
            });
            stopped_in(libc::SYS_futex_waitv, waiter)
        };
        let (first, second) = (stopped_waiter("Global\\a"), stopped_waiter("Global\\b"));
        // The first waiter gets both, and needs only the event.
        jobs.release(1).unwrap();
        Event::open("Global\\a").unwrap().set().unwrap();
        let release = Forked::run(|| _ = jobs.release(1).unwrap());
        std::thread::sleep(Duration::from_millis(10));
        first.signal(libc::SIGCONT);
        [first, release].into_iter().for_each(Forked::succeeds);
        second.signal(libc::SIGCONT);
        second.succeeds();
        assert_eq!(jobs.kind(), WaitableKind::Semaphore { count: 1, maximum: 9 });
    });
}

#[test]
fn a_signaller_that_is_stopped_amid_its_waiters_loses_none() {
    const MANUAL: WaitableKind = WaitableKind::Event { manual_reset: true, set: false };
    on_own_machine(|| {
        if !tracer::is_available() {
            return;
        }
        let event = share_waitable(NAME, MANUAL);
        let start = |_| {
            let waiter = Forked::run(|| {
                let woken = Waitable::wait(&[&event], false, Some(Duration::from_secs(20)));
                assert!(woken.unwrap().is_some());
            });
            stopped_in(libc::SYS_futex, waiter)
        };
        let waiters = Vec::from_iter((0..8).map(start));
        let mut signaller =
            Traced::start(|| (), |()| event.set().and_then(|()| event.reset()).unwrap());
        while signaller.run_to_call() {
            if signaller.is_in_call(libc::SYS_futex) {
                std::thread::sleep(Duration::from_millis(15));
            }
        }
        waiters.iter().for_each(|waiter| waiter.signal(libc::SIGCONT));
        waiters.into_iter().for_each(Forked::succeeds);
    });
}

#[test]
fn a_set_event_is_seen_while_its_signaller_asks_stopped_waiters() {
    const MANUAL: WaitableKind = WaitableKind::Event { manual_reset: true, set: false };
    on_own_machine(|| {
        let [event, other] = [NAME, "Global\\other"].map(|name| share_waitable(name, MANUAL));
        let _stopped = [(); 6].map(|()| {
            let waiter = Forked::run(|| _ = Waitable::wait(&[&event, &other], true, None));
            stopped_in(libc::SYS_futex_waitv, waiter)
        });
        let is_seen = |objects: &[&Waitable], timeout| {
            Waitable::wait(objects, true, Some(timeout)).unwrap().is_some()
        };
        let queued = Forked::run(|| assert!(is_seen(&[&event], Duration::from_secs(1))));
        wait_until("it does not wait", || crate::waiting::is_asleep(queued.0));
        let signaller = Forked::run(|| event.set().unwrap());
        wait_until("it is not set", || event.kind() != MANUAL);
        let set = Waitable::create(None, WaitableKind::Event { manual_reset: true, set: true });
        assert!(is_seen(&[&event], Duration::ZERO));
        assert!(is_seen(&[&event, &set.unwrap().0], Duration::ZERO));
        queued.succeeds();
        signaller.succeeds();
    });
}
