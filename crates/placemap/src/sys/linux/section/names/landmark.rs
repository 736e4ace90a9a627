//! Reaching a process of the host from a container, without its help.
//!
//! A container cannot name such a process, and that starts no thread for its private names. So it
//! listens on the abstract socket `placemap-holder/PID/DESCRIPTOR`, and never accepts. A connection
//! gives a pidfd, by which the kernel copies descriptors for those who could trace the process.

use crate::model::ErrorKind;
use crate::sys::linux::kernel::descriptor::{hidden::Hidden, number};
use crate::sys::linux::kernel::proc::{self, ShortPath};
use crate::sys::linux::kernel::socket;
use rustix::fd::{AsFd, AsRawFd, OwnedFd};
use rustix::io::Errno;
use rustix::net::{self, SocketAddrUnix, SocketFlags};
use rustix::process::{PidfdGetfdFlags, pidfd_getfd};
use rustix::thread::SecureComputingMode;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

const PREFIX: &str = "placemap-holder/";

fn address(pid: u32, fd: i32) -> Option<SocketAddrUnix> {
    let name = ShortPath::new(format_args!("{PREFIX}{pid}/{fd}"));
    SocketAddrUnix::new_abstract_name(name.get().to_bytes()).ok()
}

/// A filter may kill the process for a call that it has never made before.
fn is_unfiltered() -> bool {
    rustix::thread::secure_computing_mode() == Ok(SecureComputingMode::Disabled)
}

/// If this fails, an opener in a container gets an error that names the remedy.
pub fn raise() {
    static SOCKET: Hidden = Hidden::new();
    static LISTENING: AtomicU64 = AtomicU64::new(0);
    if proc::is_in_container() {
        return;
    }
    let make = || if is_unfiltered() { socket::new() } else { Err(ErrorKind::Unsupported.into()) };
    if let Ok((socket, serial)) = SOCKET.get(make)
        && LISTENING.swap(serial, SeqCst) != serial
        && let Some(address) = address(std::process::id(), socket.as_raw_fd())
    {
        socket::refuse_descriptors(socket);
        _ = net::bind(socket, &address).and_then(|()| net::listen(socket, 1024));
    }
}

/// A copy of the descriptor `fd` of the host's process `pid`, if that is this user's.
pub fn copy_descriptor(pid: u32, fd: u32) -> Option<OwnedFd> {
    /// Each try at a process that the kernel denies us leaves a connection in its queue.
    static DENIED: AtomicU32 = AtomicU32::new(0);
    if !is_unfiltered() || DENIED.load(SeqCst) == pid {
        return None;
    }
    let start = ShortPath::new(format_args!("@{PREFIX}{pid}/"));
    let through = |line: &[u8]| {
        let name = line.rsplit(|&byte| byte == b' ').next()?;
        let listener = proc::parse(name.strip_prefix(start.get().to_bytes())?, 10)? as i32;
        let socket = socket::new().ok()?;
        net::connect(&socket, &address(pid, listener)?).ok()?;
        if socket::peer_user(socket.as_fd())? != rustix::process::geteuid().as_raw() {
            return None;
        }
        let holder = socket::peer_process(socket.as_fd());
        let copy = |fd| {
            number::open(|| {
                pidfd_getfd(holder.as_ref().ok_or(Errno::PERM)?, fd, PidfdGetfdFlags::empty())
            })
        };
        let listener = copy(listener);
        if matches!(listener, Err(Errno::PERM)) {
            DENIED.store(pid, SeqCst);
        }
        // Nobody else takes our connection out of the queue.
        _ = net::accept_with(listener.ok()?, SocketFlags::CLOEXEC);
        copy(fd as i32).ok()
    };
    proc::find_in_lines(proc::open(c"/proc/thread-self/net/unix").ok()?.as_fd(), through).ok()?
}
