//! One writer, which leaves the caller's file as it was.

use crate::tracer::{self, Traced};
use crate::{kernel::*, support::*};
use placemap::{ErrorKind, Follower, GrowingFile};
use rustix::fs::{FlockOperation, OFlags, fcntl_getfl, fcntl_lock, flock};
use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::os::unix::fs::PermissionsExt;
use tempfile::NamedTempFile;

fn writer(file: &File) -> placemap::Result<GrowingFile> {
    GrowingFile::new(file.try_clone().unwrap(), 1 << 20)
}

/// Writes, refuses a second writer here and in a child, fails for the capacity, and follows.
fn use_in_every_way(file: &File) {
    let mut log = writer(file).unwrap();
    log.append(&[7; 100_000]).unwrap();
    assert_eq!(kind(writer(file)), ErrorKind::Busy);
    Forked::run(|| assert_eq!(kind(writer(file)), ErrorKind::Busy)).succeeds();
    log.close().unwrap();
    assert!(GrowingFile::new(file.try_clone().unwrap(), 1).is_err());
    assert_eq!(Follower::new(file.try_clone().unwrap(), 1 << 20).unwrap().len(), 100_000);
}

#[test]
fn the_callers_locks_stay() {
    use FlockOperation::*;
    type Lock = fn(&File, FlockOperation) -> rustix::io::Result<()>;
    isolated(|| {
        let locks: [Lock; 2] = [|file, how| flock(file, how), |file, how| fcntl_lock(file, how)];
        for (lock, how) in locks.into_iter().flat_map(|it| [(it, LockShared), (it, LockExclusive)])
        {
            let file = NamedTempFile::new().unwrap();
            lock(file.as_file(), how).unwrap();
            use_in_every_way(file.as_file());
            let can_lock = || lock(&file.reopen().unwrap(), NonBlockingLockExclusive).is_ok();
            Forked::run(|| assert!(!can_lock())).succeeds();
            lock(file.as_file(), Unlock).unwrap();
            Forked::run(|| assert!(can_lock())).succeeds();
        }
    });
}

#[test]
fn a_caller_may_have_both_kinds_of_lock() {
    isolated(|| {
        let file = tempfile::tempfile().unwrap();
        flock(&file, FlockOperation::LockExclusive).unwrap();
        fcntl_lock(&file, FlockOperation::LockExclusive).unwrap();
        use_in_every_way(&file);
        let log = writer(&file).unwrap();
        flock(&file, FlockOperation::Unlock).unwrap();
        assert_eq!(kind(writer(&file)), ErrorKind::Busy);
        fcntl_lock(&file, FlockOperation::Unlock).unwrap();
        if super::tools::has_notes(&std::env::temp_dir()) {
            assert_eq!(kind(writer(&file)), ErrorKind::Busy);
            Forked::run(|| assert_eq!(kind(writer(&file)), ErrorKind::Busy)).succeeds();
            drop(log);
            assert_eq!(rustix::fs::flistxattr(&file, &mut [0_u8; 256]), Ok(0));
        }
    });
}

#[test]
fn a_service_that_may_have_no_sockets_has_one_writer() {
    isolated(|| {
        filter(libc::SYS_socket, libc::SECCOMP_RET_KILL_PROCESS);
        for lock in [FlockOperation::LockExclusive, FlockOperation::Unlock] {
            let file = tempfile::tempfile().unwrap();
            flock(&file, lock).unwrap();
            use_in_every_way(&file);
        }
        let file = tempfile::tempfile().unwrap();
        fcntl_lock(&file, FlockOperation::LockExclusive).unwrap();
        if super::tools::has_notes(&std::env::temp_dir()) {
            use_in_every_way(&file);
        }
    });
}

#[test]
fn a_writer_that_is_refused_a_socket_opens_without_it() {
    isolated(|| {
        forbid(libc::SYS_socket);
        let file = tempfile::tempfile().unwrap();
        flock(&file, FlockOperation::LockExclusive).unwrap();
        fcntl_lock(&file, FlockOperation::LockExclusive).unwrap();
        writer(&file).unwrap().append(b"x").unwrap();
    });
}

#[test]
fn a_writer_under_both_kinds_of_lock_keeps_out_one_that_cannot_reach_its_socket() {
    fn leave_the_network() -> bool {
        // SAFETY: the call takes a number.
        unsafe { libc::unshare(libc::CLONE_NEWNET) == 0 }
    }
    isolated(|| {
        let mut ways: Vec<fn()> = vec![|| forbid(libc::SYS_socket)];
        if available("network namespaces", leave_the_network()) {
            ways.push(|| assert!(leave_the_network()));
        }
        for cut_off in ways {
            for file in [tempfile::tempfile().unwrap(), NamedTempFile::new().unwrap().into_file()] {
                flock(&file, FlockOperation::LockExclusive).unwrap();
                fcntl_lock(&file, FlockOperation::LockExclusive).unwrap();
                let first = Forked::holding(|| {
                    cut_off();
                    writer(&file).unwrap()
                });
                assert_eq!(kind(writer(&file)), ErrorKind::Busy);
                drop(first);
                let _second = writer(&file).unwrap();
                let third = || {
                    cut_off();
                    assert_eq!(kind(writer(&file)), ErrorKind::Busy);
                };
                Forked::run(third).succeeds();
            }
        }
    });
}

/// A reader's lock keeps the first writer from the byte, and goes at any of its system calls.
#[test]
fn of_two_writers_under_the_callers_flock_one_opens_whenever_a_readers_lock_goes() {
    isolated(|| {
        if !(tracer::is_available() && super::tools::has_notes(&std::env::temp_dir())) {
            return;
        }
        for (stops, has_rival) in (0..).flat_map(|stops| [(stops, false), (stops, true)]) {
            let (file, mut verdicts) =
                (tempfile::tempfile().unwrap(), tempfile::tempfile().unwrap());
            flock(&file, FlockOperation::LockExclusive).unwrap();
            fcntl_lock(&file, FlockOperation::LockShared).unwrap();
            let open = |()| {
                let log = writer(&file);
                (&verdicts).write_all(&[log.is_ok().into()]).unwrap();
                _ = rustix::process::getppid();
            };
            let mut first = Traced::start(|| (), open);
            let is_at_end = |first: &Traced| first.is_in_call(libc::SYS_getppid);
            let has_more = (0..stops).all(|_| first.run_to_call() && !is_at_end(&first));
            fcntl_lock(&file, FlockOperation::Unlock).unwrap();
            let second = has_rival.then(|| writer(&file).ok()).flatten();
            first.finish();
            let mut verdict = [0];
            verdicts.rewind().and_then(|()| verdicts.read_exact(&mut verdict)).unwrap();
            assert_eq!(verdict[0] + u8::from(second.is_some()), 1, "after {stops} stops");
            if !has_more && has_rival {
                return;
            }
        }
    });
}

#[test]
fn a_killed_writer_that_shared_its_description_keeps_no_other_out() {
    isolated(|| {
        let file = tempfile::tempfile().unwrap();
        if !available("root", is_root()) {
            return;
        }
        file.set_permissions(fs::Permissions::from_mode(0o600)).unwrap();
        let worker = Forked::holding(|| {
            become_user(4242);
            writer(&file).unwrap()
        });
        assert_eq!(kind(writer(&file)), ErrorKind::Busy);
        drop(worker);
        writer(&file).unwrap();
    });
}

/// A child that another thread is starting has every descriptor, until it runs its program.
#[test]
fn a_copy_of_a_closed_writers_descriptors_keeps_no_writer_out() {
    isolated(|| {
        let file = tempfile::tempfile().unwrap();
        flock(&file, FlockOperation::LockExclusive).unwrap();
        fcntl_lock(&file, FlockOperation::LockExclusive).unwrap();
        let log = writer(&file).unwrap();
        // SAFETY: the child only sleeps. This way no handler of `fork` runs.
        let child = match unsafe { libc::syscall(libc::SYS_clone, libc::SIGCHLD, 0, 0, 0, 0) } {
            0 => loop {
                std::thread::sleep(std::time::Duration::from_secs(60));
            },
            pid => Forked(u32::try_from(pid).unwrap() as i32),
        };
        drop(log);
        let _log = writer(&file).unwrap();
        drop(child);
        assert_eq!(kind(writer(&file)), ErrorKind::Busy);
    });
}

#[test]
fn of_two_writers_that_the_locks_have_let_in_one_is_refused_and_no_byte_is_lost() {
    isolated(|| {
        // Without extended attributes, the second does not know to look for the first.
        forbid(libc::SYS_fsetxattr);
        for (has_trailer, winner) in [(false, 0), (false, 1), (true, 0), (true, 1)] {
            let file = NamedTempFile::new().unwrap();
            let lock = |how| flock(file.as_file(), how).and(fcntl_lock(file.as_file(), how));
            lock(FlockOperation::LockExclusive).unwrap();
            let mut first = writer(file.as_file()).unwrap();
            let mut expected = if has_trailer { vec![1; 100] } else { Vec::new() };
            first.append(&expected).unwrap();
            lock(FlockOperation::Unlock).unwrap();
            let mut logs = [first, writer(file.as_file()).unwrap()];
            let mut refusals = 0;
            for turn in winner..winner + 6 {
                let record = [2 + turn as u8; 10];
                match logs[turn % 2].append(&record) {
                    Ok(_) => expected.extend(record),
                    Err(error) if error.kind() == ErrorKind::Busy => refusals += 1,
                    Err(error) => panic!("{error}"),
                }
            }
            assert!(refusals >= 2);
            drop(logs);
            assert_eq!(fs::read(&file).unwrap(), expected);
        }
    });
}

#[test]
fn a_close_that_has_lost_the_right_to_cut_says_so() {
    isolated(|| {
        let folder = tempfile::tempdir().unwrap();
        if !super::tools::has_notes(folder.path()) {
            return;
        }
        for (bytes, is_cut) in [(b"text", true), (b"zer\0", false)] {
            let file = tempfile::tempfile_in(&folder).unwrap();
            let test = || {
                let mut log = writer(&file).unwrap();
                log.append(bytes).unwrap();
                file.set_permissions(fs::Permissions::from_mode(0o444)).unwrap();
                if is_root() {
                    become_user(4242);
                }
                assert_eq!(code(log.close()), if is_cut { 0 } else { 5 });
            };
            Forked::run(test).succeeds();
            assert_eq!(
                (file.metadata().unwrap().len() == 4, writer(&file).unwrap().len()),
                (is_cut, 4)
            );
        }
    });
}

#[test]
fn a_writer_under_the_callers_lock_stays_alone_when_that_goes() {
    let file = NamedTempFile::new().unwrap();
    flock(file.as_file(), FlockOperation::LockExclusive).unwrap();
    let _log = writer(file.as_file()).unwrap();
    flock(file.as_file(), FlockOperation::Unlock).unwrap();
    assert_eq!(kind(writer(&file.reopen().unwrap())), ErrorKind::Busy);
}

#[test]
fn a_file_that_cannot_be_opened_anew_has_one_writer_too() {
    isolated(|| {
        for appends in [false, true] {
            let named = NamedTempFile::new().unwrap();
            let file = File::options().read(true).write(true).append(appends).open(&named).unwrap();
            fs::set_permissions(&named, fs::Permissions::from_mode(0o400)).unwrap();
            let test = || {
                if is_root() {
                    become_user(4242);
                }
                let trial = writer(&file).unwrap().append(b"x").map(|_| file.set_len(0).unwrap());
                let is_known = trial.map_err(|error| error.kind()) != Err(ErrorKind::Unsupported);
                if !appends || available("RWF_NOAPPEND", is_known) {
                    use_in_every_way(&file);
                }
                assert_eq!(fcntl_getfl(&file).unwrap().contains(OFlags::APPEND), appends);
            };
            Forked::run(test).succeeds();
        }
    });
}

#[test]
fn a_forked_child_writes_only_once_its_parent_has_closed() {
    isolated(|| {
        let file = NamedTempFile::new().unwrap();
        let mut log = Some(writer(file.as_file()).unwrap());
        let mut append = |bytes: &[u8]| log.as_mut().unwrap().append(bytes);
        append(b"parent, ").unwrap();
        Forked::run(|| assert_eq!(kind(append(b"lost")), ErrorKind::Busy)).succeeds();
        let (mut closed, mut signal) = std::io::pipe().unwrap();
        let child = Forked::run(|| {
            closed.read_exact(&mut [0]).unwrap();
            let mut log = log.take().unwrap();
            assert_eq!(log.append(b"child"), Ok(15));
            log.close().unwrap();
        });
        log.take().unwrap().append(b"again, ").unwrap();
        signal.write_all(b"!").unwrap();
        child.succeeds();
        assert_eq!(fs::read(&file).unwrap(), b"parent, again, child");
    });
}
