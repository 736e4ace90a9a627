//! Targets that have not opted in, are stopped, are dead, or are sent nonsense.

use crate::{kernel::*, support::*};
use placemap::raw::{self, AllocationKind, AllocationRequest, Process};
use placemap::{ErrorKind, Protection::*, Region, State};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketType};
use std::os::fd::OwnedFd;

fn server() -> Forked {
    Forked::holding(|| raw::serve().unwrap())
}

fn open(target: &Forked) -> placemap::Result<Process> {
    Process::open(target.0 as u32)
}

/// Sends one request to our own child, and gives the code in its reply, if there is one.
fn send_raw(target: &Forked, bytes: &[u8]) -> Option<u32> {
    let name =
        format!("placemap/{}/{}", rustix::fs::stat("/proc/self/ns/pid").unwrap().st_ino, target.0);
    let socket: OwnedFd = net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None).unwrap();
    net::connect(&socket, &SocketAddrUnix::new_abstract_name(name.as_bytes()).unwrap()).unwrap();
    net::send(&socket, bytes, net::SendFlags::NOSIGNAL).ok()?;
    let mut reply = [0; 128];
    (rustix::io::read(&socket, &mut reply).ok()? > 12)
        .then(|| u32::from_le_bytes(reply[8..12].try_into().unwrap()))
}

fn request(version: u8, words: [u64; 15]) -> Vec<u8> {
    [b'p', b'l', b'm', b'p', version, 0, 0, 0]
        .into_iter()
        .chain(words.into_iter().flat_map(u64::to_le_bytes))
        .collect()
}

#[test]
fn a_target_must_opt_in_and_be_alive() {
    isolated(|| {
        assert_eq!(code(open(&Forked::holding(|| ()))), 5);
        let target = server();
        let process = open(&target).unwrap();
        drop(target);
        assert_eq!(code(process.query(0)), 5);
        raw::serve().unwrap();
        assert_eq!(code(open(&Forked::holding(|| ()))), 5);
    });
}

#[test]
fn a_call_in_a_stopped_target_times_out_and_is_never_made() {
    const ADDRESS: usize = 0x40 << 32;
    isolated(|| {
        let target = server();
        let (process, mut request) =
            (open(&target).unwrap(), AllocationRequest::new(AllocationKind::Reserved, 1, NoAccess));
        request.placement.address = ADDRESS;
        target.signal(libc::SIGSTOP);
        // SAFETY: the request replaces nothing.
        assert_eq!(kind(unsafe { process.allocate(&request) }), ErrorKind::TimedOut);
        target.signal(libc::SIGCONT);
        assert_eq!(process.query(ADDRESS).unwrap().state, State::Free);
    });
}

#[test]
fn a_target_serves_only_its_own_user() {
    isolated(|| {
        if !available("root", is_root()) {
            return;
        }
        let (target, query) = (server(), request(1, [4; 15]));
        assert_eq!(send_raw(&target, &query), Some(0));
        let stranger = Forked::run(|| {
            become_user(61005);
            assert_eq!((code(open(&target)), send_raw(&target, &query)), (5, None));
        });
        stranger.succeeds();
    });
}

#[test]
fn malformed_requests_do_not_hurt_the_target() {
    isolated(|| {
        let (mut region, mut random) = (Region::new(1).unwrap(), fastrand::Rng::with_seed(7));
        region.bytes_mut(..).unwrap().fill(7);
        let target = server();
        assert_eq!(send_raw(&target, &request(2, [4; 15])), Some(1306));
        for _ in 0..rounds(3000) {
            // No word is an address of the target's own memory, which a valid request may change.
            let mut words = [(); 15].map(|()| {
                [0, 1, 4, 1 << 12, 1 << 16, u64::MAX, 1 << 63, random.u64(..) | 1 << 60]
                    [random.usize(..8)]
            });
            words[0] = random.u64(..12);
            let mut bytes = request(1, words);
            bytes.resize([128, 128, 128, random.usize(1..50_000)][random.usize(..4)], 0xAA);
            assert!(send_raw(&target, &bytes).is_some());
        }
        let mut bytes = vec![0; page_size()];
        // SAFETY: the source is in another process.
        unsafe { open(&target).unwrap().read_memory(region.as_ptr().addr(), &mut bytes) }.unwrap();
        assert_eq!(bytes, vec![7; page_size()]);
    });
}

#[test]
fn a_copy_stops_at_the_first_bad_page_of_the_target() {
    isolated(|| {
        let mut region = Region::reserve(3 * BLOCK).unwrap();
        region.commit(..2 * BLOCK, ReadWrite).unwrap();
        let (target, base, mut bytes) = (server(), region.as_ptr().addr(), vec![0; 3 * BLOCK]);
        let process = open(&target).unwrap();
        // SAFETY: the memory is in another process.
        let errors = unsafe {
            [
                failure(process.write_memory(base, &pattern(3 * BLOCK))),
                failure(process.read_memory(base, &mut bytes)),
            ]
        };
        assert_eq!(errors.map(|error| error.offset()), [Some(2 * BLOCK as u64); 2]);
        assert_eq!(bytes[..2 * BLOCK], pattern(2 * BLOCK));
    });
}

#[test]
fn long_copies_are_exact_with_and_without_the_kernels_help() {
    isolated(|| {
        let (mut region, content) = (placemap::Region::reserve(4 << 20).unwrap(), pattern(3 << 20));
        region.commit(..3 << 20, placemap::Protection::ReadWrite).unwrap();
        let child = Forked::holding(|| placemap::raw::serve().unwrap());
        let (process, at) =
            (placemap::raw::Process::open(child.0 as u32).unwrap(), region.as_ptr().addr());
        for shift in [1, 77] {
            let mut found = vec![0; 3 << 20];
            // SAFETY: the child does not use its copy of the region.
            let (written, read) = unsafe {
                (
                    process.write_memory(at + shift, &content),
                    process.read_memory(at + shift, &mut found),
                )
            };
            let good = (3 << 20) - shift;
            assert!(
                [written, read].map(|result| failure(result).offset()) == [Some(good as u64); 2]
                    && found[..good] == content[..good]
            );
            [libc::SYS_process_vm_readv, libc::SYS_process_vm_writev].into_iter().for_each(forbid);
        }
    });
}
