//! The life of names among processes that stop, die, race, or belong to another user.

mod containers;
mod daemons;
mod pages;
mod stopped_waiters;
mod strangers;
mod users;

use crate::{kernel::*, support::*};
use placemap::{Access, ErrorKind, Protection::*, Section, View};
use std::io::{Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

fn word(view: &View, index: usize) -> &AtomicU64 {
    &view.atomics(..).unwrap()[index]
}

/// Runs the test alone, with a `/dev/shm` of its own. It needs root.
fn on_own_machine(test: impl FnOnce()) {
    isolated(|| {
        let has_threads_after_fork = std::env::var_os("PLACEMAP_TEST_RUNNER").is_none();
        if available("threads in a forked child", has_threads_after_fork)
            && mount_tmpfs("/dev/shm".as_ref(), 0, c"mode=1777")
        {
            test();
        }
    });
}

pub fn ask_for_thread(answer: &str) {
    // SAFETY: only a forked child with one thread calls this.
    unsafe { std::env::set_var("PLACEMAP_NAMES_THREAD", answer) };
}

fn as_user(uid: u32, work: impl FnOnce()) {
    Forked::run(|| {
        become_user(uid);
        work();
    })
    .succeeds();
}

fn held_by<T>(uid: u32, setup: impl FnOnce() -> T) -> Forked {
    Forked::holding(|| {
        become_user(uid);
        setup()
    })
}

fn first_byte(section: &Section) -> u8 {
    section.view().protection(ReadOnly).map().unwrap().load(0).unwrap()
}

fn with_first_byte(section: Section, byte: u8) -> Section {
    section.view().map().unwrap().write_at(0, &[byte]).unwrap();
    section
}

/// The sockets in that folder.
fn doors_in(folder: &str) -> Vec<std::path::PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.to_str().unwrap().contains("placemap-door-")).collect()
}

/// Points this isolated test at a directory of its own.
pub fn private_directory() -> tempfile::TempDir {
    let folder =
        tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o700)).tempdir().unwrap();
    // SAFETY: the harness's other thread only waits.
    unsafe { std::env::set_var("PLACEMAP_NAMES_DIR", folder.path()) };
    folder
}

#[test]
fn a_name_opens_while_its_holder_is_stopped_and_dies_with_it() {
    isolated(|| {
        let name = "x".repeat(260) + &unique_name();
        let holder = Forked::holding(|| {
            let section = Section::options().name(&name).create(1).unwrap();
            section.view().map().unwrap().write_at(0, &[7]).unwrap();
            section
        });
        holder.signal(libc::SIGSTOP);
        let view = Section::open(&name, Access::READ).unwrap().view().map().unwrap();
        let listed = placemap::os::named_sections()
            .unwrap()
            .into_iter()
            .find(|known| known.name.to_string() == name);
        assert_eq!(listed.unwrap().holders, [holder.0 as u32]);
        drop(holder);
        assert_eq!(
            (code(Section::open(&name, Access::READ)), peek(view.as_ptr().addr())),
            (2, Some(7))
        );
    });
}

#[test]
fn killing_the_last_holder_frees_the_ram() {
    const LEN: usize = 256 << 20;
    isolated(|| {
        let shared = || number_in(&read("/proc/meminfo"), "Shmem:");
        let holder = Forked::holding(|| {
            let section = Section::options().name(&unique_name()).create(LEN as u64).unwrap();
            advise(
                std::mem::ManuallyDrop::new(section.view().map().unwrap()).as_ptr().addr(),
                LEN,
                libc::MADV_POPULATE_WRITE,
            );
            section
        });
        let before = shared();
        drop(holder);
        assert!(shared() + LEN / 2 < before);
    });
}

#[test]
fn of_sixteen_racers_one_creates_and_all_share() {
    isolated(|| {
        for _ in 0..20 {
            let (name, board) = (unique_name(), Section::new(1).unwrap().view().map().unwrap());
            let (gate, mut opener) = std::io::pipe().unwrap();
            let racers = [(); 16].map(|()| {
                Forked::run(|| {
                    (&gate).read_exact(&mut [0]).unwrap();
                    let (section, existed) =
                        Section::options().name(&name).open_or_create(1).unwrap();
                    let view = section.view().map().unwrap();
                    word(&view, 0).fetch_add(1, SeqCst);
                    word(&board, 0).fetch_add(u64::from(!existed), SeqCst);
                    word(&board, 1).fetch_add(1, SeqCst);
                    while word(&board, 1).load(SeqCst) < 16 {
                        std::thread::yield_now();
                    }
                    assert_eq!(word(&view, 0).load(SeqCst), 16);
                })
            });
            opener.write_all(&[0; 16]).unwrap();
            racers.into_iter().for_each(Forked::succeeds);
            assert_eq!(word(&board, 0).load(SeqCst), 1);
        }
    });
}

#[test]
fn holders_killed_at_random_leave_no_split_name_and_no_stale_data() {
    isolated(|| {
        let (folder, name, mut random) =
            (private_directory(), unique_name(), fastrand::Rng::with_seed(6));
        let join = || {
            let (section, existed) = Section::options().name(&name).open_or_create(1).unwrap();
            (section.view().map().unwrap(), section, existed)
        };
        let identity = |section: &Section| rustix::fs::fstat(section).unwrap().st_ino;
        for round in 1..=rounds(1000) {
            let churn = || loop {
                let (view, first, _) = join();
                assert_eq!(identity(&join().1), identity(&first));
                let seen = word(&view, 0).swap(round, SeqCst);
                assert!(seen == 0 || seen == round);
            };
            let holders = [(); 3].map(|()| Forked::run(churn));
            for holder in holders {
                std::thread::sleep(std::time::Duration::from_micros(random.u64(..700)));
                let own = random.bool().then(join);
                holder.signal(libc::SIGKILL);
                assert_eq!(holder.wait().code(), None, "a holder failed in round {round}");
                own.into_iter().for_each(|own| assert_eq!(identity(&join().1), identity(&own.1)));
            }
            let (view, _section, existed) = join();
            assert_eq!((existed, word(&view, 0).load(SeqCst)), (false, 0));
        }
        // In a container there are sockets too.
        let doors = doors_in(folder.path().to_str().unwrap());
        assert_eq!(folder.path().read_dir().unwrap().count(), doors.len());
    });
}

#[test]
fn another_user_can_neither_open_nor_plant_a_name() {
    isolated(|| {
        if !mount_tmpfs("/dev/shm".as_ref(), 0, c"mode=1777") {
            return;
        }
        let _victim = Forked::holding(|| {
            (become_user(61001), Section::options().name("secret").create(1).unwrap())
        });
        as_user(61001, || drop(Section::open("secret", Access::READ).unwrap()));
        as_user(61002, || {
            assert_eq!(code(Section::open("secret", Access::READ)), 2);
            assert!(std::fs::read_dir("/dev/shm/placemap-61001").is_err());
            // It takes the place of two other users' directories before they do.
            std::fs::create_dir("/dev/shm/placemap-61003").unwrap();
            std::fs::set_permissions("/dev/shm/placemap-61003", PermissionsExt::from_mode(0o777))
                .unwrap();
            std::os::unix::fs::symlink("placemap-61003", "/dev/shm/placemap-61004").unwrap();
        });
        for uid in [61003, 61004] {
            as_user(uid, || {
                assert_eq!(
                    [
                        code(Section::open("a", Access::READ)),
                        code(Section::options().name("a").create(1))
                    ],
                    [5; 2]
                )
            });
        }
    });
}

#[test]
fn sections_work_where_dev_shm_is_small_and_noexec() {
    isolated(|| {
        if !mount_tmpfs("/dev/shm".as_ref(), libc::MS_NOEXEC, c"size=64m") {
            return;
        }
        let _section =
            Section::options().name("big").protection(ExecuteReadWrite).create(100 << 20).unwrap();
        let view = Section::open("big", Access::ALL)
            .unwrap()
            .view()
            .protection(ExecuteReadWrite)
            .map()
            .unwrap();
        (0..100 << 20).step_by(page_size()).for_each(|at| view.write_at(at, &[1]).unwrap());
        assert_eq!(modes(view.as_ptr().addr()..view.as_ptr().addr() + page_size()), ["rwxs"]);
    });
}

#[test]
fn records_and_sections_of_an_unknown_version_are_refused() {
    isolated(|| {
        let (folder, _section) =
            (private_directory(), Section::options().name("a").create(1).unwrap());
        // In a container there is a socket beside it.
        let mut paths = folder.path().read_dir().unwrap().map(|entry| entry.unwrap().path());
        let path = paths.find(|path| path.is_file()).unwrap();
        std::fs::File::options().write(true).open(path).unwrap().write_all_at(&[2], 8).unwrap();
        assert_eq!(kind(Section::open("a", Access::READ)), ErrorKind::UnknownVersion);
        let later =
            rustix::fs::memfd_create("placemap:2:4:1000:0:0", rustix::fs::MemfdFlags::CLOEXEC)
                .unwrap();
        assert_eq!(kind(Section::try_from(later)), ErrorKind::UnknownVersion);
    });
}

#[test]
fn a_descriptor_carries_the_section_and_no_more_access() {
    let section = Section::new(BLOCK as u64).unwrap();
    section.view().map().unwrap().write_at(0, &[7]).unwrap();
    let descriptor: OwnedFd =
        section.with_access(Access::READ).unwrap().as_fd().try_clone_to_owned().unwrap();
    assert!(
        rustix::io::pwrite(&descriptor, b"x", 0).is_err()
            && rustix::fs::ftruncate(&section, 0).is_err()
    );
    let received = Section::try_from(descriptor).unwrap();
    assert_eq!(
        (received.len(), received.access(), code(received.with_access(Access::WRITE))),
        (BLOCK as u64, Access::READ, 5)
    );
    let view = received.view().map().unwrap();
    // SAFETY: the kernel refuses the change.
    assert_eq!(unsafe { libc::mprotect(view.as_ptr().cast(), page_size(), libc::PROT_WRITE) }, -1);
    assert_eq!(peek(view.as_ptr().addr()), Some(7));
}

#[test]
fn a_fork_returns_although_each_wait_for_the_child_is_interrupted() {
    isolated(|| {
        let _held = Section::options().name(&unique_name()).create(1).unwrap();
        filter(libc::SYS_ppoll, libc::SECCOMP_RET_ERRNO | libc::EINTR as u32);
        // SAFETY: the call takes a number. The signal ends a test that hangs.
        unsafe { libc::alarm(20) };
        Forked::run(|| {}).succeeds();
    });
}
