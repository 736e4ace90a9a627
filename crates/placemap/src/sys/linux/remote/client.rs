//! The caller's side.

use super::wire::{self, CHUNK, Message, OUTLINE, Verb};
use crate::model::{
    AllocationRequest, Call, Error, ErrorKind, Info, Mapping, Op, PageProtection, Result, Span,
    ViewRequest,
};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::signals::wait_to_read;
use crate::sys::linux::kernel::{bulk, descriptor::number, file, socket, syscall::os_error};
use crate::sys::linux::section::handle::Section;
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::io::Errno;
use rustix::net;
use rustix::process::{Pid, PidfdFlags};
use std::time::Duration;

/// How long a call waits for a target that is stopped or busy.
const PATIENCE: Duration = Duration::from_secs(5);

const ENDED: Error = Error::new(ErrorKind::AccessDenied, "the process has ended");
const SILENT: Error =
    Error::new(ErrorKind::TimedOut, "the process did not answer in 5 seconds; it may be stopped");
const REFUSED: Error = Error::new(
    ErrorKind::AccessDenied,
    "the process belongs to another user, or has not opted in; start it with PLACEMAP_SERVE=1",
);

#[derive(Debug)]
pub struct Target {
    pid: Pid,
    /// Shows that the process id has not passed to another process.
    pidfd: Descriptor,
}

impl Target {
    pub fn open(id: u32) -> Result<Self> {
        let unknown = Error::invalid("no process has that id").with_value(id as usize);
        let pid = i32::try_from(id).ok().and_then(Pid::from_raw).ok_or(unknown)?;
        let pidfd = number::open(|| rustix::process::pidfd_open(pid, PidfdFlags::empty()))
            .map_err(|errno| match errno {
                Errno::SRCH | Errno::INVAL | Errno::NOENT => unknown,
                _ => os_error(errno),
            })?;
        let identity = file::identity(pidfd.as_fd())?;
        let target = Self { pid, pidfd: Descriptor::own(pidfd, Role::Plain, identity)? };
        target.connect()?;
        Ok(target)
    }

    fn connect(&self) -> Result<OwnedFd> {
        let socket = socket::new()?;
        let connected = net::connect(&socket, &wire::address_of(self.pid.as_raw_pid() as u32)?);
        if wait_to_read(self.pidfd.get()?, Duration::ZERO) {
            return Err(ENDED);
        }
        connected.map_err(|errno| if errno == Errno::AGAIN { SILENT } else { REFUSED })?;
        let peer = socket::peer(socket.as_fd()).ok_or(REFUSED)?;
        if peer.pid != self.pid.as_raw_pid() || peer.uid != rustix::process::geteuid().as_raw() {
            return Err(REFUSED);
        }
        Ok(socket)
    }

    fn exchange(
        &self,
        request: Message,
        bytes: &[u8],
        fds: &[BorrowedFd],
        answer: &mut [u8],
    ) -> Result<Message> {
        let socket = self.connect()?;
        request.send(socket.as_fd(), bytes, fds).map_err(|_| REFUSED)?;
        if !wait_to_read(socket.as_fd(), PATIENCE) {
            return Err(SILENT);
        }
        let (mut reply, ..) = Message::receive(socket.as_fd(), answer)?;
        let error = match reply.take() {
            0 => return Ok(reply),
            code => Error::from_win32_code(code as u32),
        };
        Err(reply.take().checked_sub(1).map_or(error, |offset| error.with_offset(offset)))
    }

    fn ask(&self, request: Message) -> Result<Message> {
        self.exchange(request, &[], &[], &mut [])
    }

    pub fn allocate(&self, request: &AllocationRequest) -> Result<Mapping> {
        Ok(self.ask(start(Verb::Allocate).put_allocation(request))?.take_mapping())
    }

    pub fn call(&self, call: &Call) -> Result<()> {
        let request = match call.op {
            Op::Commit(protection) => start(Verb::Commit).put_protection(protection),
            op => start(Verb::Call).put_listed(op),
        };
        self.ask(request.put_all([call.address, call.len])).map(drop)
    }

    pub fn protect(&self, span: Span, protection: PageProtection) -> Result<PageProtection> {
        let request =
            start(Verb::Protect).put_all([span.start, span.len()]).put_protection(protection);
        self.ask(request)?.take_reported().ok_or(ErrorKind::Corrupt.into())
    }

    /// Also tells whether the pages are a placeholder.
    pub fn query(&self, address: usize) -> Result<(Info, bool)> {
        self.describe(start(Verb::Query).put_all([address]))
    }

    pub fn outline(&self, address: usize) -> Result<(Info, bool)> {
        self.describe(start(Verb::Query).put_all([address]).put(OUTLINE))
    }

    fn describe(&self, request: Message) -> Result<(Info, bool)> {
        let mut reply = self.ask(request)?;
        Ok((reply.take_info()?, reply.take() != 0))
    }

    pub fn map(&self, section: &Section, request: &ViewRequest) -> Result<Mapping> {
        let request = describe(Verb::Map, section).put_view(request);
        Ok(self.exchange(request, &[], &[section.descriptor()?.get()?], &mut [])?.take_mapping())
    }

    /// Moves as much as it can in a fast way, and tells how much. Messages then move the rest, and
    /// tell exactly why and where that fails.
    ///
    /// # Safety
    /// For a read, `local` is the caller's to change.
    unsafe fn bulk(&self, local: Span, remote: usize, write: bool) -> usize {
        // The question shows that the target has opted in, and that its id is still its own.
        if local.len() <= CHUNK || self.outline(remote).is_err() {
            return 0;
        }
        // SAFETY: the target allows changes, and the caller lends its own side.
        let mut done = unsafe { bulk::copy(self.pid.as_raw_nonzero().get(), local, remote, write) };
        let Some([outlet, inlet]) = (done == 0).then(bulk::pipe).flatten() else { return done };
        let there = |verb, end: &OwnedFd, at: usize, len| {
            self.exchange(start(verb).put_all([remote + at, len]), &[], &[end.as_fd()], &mut [])
                .map_or(0, |mut reply| len.min(reply.take() as usize))
        };
        while done < local.len() {
            let rest = Span::new(local.start + done, local.end);
            let poured = if write {
                bulk::pour(inlet.as_fd(), rest)
            } else {
                there(Verb::Pour, &inlet, done, rest.len())
            };
            let drained = if write {
                there(Verb::Drain, &outlet, done, poured)
            } else {
                // SAFETY: the caller lends its side.
                unsafe { bulk::drain(outlet.as_fd(), Span::at(rest.start, poured)) }
            };
            done += drained;
            if drained < poured.max(1) {
                break;
            }
        }
        done
    }

    pub fn read(&self, address: usize, buffer: &mut [u8]) -> Result<()> {
        // SAFETY: the buffer is borrowed exclusively.
        let first = unsafe {
            self.bulk(
                Span::at(buffer.as_mut_ptr().expose_provenance(), buffer.len()),
                address,
                false,
            )
        };
        // The answer comes through a buffer of our own: the kernel cannot write to watched memory.
        let (mut answer, room) = (Vec::new(), (buffer.len() - first).min(CHUNK));
        answer.try_reserve_exact(room).or(Err(os_error(Errno::NOMEM)))?;
        answer.resize(room, 0);
        for (done, part) in (first..).step_by(CHUNK).zip(buffer[first..].chunks_mut(CHUNK)) {
            let result = self.exchange(
                start(Verb::Read).put_all([address + done, part.len()]),
                &[],
                &[],
                &mut answer,
            );
            let good = result
                .as_ref()
                .map_or_else(|error| error.offset().unwrap_or(0) as usize, |_| part.len());
            let good = good.min(part.len());
            part[..good].copy_from_slice(&answer[..good]);
            result.map_err(|error| after(done, error))?;
        }
        Ok(())
    }

    pub fn write(&self, address: usize, bytes: &[u8]) -> Result<()> {
        // SAFETY: a write only reads this side.
        let first = unsafe {
            self.bulk(Span::at(bytes.as_ptr().expose_provenance(), bytes.len()), address, true)
        };
        for (done, part) in (first..).step_by(CHUNK).zip(bytes[first..].chunks(CHUNK)) {
            let request = start(Verb::Write).put_all([address + done]);
            self.exchange(request, part, &[], &mut []).map_err(|error| after(done, error))?;
        }
        Ok(())
    }

    pub fn give_section(&self, section: &Section) -> Result<usize> {
        let record = section.name.as_ref().map(|hold| hold.record()).transpose()?;
        let fds: Vec<_> = [section.descriptor()?.get()?].into_iter().chain(record).collect();
        Ok(self.exchange(describe(Verb::GiveSection, section), &[], &fds, &mut [])?.take() as usize)
    }

    pub fn give_file(&self, file: BorrowedFd, tag: u32) -> Result<usize> {
        Ok(self.exchange(start(Verb::GiveFile).put(tag.into()), &[], &[file], &mut [])?.take()
            as usize)
    }
}

fn start(verb: Verb) -> Message {
    Message::new().put_listed(verb)
}

fn describe(verb: Verb, section: &Section) -> Message {
    let mut layout = section.object.layout;
    layout.len = section.object.len();
    layout.to_words().into_iter().fold(start(verb), Message::put).put_access(section.access)
}

/// Counts the offset of a fault from the start of the whole transfer.
fn after(done: usize, error: Error) -> Error {
    error.offset().map_or(error, |offset| error.with_offset(done as u64 + offset))
}
