//! File systems by their own rules: full, slow, stacked, or unable to map.

use crate::{kernel::*, support::*};
use placemap::{ErrorKind, Protection::*, Section, View};
use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, Instant};

/// Runs `script` in `folder`, on a tmpfs that only this thread and its children see.
fn prepare(folder: &Path, feature: &str, script: &str) -> bool {
    let run = || {
        let script = format!("PATH=$PATH:/usr/sbin; cd '{}' && {script}", folder.display());
        std::process::Command::new("sh").args(["-c", &script]).output()
    };
    mount_tmpfs(folder, 0, c"") && available(feature, run().is_ok_and(|it| it.status.success()))
}

fn on_small_disk(test: impl FnOnce(File)) {
    isolated(|| {
        let folder = tempfile::tempdir().unwrap();
        let script = "truncate -s 64M image && mkfs.ext4 -q image && mkdir disk && \
                      mount -o loop image disk && chmod 777 disk";
        if prepare(folder.path(), "ext4-image", script) {
            test(tempfile::tempfile_in(folder.path().join("disk")).unwrap());
        }
    });
}

/// More than root can have, which only the file system knows.
fn nearly_all(file: &File) -> u64 {
    let disk = rustix::fs::fstatvfs(file).unwrap();
    disk.f_bfree * disk.f_frsize - (512 << 10)
}

#[test]
fn a_growth_that_fails_cuts_nothing_that_is_appended_meanwhile() {
    use std::io::Write;
    on_small_disk(|file| {
        for _ in 0..40 {
            file.set_len(0).unwrap();
            rustix::fs::fcntl_setfl(&file, rustix::fs::OFlags::APPEND).unwrap();
            let len = nearly_all(&file);
            let appended = std::thread::scope(|scope| {
                let growth = scope.spawn(|| code(Section::options().file(&file).create(len)));
                let mut appended = 0;
                while !growth.is_finished() {
                    appended += (&file).write(b"x").unwrap_or(0) as u64;
                }
                assert_eq!(growth.join().unwrap(), 112);
                appended
            });
            assert_eq!(file.metadata().unwrap().len(), appended);
        }
    });
}

#[test]
fn a_growth_that_fails_keeps_the_space_that_was_taken_ahead() {
    use std::os::unix::fs::MetadataExt;
    on_small_disk(|file| {
        rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::KEEP_SIZE, 0, 8 << 20).unwrap();
        let len = (8 << 20) + nearly_all(&file);
        assert_eq!(code(Section::options().file(&file).create(len)), 112);
        assert_eq!((file.metadata().unwrap().blocks() * 512) >> 20, 8);
    });
}

#[test]
fn a_growth_that_fails_leaves_the_disk_as_free_as_it_was() {
    on_small_disk(|file| {
        file.set_len(1).unwrap();
        let free = || {
            rustix::fs::fstatvfs(&file)
                .map(|it| [it.f_bavail, it.f_bfree].map(|blocks| blocks * it.f_frsize))
        };
        let before = free().unwrap();
        // The file's first block and its index may stay.
        let is_as_it_was =
            || free().unwrap()[1] + 8192 >= before[1] && file.metadata().unwrap().len() == 1;
        let test = |len: u64| {
            assert_eq!(code(Section::options().file(&file).create(len)), 112);
            assert!(is_as_it_was());
            let section = Section::from_file(&file, ReadWrite).unwrap();
            let mut view = section.view().range(..len).reserved().map().unwrap();
            assert_eq!(code(view.commit(.., ReadWrite)), 112);
            assert!(is_as_it_was());
        };
        // The file system keeps some blocks for itself, and more for root.
        test(before[1]);
        Forked::run(|| {
            become_user(4242);
            test((before[0] + before[1]) / 2);
        })
        .succeeds();
    });
}

#[test]
fn a_growth_ends_although_each_try_is_interrupted() {
    isolated(|| {
        let file = file_with(b"x");
        filter(libc::SYS_fallocate, libc::SECCOMP_RET_ERRNO | libc::EINTR as u32);
        // SAFETY: the call takes a number. The signal ends a test that hangs.
        unsafe { libc::alarm(20) };
        assert!(Section::options().file(&file).create(1 << 20).is_err());
    });
}

/// Before Linux 6.11, tmpfs gives up all that it has allocated at each signal.
#[test]
fn a_file_in_memory_grows_under_a_profilers_timer() {
    extern "C" fn tick(_: i32) {}
    isolated(|| {
        let test = || {
            let file =
                File::from(rustix::fs::memfd_create("x", rustix::fs::MemfdFlags::CLOEXEC).unwrap());
            let every = libc::timeval { tv_sec: 0, tv_usec: 4000 };
            let timer = libc::itimerval { it_interval: every, it_value: every };
            // SAFETY: the handler does nothing, and the timer is a local.
            unsafe {
                libc::alarm(60);
                libc::signal(libc::SIGPROF, tick as *const () as usize);
                libc::syscall(libc::SYS_setitimer, libc::ITIMER_PROF, &timer, 0_usize);
            }
            assert_eq!(Section::options().file(&file).create(128 << 20).unwrap().len(), 128 << 20);
        };
        Forked::run(test).succeeds();
    });
}

#[test]
fn a_prefetch_reads_the_whole_range() {
    const LEN: usize = 48 << 20;
    let file = file_with(&vec![1; LEN]);
    file.sync_all().unwrap();
    let (view, mut resident) = (View::from_file(&file).unwrap(), vec![0_u8; LEN / page_size()]);
    let mut cached = |address: *mut u8| {
        // SAFETY: the vector has a byte for each page.
        check(unsafe { libc::mincore(address.cast(), LEN, resident.as_mut_ptr()) });
        resident.iter().filter(|&&page| page & 1 == 1).count() * page_size()
    };
    let (prot, flags) = (rustix::mm::ProtFlags::READ, rustix::mm::MapFlags::SHARED);
    // SAFETY: the kernel chooses free space.
    let foreign = unsafe { rustix::mm::mmap(std::ptr::null_mut(), LEN, prot, flags, &file, 0) };
    for address in [view.as_ptr(), foreign.unwrap().cast()] {
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        if !available("disk", cached(address) < LEN / 8) {
            return;
        }
        placemap::raw::prefetch(address.addr(), LEN).unwrap();
        let began = Instant::now();
        while cached(address) < LEN && began.elapsed() < Duration::from_secs(20) {
            std::thread::sleep(Duration::from_millis(10));
        }
        assert!(cached(address) > LEN / 10 * 9);
    }
}

#[test]
fn a_section_stays_usable_when_overlayfs_copies_its_file_up() {
    isolated(|| {
        let folder = tempfile::tempdir().unwrap();
        // With a second link, the copy has another inode number.
        let script = "mkdir lower upper work all && echo old >lower/data && ln lower/data lower/twin && \
                      echo old >lower/other && mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work,index=off none all";
        if !prepare(folder.path(), "overlayfs", script) {
            return;
        }
        let (path, name) = (folder.path().join("all/data"), unique_name());
        let file = File::open(&path).unwrap();
        let section =
            Section::options().file(&file).protection(ReadOnly).name(&name).create(0).unwrap();
        let earlier = section.view().map().unwrap();
        let (prot, flags) = (rustix::mm::ProtFlags::READ, rustix::mm::MapFlags::SHARED);
        let other = File::open(folder.path().join("all/other")).unwrap();
        // SAFETY: the kernel chooses free space.
        let foreign = unsafe { rustix::mm::mmap(std::ptr::null_mut(), 1, prot, flags, &other, 0) };
        fs::write(folder.path().join("all/other"), "").unwrap();
        assert_eq!(
            placemap::raw::query(foreign.unwrap().addr()).unwrap().protection,
            Some(ReadOnly.into())
        );
        fs::write(&path, "new\n").unwrap();
        let opened = Section::open(&name, placemap::Access::READ).unwrap();
        for section in [&section, &section.try_clone().unwrap(), &opened] {
            assert_eq!(section.view().map().unwrap().len(), 4);
        }
        assert_eq!(earlier.load(0), Ok(b'o'));
        assert_eq!(View::from_file(&File::open(&path).unwrap()).unwrap().load(0), Ok(b'n'));
    });
}

#[test]
fn fuse_with_direct_io_names_a_remedy_that_works() {
    isolated(|| {
        let folder = tempfile::tempdir().unwrap();
        let script = "mkdir real fuse && echo data >real/file && \
                      unionfs -o direct_io real=RW fuse >/dev/null 2>&1";
        if !prepare(folder.path(), "unionfs-fuse", script) {
            return;
        }
        let file = File::options().read(true).write(true).open(folder.path().join("fuse/file"));
        let map = |protection| View::options(file.as_ref().unwrap()).protection(protection).map();
        let (shared, copy) = (map(ReadWrite).map(drop), map(WriteCopy).and_then(|it| it.load(0)));
        drop(file);
        // This ends the server.
        let mut unmount = std::process::Command::new("umount");
        assert!(unmount.arg("-l").arg(folder.path().join("fuse")).status().unwrap().success());
        let error = failure(shared);
        assert!(error.win32_code() == 1006 && error.to_string().contains("direct_io"), "{error}");
        assert_eq!(copy, Ok(b'd'));
    });
}

#[test]
fn a_file_system_that_maps_nothing_gets_a_remedy() {
    let file = File::open("/sys/devices/system/cpu/online");
    if available("sysfs", file.is_ok()) {
        let error = failure(View::from_file(&file.unwrap()));
        assert!(
            error.kind() == ErrorKind::InvalidFile && error.to_string().contains("direct_io"),
            "{error}"
        );
    }
}

#[test]
fn a_control_group_is_found_whatever_its_name_holds() {
    isolated(|| {
        let folder = tempfile::tempdir().unwrap();
        let script = r"mkdir -p 'a b/in' 'a b/ner' proc/thread-self && cp /proc/meminfo proc &&
            echo 268435456 >'a b/in/memory.max' && echo 1048576 >'a b/ner/memory.max'";
        if !prepare(folder.path(), "shell", script) {
            return;
        }
        let place = folder.path().display();
        // The first root is only a part of a name in the path.
        let mounts = format!(
            "1 0 0:1 /x\\134y/i {place}/a\\040b rw - cgroup2 none rw\n\
             2 0 0:1 /x\\134y {place}/a\\040b rw - cgroup2 none rw\n"
        );
        fs::write(folder.path().join("proc/thread-self/mountinfo"), mounts).unwrap();
        fs::write(folder.path().join("proc/thread-self/cgroup"), "0::/x\\y/in\n").unwrap();
        let mock = std::ffi::CString::new(format!("{place}/proc")).unwrap();
        let none = std::ptr::null();
        // SAFETY: the strings are terminated, and the namespace is this thread's own.
        check(unsafe {
            libc::mount(mock.as_ptr(), c"/proc".as_ptr(), none, libc::MS_BIND, none.cast())
        });
        assert_eq!(placemap::os::memory_status().cgroup_limit, Some(256 << 20));
    });
}
