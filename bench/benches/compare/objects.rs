//! Names, sections, files, locks and events.

use crate::plain::{self, BLOCK, Mapping, beside_child};
use crate::race::{Runner, race, repeat, report, seconds};
use crate::win32::*;
use placemap::os::{Waitable, WaitableKind};
use placemap::{Access, Event, GrowingFile, Protection, Region, Ring, Section, View, raw};
use std::io::{BufWriter, Read, Write};
use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Condvar, Mutex};
use std::{ffi::CString, fs::File, time::Duration};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

fn owned(fd: i32) -> File {
    assert!(fd >= 0);
    // SAFETY: callers pass a new descriptor.
    unsafe { OwnedFd::from_raw_fd(fd) }.into()
}

pub fn names() {
    let [kept, brief] =
        ["kept", "brief"].map(|word| format!("bench-{}-{word}", std::process::id()));
    let [kept_path, brief_path] =
        [&kept, &brief].map(|name| CString::new(format!("/{name}")).unwrap());
    let shm = |path: &CString, flags| {
        // SAFETY: the name is terminated.
        owned(unsafe { libc::shm_open(path.as_ptr(), libc::O_RDWR | flags, 0o600) })
    };
    // SAFETY: the name is terminated.
    let unlink = |path: &CString| assert_eq!(unsafe { libc::shm_unlink(path.as_ptr()) }, 0);
    let (ready, done) = (Event::new().unwrap(), Event::new().unwrap());
    let holder = || {
        let _held =
            (Section::options().name(&kept).create(1).unwrap(), shm(&kept_path, libc::O_CREAT));
        ready.set().and_then(|()| done.wait()).unwrap();
    };
    let [ours, theirs] = beside_child(holder, || {
        ready.wait().unwrap();
        let times = race(
            51,
            200,
            [
                repeat(|| _ = Section::open(&kept, Access::READ | Access::WRITE).unwrap()),
                repeat(|| _ = shm(&kept_path, 0)),
            ],
        );
        done.set().map(|()| times).unwrap()
    });
    unlink(&kept_path);
    report("Open a section by name", ours, "`shm_open`", theirs, 1.0 / 6.0);
    let plain = || {
        shm(&brief_path, libc::O_CREAT | libc::O_EXCL).set_len(BLOCK as u64).unwrap();
        unlink(&brief_path);
    };
    let [ours, theirs] = race(
        51,
        200,
        [
            repeat(|| _ = Section::options().name(&brief).create(BLOCK as u64).unwrap()),
            repeat(plain),
        ],
    );
    report("Create and close a name", ours, "`shm_open`", theirs, 0.25);
    let plain = || {
        // SAFETY: the name is terminated.
        owned(unsafe { libc::memfd_create(c"plain".as_ptr(), 0) }).set_len(BLOCK as u64).unwrap()
    };
    let [ours, theirs] =
        race(101, 200, [repeat(|| _ = Section::new(BLOCK as u64).unwrap()), repeat(plain)]);
    report("Create a section", ours, "system calls", theirs, 1.0 / 1.6);
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(BLOCK as u64).unwrap();
    let open = || File::open(file.path()).unwrap();
    let [section, view, theirs] = race(
        101,
        200,
        [
            repeat(|| {
                _ = Section::from_file(&open(), Protection::ReadOnly).unwrap().view().map().unwrap()
            }),
            repeat(|| _ = View::from_file(&open()).unwrap()),
            repeat(|| {
                _ = Some(open()).map(|file| {
                    Mapping::new(
                        file.metadata().unwrap().len() as usize,
                        libc::PROT_READ,
                        Some(&file),
                    )
                })
            }),
        ],
    );
    report("Open, map and close a file, by a section", section, "system calls", theirs, 1.0 / 1.6);
    report("Open, map and close a file, by a view", view, "system calls", theirs, 1.0 / 1.6);
}

pub fn waits() {
    // With one thread, glibc would leave its atomics out.
    std::thread::spawn(|| ()).join().unwrap();
    let (c, mut section, mut slim, mut mutex) =
        (Win32::load(), [0; 5], [0; 5], libc::PTHREAD_MUTEX_INITIALIZER);
    (c.initialise)(&mut section);
    let [critical, slim, theirs] = race(
        101,
        20_000,
        [
            repeat(|| _ = ((c.enter)(&mut section), (c.leave)(&mut section))),
            repeat(|| _ = ((c.acquire)(&mut slim), (c.release)(&mut slim))),
            repeat(|| {
                // SAFETY: the mutex is initialised, and does not move.
                _ = unsafe {
                    libc::pthread_mutex_lock(&mut mutex) | libc::pthread_mutex_unlock(&mut mutex)
                }
            }),
        ],
    );
    report("Uncontended critical section", critical, "pthreads", theirs, 0.95);
    report("Uncontended slim lock", slim, "pthreads", theirs, 0.95);

    let events =
        [0, 1].map(|side| Event::create(&format!("bench-{}-{side}", std::process::id())).unwrap());
    let pipes = [(); 2].map(|()| std::io::pipe().unwrap());
    let by_event = |side: usize| events[side].set().and_then(|()| events[1 - side].wait()).unwrap();
    let (send, take) = (
        |side: usize| (&pipes[side].1).write_all(&[0]),
        |side: usize| (&pipes[side].0).read_exact(&mut [0]),
    );
    let rally = |serve: &dyn Fn(), answer: &dyn Fn(), count| {
        beside_child(
            || (0..count).for_each(|_| answer()),
            || seconds(|| (0..count).for_each(|_| serve())),
        )
    };
    let [ours, theirs] = race(
        11,
        3000,
        [
            Box::new(|count| {
                rally(
                    &|| by_event(0),
                    &|| events[0].wait().and_then(|()| events[1].set()).unwrap(),
                    count,
                )
            }),
            Box::new(|count| {
                rally(
                    &|| send(0).and_then(|()| take(1)).unwrap(),
                    &|| take(0).and_then(|()| send(1)).unwrap(),
                    count,
                )
            }),
        ],
    );
    report("A named event's round trip", ours, "a pipe", theirs, 1.0);
}

/// From one signal until all of 1,000 sleeping threads have woken and ended.
pub fn crowd() {
    fn waking(wait: impl Fn() + Sync, signal: impl FnOnce()) -> f64 {
        std::thread::scope(|scope| {
            let start = || std::thread::Builder::new().stack_size(1 << 18);
            let threads = [(); 1000].map(|()| start().spawn_scoped(scope, &wait).unwrap());
            std::thread::sleep(Duration::from_millis(300));
            seconds(|| {
                signal();
                threads.into_iter().for_each(|thread| thread.join().unwrap());
            })
        })
    }
    let by_event = |_| {
        let kind = WaitableKind::Event { manual_reset: true, set: false };
        let event = Waitable::create(None, kind).unwrap().0;
        waking(|| _ = Waitable::wait(&[&event], false, None).unwrap(), || event.set().unwrap())
    };
    let by_condition = |_| {
        let (is_set, changed) = (Mutex::new(false), Condvar::new());
        let wait = || drop(changed.wait_while(is_set.lock().unwrap(), |is_set| !*is_set));
        waking(wait, || {
            *is_set.lock().unwrap() = true;
            changed.notify_all();
        })
    };
    let [ours, theirs] = race(7, 1, [Box::new(by_event), Box::new(by_condition)]);
    report("Wake 1,000 threads", ours, "`Condvar`", theirs, None);
}

pub fn async_ring() {
    let run = |work: std::pin::Pin<Box<dyn Future<Output = ()> + '_>>| {
        seconds(|| {
            tokio::runtime::Builder::new_current_thread()
                .enable_io()
                .build()
                .unwrap()
                .block_on(work)
        })
    };
    let ring = |count| {
        let ring = Ring::new(1 << 18).unwrap();
        let send = async {
            let mut producer = ring.producer().unwrap();
            for _ in 0..count {
                producer.send_async(&[7; 64]).await.unwrap();
            }
        };
        let receive = async {
            let (mut consumer, mut message) = (ring.consumer().unwrap(), Vec::new());
            for _ in 0..count {
                assert!(consumer.recv_async(&mut message).await.unwrap());
            }
        };
        beside_child(|| _ = run(Box::pin(send)), || run(Box::pin(receive)))
    };
    let socket = |count| {
        let (one, other) = std::os::unix::net::UnixStream::pair().unwrap();
        let side = async |stream: std::os::unix::net::UnixStream, sends| {
            let mut stream = stream
                .set_nonblocking(true)
                .and_then(|()| tokio::net::UnixStream::from_std(stream))
                .unwrap();
            for _ in 0..count {
                if sends {
                    stream.write_all(&[7; 64]).await
                } else {
                    stream.read_exact(&mut [0; 64]).await.map(drop)
                }
                .unwrap();
            }
        };
        beside_child(|| _ = run(Box::pin(side(one, true))), || run(Box::pin(side(other, false))))
    };
    let [ours, theirs] = race(7, 200_000, [Box::new(ring), Box::new(socket)]);
    report("Async ring, processes, 64 bytes", ours, "tokio's `UnixStream`", theirs, 10.0);
}

pub fn append() {
    fn appending<'a, W: Write>(open: impl Fn(File) -> W + 'a) -> Runner<'a> {
        Box::new(move |count| {
            // This handle keeps the deletion out of the time.
            let file = tempfile::tempfile().unwrap();
            seconds(|| {
                let mut log = open(file.try_clone().unwrap());
                (0..count).for_each(|_| log.write_all(std::hint::black_box(&[7; 100])).unwrap());
            })
        })
    }
    let [ours, plain, buffered] = race(
        7,
        500_000,
        [
            appending(|file| GrowingFile::new(file, 1 << 36).unwrap()),
            appending(|file| file),
            appending(BufWriter::new),
        ],
    );
    report("Append 100 bytes to a growing file", ours, "`write`", plain, 5.0);
    report("Append 100 bytes to a growing file", ours, "`BufWriter`", buffered, 1.0 / 1.5);
}

/// The longest query of each round in which another thread frees 1 GiB.
pub fn query_beside_a_free() {
    let other = Region::new(1).unwrap();
    let longest = |_| {
        let (mut large, is_over) = (Region::new(1 << 30).unwrap(), AtomicBool::new(false));
        (0..1 << 30)
            .step_by(placemap::page_size())
            .for_each(|at| plain::touch(large.as_ptr().wrapping_add(at)));
        std::thread::scope(|scope| {
            scope.spawn(|| large.decommit(..).map(|()| is_over.store(true, Relaxed)).unwrap());
            let times = std::iter::from_fn(|| {
                (!is_over.load(Relaxed))
                    .then(|| seconds(|| _ = raw::query(other.as_ptr().addr()).unwrap()))
            });
            times.fold(1e-9, f64::max)
        })
    };
    report(
        "Longest query while 1 GiB is freed",
        race(5, 1, [Box::new(longest)])[0],
        "the target",
        1e-3,
        1.0,
    );
}

/// The time for a cache line to go from one core to another, which the rings' times follow.
pub fn core_latency() -> f64 {
    let ball = AtomicU64::new(0);
    let play = |side: u64| {
        for turn in (side..400_000).step_by(2) {
            while ball.load(Relaxed) != turn {
                std::hint::spin_loop();
            }
            ball.store(turn + 1, Relaxed);
        }
    };
    seconds(|| std::thread::scope(|scope| (scope.spawn(|| play(1)), play(0)).1)) / 400_000.0
}
