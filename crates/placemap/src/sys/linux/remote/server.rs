//! The target's side: one thread, which checks each request as if it came from a local caller.

use super::received_handles::{self, Received};
use super::wire::{self, CHUNK, Message, Verb};
use crate::model::{Call, Error, ErrorKind, Op, Result, Span};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::descriptor::{hidden::Hidden, number};
use crate::sys::linux::kernel::{bulk, large::large_page_size, machine, module, syscall::os_error};
use crate::sys::linux::section::{handle::Section, layout::Layout, names::lookup, object::Object};
use crate::sys::linux::{local, pages::query};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::net::{self, SocketFlags};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

/// Connections that have not yet sent a request. Beyond this many, the oldest is dropped.
const MAX_WAITING: usize = 64;

/// How often the thread looks whether the program has closed its socket, or changed its user.
const PULSE: Timespec = Timespec { tv_sec: 0, tv_nsec: 250_000_000 };

/// The process that has a serving thread. A forked child has none.
static SERVING: AtomicU32 = AtomicU32::new(0);

/// The listening socket. If the program closes it, it is made anew.
fn listener() -> Result<BorrowedFd<'static>> {
    static LISTENER: Hidden = Hidden::new();
    let make = || {
        let listener = wire::socket(SocketFlags::NONBLOCK)?;
        net::bind(&listener, &wire::address_of(std::process::id())?).map_err(os_error)?;
        net::listen(&listener, 128).map(|()| listener).map_err(os_error)
    };
    LISTENER.get(make).map(|found| found.0)
}

pub fn serve_if_asked() {
    if machine::environment(c"PLACEMAP_SERVE").is_some_and(|value| value == c"1")
        && let Err(error) = serve()
    {
        eprintln!("placemap: PLACEMAP_SERVE is set, but serving failed: {error}");
    }
}

pub fn serve() -> Result<()> {
    if SERVING.swap(std::process::id(), SeqCst) == std::process::id() {
        return Ok(());
    }
    start().inspect_err(|_| SERVING.store(0, SeqCst))
}

fn start() -> Result<()> {
    const STACK: usize = 2 << 20;
    listener()?;
    module::pin();
    let buffers = Buffers { waiting: Vec::with_capacity(MAX_WAITING + 1), bytes: vec![0; CHUNK] };
    let buffers = Box::into_raw(Box::new(buffers));
    // The thread inherits this mask, so the program's signals never go to it.
    // SAFETY: the sets, the id and the attributes are locals, and the old mask is restored at once. The box goes to
    // the thread if there is one.
    unsafe {
        let (mut all, mut old, mut thread, mut attributes) = std::mem::zeroed();
        libc::pthread_attr_init(&mut attributes);
        let stack = STACK + module::taken_from_stacks(&attributes);
        libc::pthread_attr_setstacksize(&mut attributes, stack);
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut old);
        let failure = libc::pthread_create(&mut thread, &attributes, run, buffers.cast());
        libc::pthread_attr_destroy(&mut attributes);
        libc::pthread_sigmask(libc::SIG_SETMASK, &old, std::ptr::null_mut());
        if failure != 0 {
            drop(Box::from_raw(buffers));
            return Err(Error::new(ErrorKind::Other, "no thread could be started"));
        }
        libc::pthread_detach(thread);
    }
    Ok(())
}

/// All that the thread needs of `malloc`. The program may be out of memory by the time that it runs,
/// which one of Rust's threads would not survive.
struct Buffers {
    waiting: Vec<Descriptor>,
    bytes: Vec<u8>,
}

extern "C" fn run(buffers: *mut libc::c_void) -> *mut libc::c_void {
    // SAFETY: `start` has given this thread the box for good.
    let Buffers { waiting, bytes } = unsafe { &mut *buffers.cast() };
    // The name only helps a debugger.
    _ = rustix::thread::set_name(c"placemap");
    let mut user = rustix::process::geteuid();
    loop {
        waiting.retain(|socket| socket.get().is_ok());
        let mut events = await_events(waiting).into_iter();
        waiting.retain(|socket| {
            let events = events.next().unwrap_or(PollFlags::empty());
            // A caller that has given up was told that nothing happened, so nothing may.
            if events == PollFlags::IN
                && let Ok(socket) = socket.get()
            {
                answer(socket, bytes);
            }
            events.is_empty()
        });
        let Ok(listener) = listener() else { continue };
        // Callers see the user that last listened.
        if user != rustix::process::geteuid() && net::listen(listener, 128).is_ok() {
            user = rustix::process::geteuid();
        }
        match number::open_once(|| net::accept_with(listener, SocketFlags::CLOEXEC)) {
            Ok(socket) if is_own_user(&socket) => {
                waiting.extend(Descriptor::new(socket, Role::Private))
            }
            Ok(_) | Err(rustix::io::Errno::AGAIN) => {}
            Err(_) => std::thread::sleep(std::time::Duration::from_millis(10)),
        }
        if waiting.len() > MAX_WAITING {
            waiting.remove(0);
        }
    }
}

/// Sleeps until the listener or a socket has an event, and gives those of the sockets in order.
fn await_events(waiting: &[Descriptor]) -> [PollFlags; MAX_WAITING + 1] {
    // `poll` skips a negative number.
    let listener = listener().unwrap_or(rustix::fs::ABS);
    let mut polled: [_; MAX_WAITING + 1] = std::array::from_fn(|index| {
        let fd =
            waiting.get(index).map_or(listener, |socket| Descriptor::get_or_invalid(Ok(socket)));
        PollFd::from_borrowed_fd(fd, PollFlags::IN)
    });
    // After a failure no event is set, and the caller looks again.
    if rustix::event::poll(&mut polled[..=waiting.len()], Some(&PULSE)).is_err() {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    polled.map(|fd| fd.revents())
}

fn is_own_user(socket: &OwnedFd) -> bool {
    net::sockopt::socket_peercred(socket).is_ok_and(|peer| peer.uid == rustix::process::geteuid())
}

fn answer(socket: BorrowedFd, bytes: &mut [u8]) {
    let mut answer_len = 0;
    let reply = Message::receive(socket, bytes)
        .and_then(|(request, len, fds)| obey(request, bytes, len, fds, &mut answer_len))
        .unwrap_or_else(|error| {
            Message::new()
                .put(error.win32_code().into())
                .put(error.offset().map_or(0, |offset| offset + 1))
        });
    // A caller that has gone needs no reply.
    reply.send(socket, &bytes[..answer_len], &[]).unwrap_or(());
}

/// The first `len` of `bytes` came with the request; the first `answer_len` go with the reply.
fn obey(
    mut request: Message,
    bytes: &mut [u8],
    len: usize,
    fds: Vec<OwnedFd>,
    answer_len: &mut usize,
) -> Result<Message> {
    let (system, done) = (&machine::system(), Message::new().put(0));
    let mut fds = fds.into_iter();
    let missing = Error::from(ErrorKind::InvalidHandle);
    let mut section = |request: &mut Message| {
        let layout = Layout::from_words(std::array::from_fn(|_| request.take()))?;
        let object = Object::adopt(fds.next().ok_or(missing)?, layout)?;
        let name = fds.next().map(|record| lookup::join(record.as_fd(), &object)).transpose()?;
        Ok::<_, Error>(Section::new(object, request.take_access(), name))
    };
    // SAFETY: by opting in, the program has let its user's other processes change its memory,
    // and they answer for each call as a local caller would.
    unsafe {
        Ok(match request.take_listed()? {
            Verb::Allocate => {
                let checked = request.take_allocation()?.checked(system, large_page_size)?;
                done.put_mapping(local::allocate(&checked)?)
            }
            verb @ (Verb::Commit | Verb::Call) => {
                let op = if verb == Verb::Commit {
                    Op::Commit(request.take_protection()?)
                } else {
                    request.take_listed()?
                };
                let [address, len] = request.take_all();
                local::call(&Call::new(op, address, len, system)?).map(|()| done)?
            }
            Verb::Protect => {
                let [address, len] = request.take_all();
                let span = Span::covering(address, len, system)?;
                done.put_protection(local::protect(span, request.take_protection()?)?)
            }
            Verb::Query => {
                let page = Span::covering(request.take() as usize, 1, system)?.start;
                done.put_info(&query::query(page)?).put(query::is_placeholder(page).into())
            }
            Verb::Map => {
                let section = section(&mut request)?.checked()?;
                let checked = request.take_view()?.checked(system, large_page_size)?;
                done.put_mapping(local::map(&section, &checked)?)
            }
            Verb::Read => {
                let [address, len] = request.take_all();
                Span::covering(address, len, system)?;
                let buffer =
                    bytes.get_mut(..len).ok_or(Error::invalid("the request is too long"))?;
                let result = local::read_memory(address, buffer);
                *answer_len =
                    result.map_or_else(|error| error.offset().unwrap_or(0) as usize, |()| len);
                result.map(|()| done)?
            }
            Verb::Write => {
                let address = request.take() as usize;
                Span::covering(address, len, system)?;
                local::write_memory(address, &bytes[..len]).map(|()| done)?
            }
            verb @ (Verb::Pour | Verb::Drain) => {
                let ([address, len], pipe) = (request.take_all(), fds.next().ok_or(missing)?);
                Span::covering(address, len, system)?;
                // A caller's descriptor must not be able to stall this thread.
                rustix::fs::fcntl_setfl(&pipe, rustix::fs::OFlags::NONBLOCK).map_err(os_error)?;
                let act = if verb == Verb::Pour { bulk::pour } else { bulk::drain };
                done.put_all([act(pipe.as_fd(), Span::at(address, len))])
            }
            Verb::GiveSection => {
                done.put_all([received_handles::keep(Received::Section(section(&mut request)?))?])
            }
            Verb::GiveFile => done.put_all([received_handles::keep_file(
                fds.next().ok_or(missing)?,
                request.take() as u32,
            )?]),
        })
    }
}
