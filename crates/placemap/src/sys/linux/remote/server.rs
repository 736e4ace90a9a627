//! The target's side: one thread, which checks each request as if it came from a local caller.

use super::received_handles::{self, Received};
use super::wire::{self, CHUNK, Message, OUTLINE, Verb};
use crate::model::{Call, Error, ErrorKind, Op, Result, Span};
use crate::sys::linux::kernel::descriptor::hidden::Hidden;
use crate::sys::linux::kernel::socket::{self, Callers};
use crate::sys::linux::kernel::{bulk, large::large_page_size, machine, syscall::os_error, thread};
use crate::sys::linux::section::{handle::Section, layout::Layout, names::lookup, object::Object};
use crate::sys::linux::{local, pages::query};
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::net;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

/// How often the thread looks whether the program has closed its socket, or changed its user.
const PULSE: Duration = Duration::from_millis(250);

/// The process that has a serving thread. A forked child has none.
static SERVING: AtomicU32 = AtomicU32::new(0);

/// The listening socket. If the program closes it, it is made anew.
fn listener() -> Result<BorrowedFd<'static>> {
    static LISTENER: Hidden = Hidden::new();
    let make = || {
        let listener = socket::new()?;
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
    let mut bytes = vec![0; CHUNK];
    thread::start(c"placemap", STACK, move || run(&mut bytes))
}

fn run(bytes: &mut [u8]) {
    let (mut callers, mut user) = (Callers::new(), rustix::process::geteuid());
    loop {
        // `poll` skips a negative number.
        callers.answer(listener().unwrap_or(rustix::fs::ABS), PULSE, |socket| {
            _ = socket.get().map(|socket| answer(socket, bytes))
        });
        let Ok(listener) = listener() else { continue };
        // Callers see the user that last listened.
        if user != rustix::process::geteuid() && net::listen(listener, 128).is_ok() {
            user = rustix::process::geteuid();
        }
        callers.accept(listener, |caller| caller == rustix::process::geteuid().as_raw());
    }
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
    fds: [Option<OwnedFd>; 2],
    answer_len: &mut usize,
) -> Result<Message> {
    let (system, done) = (&machine::system(), Message::new().put(0));
    let mut fds = fds.into_iter().flatten();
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
                let describe =
                    if request.take() == OUTLINE { query::outline } else { query::query };
                done.put_info(&describe(page)?).put(query::is_placeholder(page).into())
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
