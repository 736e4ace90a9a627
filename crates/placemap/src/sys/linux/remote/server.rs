//! The target's side: one thread, which checks each request as if it came from a local caller.

use super::wire::{self, CHUNK, Message, Verb};
use crate::model::{Call, Error, ErrorKind, Op, Result, Span};
use crate::sys::chosen::gift::{self, Gift};
use crate::sys::chosen::section::{Layout, Object, Section, names::Hold};
use crate::sys::chosen::{self as engine, Process, describe, kernel::os_error, machine};
use rustix::event::{PollFd, PollFlags};
use rustix::fd::{AsFd, AsRawFd, OwnedFd};
use rustix::net::{self, SocketFlags};
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

/// Connections that have not yet sent a request. Beyond this many, the oldest is dropped.
const MAX_WAITING: usize = 64;

/// The listening socket, so that a forked child can close its copy.
static LISTENER: AtomicI32 = AtomicI32::new(-1);

pub(crate) fn serve_if_asked() {
    if machine::environment(c"PLACEMAP_SERVE").is_some_and(|value| value == c"1")
        && let Err(error) = serve()
    {
        eprintln!("placemap: PLACEMAP_SERVE is set, but serving failed: {error}");
    }
}

pub(crate) fn serve() -> Result<()> {
    let listener = wire::socket(SocketFlags::NONBLOCK)?;
    if LISTENER.compare_exchange(-1, listener.as_raw_fd(), SeqCst, SeqCst).is_err() {
        return Ok(());
    }
    start(listener).inspect_err(|_| LISTENER.store(-1, SeqCst))
}

fn start(listener: OwnedFd) -> Result<()> {
    net::bind(&listener, &wire::address_of(std::process::id())?).map_err(os_error)?;
    net::listen(&listener, 128).map_err(os_error)?;
    // The thread inherits this mask, so the program's signals never go to it.
    // SAFETY: both sets are locals, and the old mask is restored at once.
    let spawned = unsafe {
        let (mut all, mut old) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut old);
        let spawned =
            std::thread::Builder::new().name("placemap".into()).spawn(move || run(&listener));
        libc::pthread_sigmask(libc::SIG_SETMASK, &old, std::ptr::null_mut());
        spawned
    };
    spawned.map(drop).map_err(|_| Error::new(ErrorKind::Other, "no thread could be started"))
}

/// The child has no serving thread, and must not keep its parent's address alive.
pub(crate) fn stop_in_child() {
    let listener = LISTENER.swap(-1, SeqCst);
    if listener >= 0 {
        // SAFETY: the descriptor's owner is a thread that does not exist in the child.
        unsafe { rustix::io::close(listener) };
    }
}

fn run(listener: &OwnedFd) {
    let mut waiting: Vec<OwnedFd> = Vec::new();
    let mut bytes = vec![0; CHUNK];
    loop {
        let watched = waiting.iter().chain([listener]);
        let mut polled: Vec<_> = watched.map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
        _ = rustix::event::poll(&mut polled, None);
        let mut events = polled.iter().map(PollFd::revents).collect::<Vec<_>>().into_iter();
        waiting.retain(|socket| {
            let events = events.next().unwrap_or(PollFlags::empty());
            // A caller that has given up was told that nothing happened, so nothing may.
            if events == PollFlags::IN {
                answer(socket, &mut bytes);
            }
            events.is_empty()
        });
        match net::accept_with(listener, SocketFlags::CLOEXEC) {
            Ok(socket) if is_own_user(&socket) => waiting.push(socket),
            Ok(_) | Err(rustix::io::Errno::AGAIN) => {}
            Err(rustix::io::Errno::BADF | rustix::io::Errno::NOTSOCK) => return,
            Err(_) => std::thread::sleep(std::time::Duration::from_millis(10)),
        }
        if waiting.len() > MAX_WAITING {
            waiting.remove(0);
        }
    }
}

fn is_own_user(socket: &OwnedFd) -> bool {
    net::sockopt::socket_peercred(socket).is_ok_and(|peer| peer.uid == rustix::process::geteuid())
}

fn answer(socket: &OwnedFd, bytes: &mut [u8]) {
    let mut answer_len = 0;
    let reply = Message::receive(socket.as_fd(), bytes)
        .and_then(|(request, len, fds)| obey(request, bytes, len, fds, &mut answer_len))
        .unwrap_or_else(|error| {
            Message::new()
                .put(error.win32_code().into())
                .put(error.offset().map_or(0, |offset| offset + 1))
        });
    _ = reply.send(socket.as_fd(), &bytes[..answer_len], &[]);
}

/// The first `len` of `bytes` came with the request; the first `answer_len` go with the reply.
fn obey(
    mut request: Message,
    bytes: &mut [u8],
    len: usize,
    fds: Vec<OwnedFd>,
    answer_len: &mut usize,
) -> Result<Message> {
    let (here, system, done) = (&Process::CURRENT, &machine::system(), Message::new().put(0));
    let mut fds = fds.into_iter();
    let missing = Error::from(ErrorKind::InvalidHandle);
    let mut section = |request: &mut Message| {
        let layout = Layout::from_words(std::array::from_fn(|_| request.take()))?;
        let object = Object::adopt(fds.next().ok_or(missing)?, layout)?;
        let name = fds.next().map(|record| Hold::join(record.as_fd(), &object)).transpose()?;
        Section::new(object, request.take_access(), name)
    };
    // SAFETY: by opting in, the program has let its user's other processes change its memory,
    // and they answer for each call as a local caller would.
    unsafe {
        Ok(match request.take_listed()? {
            Verb::Allocate => {
                let checked =
                    request.take_allocation()?.checked(system, engine::large_page_size)?;
                done.put_mapping(engine::allocate(here, &checked)?)
            }
            verb @ (Verb::Commit | Verb::Call) => {
                let op = if verb == Verb::Commit {
                    Op::Commit(request.take_protection()?)
                } else {
                    request.take_listed()?
                };
                let [address, len] = request.take_all();
                engine::call(here, &Call::new(op, address, len, system)?).map(|()| done)?
            }
            Verb::Protect => {
                let [address, len] = request.take_all();
                let span = Span::covering(address, len, system)?;
                done.put_protection(engine::protect(here, span, request.take_protection()?)?)
            }
            Verb::Query => {
                let page = Span::covering(request.take() as usize, 1, system)?.start;
                done.put_info(&engine::query(here, page)?)
                    .put(describe::is_placeholder(page).into())
            }
            Verb::Map => {
                let section = section(&mut request)?;
                let checked = request.take_view()?.checked(system, engine::large_page_size)?;
                done.put_mapping(engine::map(here, &section, &checked)?)
            }
            Verb::Read => {
                let [address, len] = request.take_all();
                Span::covering(address, len, system)?;
                let buffer =
                    bytes.get_mut(..len).ok_or(Error::invalid("the request is too long"))?;
                let result = engine::read_memory(here, address, buffer);
                *answer_len =
                    result.map_or_else(|error| error.offset().unwrap_or(0) as usize, |()| len);
                result.map(|()| done)?
            }
            Verb::Write => {
                let address = request.take() as usize;
                Span::covering(address, len, system)?;
                engine::write_memory(here, address, &bytes[..len]).map(|()| done)?
            }
            Verb::GiveSection => done.put_all([gift::keep(Gift::Section(section(&mut request)?))?]),
            Verb::GiveFile => done.put_all([gift::keep(Gift::File(
                fds.next().ok_or(missing)?,
                request.take() as u32,
            ))?]),
        })
    }
}
