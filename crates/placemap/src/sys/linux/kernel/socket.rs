//! Unix sockets that carry whole messages, with descriptors. No call on one waits.

use super::descriptor::kept::{Descriptor, Role};
use super::descriptor::number;
use super::syscall::{ioctl, os_error, through_libc};
use crate::model::{Error, ErrorKind, Result};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use rustix::io::{Errno, IoSlice, IoSliceMut};
use rustix::net::{self, AddressFamily, ReturnFlags, SocketFlags, SocketType};
use std::{mem::MaybeUninit, time::Duration};

pub fn new() -> Result<OwnedFd> {
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    number::open(|| net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None))
        .map_err(os_error)
}

/// # Safety
/// The option is a `T`, and any bytes are one.
unsafe fn option<T>(socket: BorrowedFd, name: libc::c_int) -> Result<T, Errno> {
    let (mut value, mut len) = (MaybeUninit::<T>::zeroed(), size_of::<T>() as libc::socklen_t);
    let (fd, out) = (socket.as_raw_fd(), value.as_mut_ptr().cast());
    // SAFETY: the call fills at most that many bytes of the local, and the rest are zeros.
    unsafe {
        through_libc(|| libc::getsockopt(fd, libc::SOL_SOCKET, name, out, &mut len) as isize)?;
        Ok(value.assume_init())
    }
}

/// Who the other end was when it connected, or listened. Unlike rustix's type, this can hold the
/// process id 0, which stands for one of another PID namespace.
pub fn peer(socket: BorrowedFd) -> Option<libc::ucred> {
    // SAFETY: it is three numbers.
    unsafe { option(socket, libc::SO_PEERCRED) }.ok()
}

pub fn peer_user(socket: BorrowedFd) -> Option<u32> {
    peer(socket).map(|peer| peer.uid)
}

/// A pidfd of the other end's process, from Linux 6.5 on.
pub fn peer_process(socket: BorrowedFd) -> Option<OwnedFd> {
    const SO_PEERPIDFD: libc::c_int = 77;
    // SAFETY: the option is the number of a new descriptor.
    number::open(|| unsafe { option(socket, SO_PEERPIDFD).map(|fd| OwnedFd::from_raw_fd(fd)) }).ok()
}

/// Keeps callers from sending descriptors, which can be slow to close. It needs Linux 6.16.
pub fn refuse_descriptors(listener: BorrowedFd) {
    const SO_PASSRIGHTS: libc::c_int = 83;
    let (off, len) = (0, size_of::<libc::c_int>() as libc::socklen_t);
    // SAFETY: the option is a number, and the call only reads it.
    unsafe {
        libc::setsockopt(
            listener.as_raw_fd(),
            libc::SOL_SOCKET,
            SO_PASSRIGHTS,
            std::ptr::from_ref::<libc::c_int>(&off).cast(),
            len,
        )
    };
}

/// Whether the other end has not yet read all that was sent, nor closed.
pub fn has_unread(socket: BorrowedFd) -> bool {
    let mut unread: libc::c_int = 0;
    // SAFETY: the request fills a number.
    unsafe { ioctl(socket, linux_raw_sys::ioctl::TIOCOUTQ, &mut unread) }.is_ok() && unread != 0
}

/// Sends one message, with up to two descriptors.
pub fn send(socket: BorrowedFd, parts: &[IoSlice], fds: &[BorrowedFd]) -> Result<(), Errno> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut control = net::SendAncillaryBuffer::new(&mut space);
    if !fds.is_empty() {
        control.push(net::SendAncillaryMessage::ScmRights(fds));
    }
    let flags = net::SendFlags::NOSIGNAL | net::SendFlags::DONTWAIT;
    net::sendmsg(socket, parts, &mut control, flags).map(drop)
}

pub struct Received {
    pub len: usize,
    pub fds: [Option<OwnedFd>; 2],
    pub flags: ReturnFlags,
}

/// Takes a message that is waiting.
pub fn receive(socket: BorrowedFd, parts: &mut [IoSliceMut]) -> Result<Received> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut control = net::RecvAncillaryBuffer::new(&mut space);
    let flags = net::RecvFlags::DONTWAIT | net::RecvFlags::CMSG_CLOEXEC;
    let got =
        number::with_room_for_two(socket, || net::recvmsg(socket, parts, &mut control, flags));
    let Some(got) = got.ok().filter(|got| got.bytes > 0) else {
        return Err(Error::new(ErrorKind::AccessDenied, "the other process hung up"));
    };
    let mut fds = [None, None];
    for item in control.drain() {
        if let net::RecvAncillaryMessage::ScmRights(mut rights) = item {
            fds = [(); 2].map(|()| number::lift(rights.next()?).ok());
        }
    }
    Ok(Received { len: got.bytes, fds, flags: got.flags })
}

const MOST_CALLERS: usize = 64;

/// Connections that have not yet sent their one request. So no caller can stall the others.
pub struct Callers {
    waiting: [Option<Descriptor>; MOST_CALLERS],
    /// Whose place a new caller takes when none is free.
    next: usize,
    /// The last sleep has found a new caller at the listener.
    has_new: bool,
}

impl Callers {
    pub fn new() -> Self {
        Self { waiting: [const { None }; MOST_CALLERS], next: 0, has_new: false }
    }

    /// Sleeps until there is news, or for `longest`. It then answers each request that has come.
    pub fn answer(
        &mut self,
        listener: BorrowedFd,
        longest: Duration,
        mut answer: impl FnMut(Descriptor),
    ) {
        let mut polled =
            [(); MOST_CALLERS + 1].map(|()| PollFd::from_borrowed_fd(listener, PollFlags::IN));
        let (mut places, mut count) = ([0; MOST_CALLERS], 0);
        for caller in &mut self.waiting {
            caller.take_if(|socket| socket.get().is_err());
        }
        for (place, caller) in self.waiting.iter().enumerate() {
            let Some(socket) = caller else { continue };
            (polled[count], places[count]) =
                (PollFd::from_borrowed_fd(socket.unchecked(), PollFlags::IN), place);
            count += 1;
        }
        // After a failure no event is set, and the caller comes again.
        if rustix::event::poll(&mut polled[..=count], Timespec::try_from(longest).ok().as_ref())
            .is_err()
        {
            rest();
        }
        let events = polled.map(|fd| fd.revents());
        self.has_new = !events[count].is_empty();
        for (events, &place) in events.into_iter().zip(&places[..count]) {
            let Some(socket) = self.waiting[place].take_if(|_| !events.is_empty()) else {
                continue;
            };
            // A caller that has given up was told that nothing happened, so nothing may.
            if events == PollFlags::IN {
                answer(socket);
            }
        }
    }

    /// Takes one new caller, if there is one and its user is welcome.
    pub fn accept(&mut self, listener: BorrowedFd, is_welcome: impl Fn(u32) -> bool) {
        // The call below takes a number for a moment, even if nobody is there.
        if !self.has_new {
            return;
        }
        match number::open_once(|| net::accept_with(listener, SocketFlags::CLOEXEC)) {
            Ok(socket) if peer_user(socket.as_fd()).is_some_and(is_welcome) => {
                let place = self.waiting.iter().position(Option::is_none).unwrap_or(self.next);
                self.waiting[place] = Descriptor::new(socket, Role::Private).ok();
                self.next = (self.next + 1) % MOST_CALLERS;
            }
            Ok(_) | Err(Errno::AGAIN) => {}
            Err(_) => rest(),
        }
    }
}

fn rest() {
    std::thread::sleep(Duration::from_millis(10));
}
