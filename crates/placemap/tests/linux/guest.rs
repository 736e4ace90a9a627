//! What the library does to the process that it is a guest in.

use crate::{kernel::*, support::*};
use placemap::raw::PageProtection;
use placemap::{Protection::*, Region, Section, View, raw};
use std::os::unix::process::ExitStatusExt;

fn action_of(signal: i32) -> usize {
    // SAFETY: the call only fills the local.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        check(libc::sigaction(signal, std::ptr::null(), &mut action));
        action.sa_sigaction
    }
}

fn touch(address: *mut u8) {
    // SAFETY: the access faults, and the process ends.
    unsafe { address.read_volatile() };
}

#[test]
fn nothing_is_installed_until_a_feature_needs_it() {
    isolated(|| {
        let traces = || {
            (action_of(libc::SIGSEGV), action_of(libc::SIGBUS), status("Threads:"), descriptors())
        };
        let before = traces();
        let mut region = Region::new(BLOCK).unwrap();
        region.protect(.., ReadOnly).and_then(|()| region.decommit(..)).unwrap();
        Section::new(1).unwrap().view().map().unwrap();
        raw::query(&raw const before as usize).unwrap();
        assert_eq!(traces(), before);
        peek(0);
        assert_ne!(traces().0, before.0);
    });
}

#[test]
fn descriptors_close_on_exec() {
    isolated(|| {
        let list =
            || std::process::Command::new("ls").arg("/proc/self/fd").output().unwrap().stdout;
        let before = list();
        let _kept = (
            Section::options()
                .name(&unique_name())
                .create(1)
                .unwrap()
                .with_access(placemap::Access::READ),
            Region::options().write_watch().reserve(1).unwrap(),
            (
                placemap::Ring::pair(1).unwrap(),
                placemap::Frame::allocate(1, None).unwrap(),
                raw::serve().unwrap(),
            ),
        );
        assert_eq!(list(), before);
    });
}

#[test]
fn a_foreign_fault_kills_with_its_own_signal() {
    isolated(|| {
        set_limit(rustix::process::Resource::Core, 0);
        let (file, reserved, guarded) =
            (file_with(b"abc"), Region::reserve(1).unwrap(), Region::new(1).unwrap());
        let cut = View::from_file(&file).unwrap();
        file.set_len(0).unwrap();
        // SAFETY: nothing borrows the page.
        unsafe {
            raw::protect(
                guarded.as_ptr().addr(),
                1,
                PageProtection::from(ReadWrite).guarded().unwrap(),
            )
        }
        .unwrap();
        let signals = [reserved.as_ptr(), cut.as_ptr(), guarded.as_ptr()]
            .map(|at| Forked::run(|| touch(at)).wait().signal());
        assert_eq!(signals, [libc::SIGSEGV, libc::SIGBUS, libc::SIGSEGV].map(Some));
    });
}

#[test]
fn a_foreign_fault_reaches_the_earlier_handler() {
    extern "C" fn earlier(_: i32) {
        // SAFETY: the call may be made in a handler.
        unsafe { libc::_exit(42) }
    }
    isolated(|| {
        // SAFETY: the handler has the right signature.
        unsafe { libc::signal(libc::SIGSEGV, earlier as *const () as usize) };
        let reserved = Region::reserve(1).unwrap();
        assert_eq!(peek(reserved.as_ptr().addr()), None);
        assert_eq!(Forked::run(|| touch(reserved.as_ptr())).wait().code(), Some(42));
    });
}

#[test]
fn a_stack_overflow_still_gets_its_message() {
    fn descend(depth: u64) -> u64 {
        if std::hint::black_box([depth; 100])[7] == u64::MAX {
            0
        } else {
            descend(depth + 1) ^ depth
        }
    }
    if role().is_some() {
        set_limit(rustix::process::Resource::Core, 0);
        peek(0);
        std::hint::black_box(descend(0));
    }
    let output = again("overflow").output().unwrap();
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("has overflowed its stack"),
        "{output:?}"
    );
}

#[test]
fn a_thread_that_blocks_signals_still_survives_a_fault() {
    let blocked = std::thread::spawn(|| {
        // SAFETY: the set is a local, and only this thread is affected.
        unsafe {
            let mut all = std::mem::zeroed();
            check(
                libc::sigfillset(&mut all)
                    | libc::pthread_sigmask(libc::SIG_BLOCK, &all, std::ptr::null_mut()),
            );
        }
        peek(0)
    });
    assert_eq!(blocked.join().unwrap(), None);
}

#[test]
fn an_invalid_call_target_ends_the_process() {
    use placemap::os::{check_call_target, is_valid_call_target};
    isolated(|| {
        set_limit(rustix::process::Resource::Core, 0);
        let withheld = PageProtection::from(ExecuteRead).without_call_targets().unwrap();
        let validity =
            |base: usize| [0, 16, 32].map(|offset| is_valid_call_target(base + offset).unwrap());
        // SAFETY: the allocation is ours, and is never run.
        unsafe {
            let base = raw::allocate(&raw::AllocationRequest::new(
                raw::AllocationKind::Committed,
                page_size(),
                withheld,
            ))
            .unwrap()
            .address;
            raw::set_call_target(base..base + page_size(), 16, true).unwrap();
            raw::protect(base, 1, ReadWrite.into())
                .and_then(|_| raw::protect(base, 1, withheld))
                .unwrap();
            assert_eq!(validity(base), [false, true, false]);
            check_call_target(base + 16);
            check_call_target(touch as *const () as usize);
            let aborted = Forked::run(|| {
                libc::close(2);
                check_call_target(base);
            });
            assert_eq!(aborted.wait().signal(), Some(libc::SIGABRT));
            raw::protect(base, 1, ExecuteRead.into()).unwrap();
            raw::set_call_target(base..base + page_size(), 32, false).unwrap();
            assert_eq!(validity(base), [true, true, false]);
        }
        assert_eq!(validity(Region::new(1).unwrap().as_ptr().addr()), [false; 3]);
    });
}
