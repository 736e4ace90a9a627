//! Names that all users share, beside a user who means harm. It also pins the formats of a door.

use super::users::{CLIENT, NAME, SERVICE, THIRD, open, share, share_waitable};
use super::{as_user, doors_in, first_byte, held_by, on_own_machine, with_first_byte};
use crate::waiting::Worker;
use crate::{kernel::*, support::*};
use placemap::os::WaitableKind;
use placemap::{Access, ErrorKind, Section};
use rustix::fs::{MemfdFlags, OFlags, SealFlags};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketType};
use std::fs::File;
use std::io::{IoSlice, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

const HEAD: u64 = u64::from_le_bytes(*b"door\x01\0\0\0");
const DOOR: &str = "/dev/shm/placemap-door-2a";
/// The first word of a layout.
const WRITABLE_MEMORY: u64 = 4;
const WRITABLE_FILE: u64 = 3 << 16 | 4;
const READABLE_FILE: u64 = 3 << 16 | 2;

fn key(name: &str) -> u128 {
    let bytes = Vec::from_iter(name.encode_utf16().flat_map(u16::to_ne_bytes));
    siphasher::sip128::SipHasher24::new().hash(&bytes).as_u128()
}

fn lock_folder(start: i64, len: i64) -> File {
    let folder = File::open("/dev/shm").unwrap();
    let lock = libc::flock {
        l_type: libc::F_RDLCK as i16,
        l_whence: 0,
        l_start: start,
        l_len: len,
        l_pid: 0,
    };
    // SAFETY: the command reads the local.
    check(unsafe { libc::fcntl(folder.as_raw_fd(), libc::F_OFD_SETLK, &lock) });
    folder
}

/// Claims the name for [`DOOR`].
fn claim() -> [File; 2] {
    [lock_folder(0x2A, 1), lock_folder(((key(NAME) >> 90) as i64) << 24 | 0x2A, 1)]
}

fn socket() -> OwnedFd {
    net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None).unwrap()
}

fn send(socket: &OwnedFd, words: &[u64], fd: Option<OwnedFd>) {
    let (mut space, fds) =
        ([std::mem::MaybeUninit::uninit(); 64], Vec::from_iter(fd.iter().map(AsFd::as_fd)));
    let mut control = net::SendAncillaryBuffer::new(&mut space);
    if !fds.is_empty() {
        control.push(net::SendAncillaryMessage::ScmRights(&fds));
    }
    let bytes = Vec::from_iter(words.iter().flat_map(|word| word.to_ne_bytes()));
    _ = net::sendmsg(socket, &[IoSlice::new(&bytes)], &mut control, net::SendFlags::NOSIGNAL);
}

/// Claims the name, and gives each caller these words and a descriptor from `make`.
fn impostor(words: &[u64], make: impl Fn() -> Option<OwnedFd> + Send + 'static) -> Forked {
    let words = words.to_vec();
    _ = std::fs::remove_file(DOOR);
    held_by(THIRD, || {
        let (listener, claims) = (socket(), claim());
        net::bind(&listener, &SocketAddrUnix::new(DOOR).unwrap())
            .and_then(|()| net::listen(&listener, 99))
            .unwrap();
        std::fs::set_permissions(DOOR, PermissionsExt::from_mode(0o666)).unwrap();
        std::thread::spawn(move || {
            while let Ok(caller) = net::accept(&listener) {
                _ = rustix::io::read(&caller, &mut [0; 64]);
                send(&caller, &words, make());
            }
        });
        claims
    })
}

fn memory(seals: SealFlags) -> Option<OwnedFd> {
    let fd = rustix::fs::memfd_create("false", MemfdFlags::ALLOW_SEALING).unwrap();
    rustix::fs::ftruncate(&fd, BLOCK as u64)
        .and_then(|()| rustix::fs::fcntl_add_seals(&fd, seals))
        .unwrap();
    Some(fd)
}

fn gift(first: u64, len: usize) -> [u64; 6] {
    [HEAD, 0, first, len as u64, 0, 0]
}

#[test]
fn a_reply_counts_only_if_it_is_what_it_says() {
    on_own_machine(|| {
        let secret = "/dev/shm/secret";
        std::fs::write(secret, [7; BLOCK]).unwrap();
        let opened =
            |flags| move || rustix::fs::open(secret, flags, rustix::fs::Mode::empty()).ok();
        let sealed = || memory(SealFlags::SHRINK);
        let is_refused = |_impostor: Forked, expected| assert_eq!(kind(open()), expected);
        is_refused(
            impostor(&gift(WRITABLE_MEMORY, BLOCK), || memory(SealFlags::empty())),
            ErrorKind::Corrupt,
        );
        is_refused(impostor(&gift(WRITABLE_MEMORY, 2 * BLOCK), sealed), ErrorKind::Corrupt);
        is_refused(impostor(&gift(u64::MAX, BLOCK), sealed), ErrorKind::Corrupt);
        is_refused(impostor(&[HEAD + (1 << 32)], sealed), ErrorKind::UnknownVersion);
        is_refused(impostor(&gift(WRITABLE_MEMORY, BLOCK), || Some(socket())), ErrorKind::Corrupt);
        is_refused(
            impostor(&gift(WRITABLE_FILE, BLOCK), || Some(socket())),
            ErrorKind::InvalidFile,
        );
        // Root could open these anew, and would then hand that out.
        is_refused(
            impostor(&gift(WRITABLE_FILE, BLOCK), opened(OFlags::RDONLY)),
            ErrorKind::Corrupt,
        );
        is_refused(impostor(&gift(READABLE_FILE, BLOCK), opened(OFlags::PATH)), ErrorKind::Corrupt);
        let _true = impostor(&gift(WRITABLE_MEMORY, BLOCK), sealed);
        assert_eq!(open().unwrap().len(), BLOCK as u64);
    });
}

#[test]
fn a_descriptor_that_never_closes_does_not_hang_an_open() {
    on_own_machine(|| {
        let Ok(server) = std::net::TcpListener::bind("127.0.0.1:0") else {
            return assert!(!available("loopback", false));
        };
        let lingering = move || {
            let stream = std::net::TcpStream::connect(server.local_addr().ok()?).ok()?;
            stream.set_nonblocking(true).unwrap();
            while rustix::io::write(&stream, &[0; BLOCK]).is_ok() {}
            net::sockopt::set_socket_linger(&stream, Some(Duration::from_secs(600))).unwrap();
            Some(stream.into())
        };
        let _impostor = impostor(&gift(WRITABLE_MEMORY, BLOCK), lingering);
        Worker::start(|| failure(open())).join_or("the call hangs");
    });
}

#[test]
fn a_false_claim_fails_the_call_and_leaves_no_second_object() {
    on_own_machine(|| {
        let _other = held_by(SERVICE, || {
            share_waitable("Global\\other", WaitableKind::Mutex { owned: false })
        });
        let is_refused = |_stranger: Forked| {
            assert_eq!(code(Section::options().name(NAME).for_all_users().create(1)), 5);
        };
        is_refused(held_by(THIRD, || {
            (std::os::unix::fs::symlink(&doors_in("/dev/shm")[0], DOOR).unwrap(), claim())
        }));
        is_refused(impostor(&[1, 2, 3], || None));
        assert!(!share().1);
    });
}

#[test]
fn a_lock_on_the_whole_folder_claims_no_name() {
    on_own_machine(|| {
        let earlier = held_by(SERVICE, || with_first_byte(share().0, 7));
        let _stranger = held_by(THIRD, || lock_folder(0, 0));
        let _later = held_by(CLIENT, || open().unwrap());
        drop(earlier);
        assert_eq!(first_byte(&open().unwrap()), 7);
        let options = Section::options().name("Global\\later");
        assert_eq!(code(Section::open("Global\\later", Access::READ)), 2);
        assert!(failure(options.for_all_users().create(1)).to_string().contains("locked /dev/shm"));
        assert!(options.create(1).is_ok());
    });
}

#[test]
fn a_name_that_a_lock_hides_for_good_gets_no_private_twin() {
    on_own_machine(|| {
        let earlier = held_by(SERVICE, share);
        let _stranger = held_by(THIRD, || lock_folder(0, 0));
        let _later = held_by(CLIENT, || open().unwrap());
        drop(earlier);
        // SAFETY: the arguments are C strings, and the mounts are this test's own.
        let mounted = unsafe {
            let (proc, options) = (c"proc".as_ptr(), c"subset=pid".as_ptr());
            libc::mount(proc, c"/proc".as_ptr(), proc, 0, options.cast())
        };
        if available("a /proc of processes only", mounted == 0) {
            let error = failure(Section::options().name(NAME).open_or_create(1));
            assert!(error.to_string().contains("locked /dev/shm"), "{error}");
        }
    });
}

#[test]
fn a_list_of_locks_that_has_no_end_holds_no_call_up() {
    const LIST: &std::ffi::CStr = c"/dev/shm/list";
    on_own_machine(|| {
        // The first call in a new folder of names reads the list at offsets, which a pipe lacks.
        assert_eq!(code(open()), 2);
        let _stranger = held_by(THIRD, || lock_folder(0, 0));
        // SAFETY: the arguments are C strings, and the mounts are this test's own.
        let mounted = unsafe {
            check(libc::mkfifo(LIST.as_ptr(), 0o600));
            let none = std::ptr::null();
            libc::mount(LIST.as_ptr(), c"/proc/locks".as_ptr(), none, libc::MS_BIND, none.cast())
        };
        if !available("a file in the place of /proc/locks", mounted == 0) {
            return;
        }
        let mut list = File::options().read(true).write(true).open("/proc/locks").unwrap();
        let line = b"1: POSIX  ADVISORY  READ 1 00:01:1 0 EOF\n";
        std::thread::spawn(move || while list.write_all(line).is_ok() {});
        let error = Worker::start(|| failure(open())).join_or("the call hangs");
        assert!(
            error.win32_code() == 5 && error.to_string().contains("locked /dev/shm"),
            "{error}"
        );
    });
}

#[test]
fn a_strangers_reserved_section_or_image_is_not_taken_for_committed_memory() {
    const IMAGE: u64 = 4 << 16 | 2;
    on_own_machine(|| {
        let options = Section::options().name(NAME).for_all_users();
        let reserved = options.kind(placemap::SectionKind::Reserved);
        let stranger = held_by(THIRD, || reserved.create(1).unwrap());
        assert_eq!(code(options.open_or_create(1)), 5);
        assert!(reserved.open_or_create(1).unwrap().1);
        drop(stranger);
        let _impostor = impostor(&gift(IMAGE, BLOCK), || {
            let len = BLOCK + BLOCK / placemap::page_size();
            memory(SealFlags::SHRINK).inspect(|fd| rustix::fs::ftruncate(fd, len as u64).unwrap())
        });
        assert_eq!([code(options.open_or_create(1)), code(open())], [5; 2]);
    });
}

#[test]
fn a_strangers_section_is_not_taken_for_memory_or_for_roots() {
    on_own_machine(|| {
        let file = file_with(&[7; BLOCK]);
        let stranger =
            impostor(&gift(WRITABLE_FILE, BLOCK), move || file.try_clone().ok().map(OwnedFd::from));
        assert_eq!(code(Section::options().name(NAME).for_all_users().open_or_create(1)), 5);
        // Root has it now, and is asked first once the stranger has gone.
        let _opened = Forked::holding(|| open().unwrap());
        assert_eq!(code(Section::options().name(NAME).open_or_create(1)), 5);
        drop(stranger);
        as_user(CLIENT, || assert_eq!(code(Section::options().name(NAME).open_or_create(1)), 5));
    });
}

#[test]
fn replies_that_are_never_read_do_not_use_up_the_holders_descriptors() {
    on_own_machine(|| {
        let _holder = held_by(SERVICE, || {
            // The kernel holds descriptors in flight to this limit.
            set_limit(rustix::process::Resource::Nofile, 100);
            with_first_byte(share().0, 7)
        });
        let _stranger = held_by(THIRD, || {
            let door = SocketAddrUnix::new(&doors_in("/dev/shm")[0]).unwrap();
            let ask = |_| {
                let socket = socket();
                net::connect(&socket, &door).unwrap();
                send(&socket, &[HEAD, key(NAME) as u64, (key(NAME) >> 64) as u64, 0, 0, 0], None);
                _ = net::recv(&socket, &mut [0; 0], net::RecvFlags::PEEK);
                socket
            };
            Vec::from_iter((0..150).map(ask))
        });
        as_user(CLIENT, || assert_eq!(first_byte(&open().unwrap()), 7));
    });
}

#[test]
fn a_latecomer_cannot_slip_in_its_own_object() {
    on_own_machine(|| {
        let _maker = held_by(SERVICE, || with_first_byte(share().0, 7));
        let _impostor = impostor(&gift(WRITABLE_MEMORY, BLOCK), || memory(SealFlags::SHRINK));
        as_user(CLIENT, || assert_eq!(first_byte(&open().unwrap()), 7));
    });
}

#[test]
fn a_door_gives_a_stranger_nothing_private_and_outlasts_its_nonsense() {
    on_own_machine(|| {
        let (mut numbers, mut teller) = std::io::pipe().unwrap();
        let _holder = held_by(SERVICE, || {
            let private = Section::options().name("Global\\own").create(1).unwrap();
            let stat = rustix::fs::fstat(&private).unwrap();
            std::io::Write::write_all(
                &mut teller,
                [stat.st_dev, stat.st_ino].map(u64::to_ne_bytes).as_flattened(),
            )
            .unwrap();
            (private, with_first_byte(share().0, 7))
        });
        let [device, inode] = [(); 2].map(|()| {
            let mut bytes = [0; 8];
            numbers.read_exact(&mut bytes).map(|()| u64::from_ne_bytes(bytes)).unwrap()
        });
        let _stranger = held_by(THIRD, || {
            let door = SocketAddrUnix::new(&doors_in("/dev/shm")[0]).unwrap();
            let call =
                || Some(socket()).inspect(|socket| net::connect(socket, &door).unwrap()).unwrap();
            let status_of = |name, head| {
                let (socket, mut reply) = (call(), [0; 48]);
                send(
                    &socket,
                    &[head, key(name) as u64, (key(name) >> 64) as u64, device, inode, 0],
                    None,
                );
                rustix::io::read(&socket, &mut reply).map(|_| reply[8]).unwrap()
            };
            assert_eq!(
                [status_of("Global\\own", HEAD), status_of(NAME, HEAD + 1), status_of(NAME, HEAD)],
                [1, 1, 0]
            );
            let mut random = fastrand::Rng::with_seed(26);
            for len in 0..50 {
                send(
                    &call(),
                    &Vec::from_iter((0..len).map(|_| random.u64(..))),
                    memory(SealFlags::empty()).filter(|_| len % 2 == 0),
                );
            }
            Vec::from_iter((0..200).map(|_| call()))
        });
        as_user(CLIENT, || assert_eq!(first_byte(&open().unwrap()), 7));
    });
}

#[test]
fn pages_of_the_pool_pass_to_no_other_user_and_come_from_none() {
    const LARGE: u64 = 2 << 16 | 4;
    on_own_machine(|| {
        let huge =
            rustix::fs::memfd_create("huge", MemfdFlags::HUGETLB | MemfdFlags::ALLOW_SEALING);
        let Ok(file) = huge.map(File::from) else { return assert!(!available("hugetlbfs", false)) };
        let len = std::os::unix::fs::MetadataExt::blksize(&file.metadata().unwrap());
        file.set_len(len).unwrap();
        rustix::fs::fcntl_add_seals(&file, SealFlags::SHRINK).unwrap();
        let is_refused = |_holder: Forked| {
            as_user(CLIENT, || assert!(failure(open()).to_string().contains("hugetlb pool")))
        };
        let options = Section::options().name(NAME).for_all_users().file(&file);
        is_refused(Forked::holding(|| options.create(0).unwrap()));
        is_refused(impostor(&gift(LARGE, len as usize), move || {
            file.try_clone().ok().map(OwnedFd::from)
        }));
    });
}
