//! Reading and writing. Every call completes before it returns.

use super::{pipe, range_lock};
use crate::abi::argument::{Array, Bool, Pointer, is_on_stack, pointer};
use crate::abi::error::{fail, io_error, os_error, require, succeeds};
use crate::abi::{export::exports, headroom, program_heap, status};
use crate::file_locks::{link_to, surety::Change};
use crate::objects::handle;
use crate::objects::object::{Handle, Object};
use crate::objects::open_file::{ONLY_APPENDS, OpenFile, READ, WRITE};
use placemap::{ErrorKind, Result, os};
use rustix::fs::{FileType, Mode, OFlags, SeekFrom};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use std::os::fd::{AsRawFd, BorrowedFd};
use windows_sys::Win32::Foundation::*;

exports!(ReadFile, WriteFile, FlushFileBuffers);

/// An `OVERLAPPED`, which here gives the offset and receives the result.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Overlapped {
    pub status: usize,
    pub count: usize,
    pub offset: u64,
    pub event: Handle,
}

/// Stores the outcome of a call that has begun, and sets its event.
pub fn complete(
    overlapped: &Array<Overlapped, true>,
    result: Result<()>,
    count: usize,
) -> Result<()> {
    for before in overlapped.iter() {
        let status =
            status::of_code(result.map_or_else(|error| error.win32_code(), |()| 0)) as u32 as usize;
        overlapped.put(Overlapped { status, count, ..before });
        // Ports leave this field unset where they wait for nothing. The lowest bit is a flag.
        if before.event > 1
            && let Ok(Object::Waitable(event, _)) = handle::get(before.event & !1)
        {
            event.set()?;
        }
    }
    result
}

extern "C" fn ReadFile(
    file: Handle,
    buffer: usize,
    size: u32,
    done: Pointer<u32>,
    position: Pointer<Overlapped>,
) -> Bool {
    succeeds(|| Transfer { reading: true, buffer, len: size as usize }.run(file, done, position))
}

extern "C" fn WriteFile(
    file: Handle,
    buffer: usize,
    size: u32,
    done: Pointer<u32>,
    position: Pointer<Overlapped>,
) -> Bool {
    succeeds(|| Transfer { reading: false, buffer, len: size as usize }.run(file, done, position))
}

extern "C" fn FlushFileBuffers(file: Handle) -> Bool {
    succeeds(|| {
        rustix::fs::fsync(handle::file(file, WRITE | ONLY_APPENDS)?.fd()?).map_err(os_error)
    })
}

const BEYOND_ANY_FILE: u64 = 1 << 62;

#[derive(Clone, Copy)]
enum Place {
    Position,
    Offset(u64),
    /// Only for writing.
    End,
}

/// How many of the bytes end a transfer. A pipe or terminal gives what it has.
#[derive(Clone, Copy, PartialEq)]
enum Until {
    Some,
    All,
}

/// The caller has lent the buffer.
struct Transfer {
    reading: bool,
    buffer: usize,
    len: usize,
}

impl Transfer {
    /// Touches the buffer from `done` on, as the program would. That marks watched pages.
    fn probe(&self, done: usize) -> Result<()> {
        match os::probe(self.buffer.wrapping_add(done), self.len - done, self.reading) {
            Err(error) if !self.reading && error.kind() == ErrorKind::NoAccess => {
                fail(ERROR_INVALID_USER_BUFFER)
            }
            other => other,
        }
    }

    /// Whether the kernel moves either none of the bytes for a fault, or all. A read must also mark
    /// each watched page that it may reach.
    fn fails_whole(&self) -> bool {
        let (first, page) = (self.buffer, placemap::page_size());
        first % page + self.len <= page
            || !self.reading
                && (is_on_stack(first, self.len) || program_heap::holds(first, self.len))
    }

    fn run(
        &self,
        handle: Handle,
        count: Pointer<u32>,
        overlapped: Pointer<Overlapped>,
    ) -> Result<()> {
        let (count, overlapped) = (count.usual_output()?, overlapped.usual_output()?);
        count.put(0);
        let (file, rights) = handle::file_and_rights(
            handle,
            if self.reading { READ } else { WRITE | ONLY_APPENDS },
        )?;
        let place = self.place(overlapped.iter().next().map(|position| position.offset), rights);
        let tries_first = file.is_on_disk() && self.fails_whole();
        if !tries_first {
            self.probe(0)?;
        }
        let mut done = 0;
        let result = self.transfer(&file, place, &mut done);
        // A bad buffer comes before any other error, and before the end of the file.
        if tries_first && done == 0 {
            self.probe(0)?;
        }
        count.put(done as u32);
        complete(&overlapped, result, done)
    }

    fn place(&self, offset: Option<u64>, rights: u32) -> Place {
        const AT_THE_END: u64 = u64::MAX;
        const AT_THE_POSITION: u64 = u64::MAX - 1;
        if !self.reading && (offset == Some(AT_THE_END) || rights & ONLY_APPENDS != 0) {
            return Place::End;
        }
        match offset {
            None | Some(AT_THE_POSITION) => Place::Position,
            Some(offset) => Place::Offset(offset),
        }
    }

    fn transfer(&self, file: &OpenFile, place: Place, done: &mut usize) -> Result<()> {
        if file.is_on_disk() {
            return self.with_disk(file, place, done);
        }
        let fd = file.fd()?;
        match FileType::from_raw_mode(rustix::fs::fstat(fd).map_err(os_error)?.st_mode) {
            FileType::RegularFile => self.with_disk(file, place, done),
            FileType::Fifo | FileType::Socket if self.reading => {
                self.repeat(fd, Place::Position, Until::Some, done)?;
                require(*done != 0 || self.len == 0, ERROR_BROKEN_PIPE)
            }
            FileType::Fifo | FileType::Socket => {
                pipe::without_signal(|| self.repeat(fd, Place::Position, Until::All, done))
            }
            _ if self.reading => self.repeat(fd, Place::Position, Until::Some, done),
            _ => self.repeat(fd, Place::Position, Until::All, done),
        }
    }

    fn with_disk(&self, file: &OpenFile, place: Place, done: &mut usize) -> Result<()> {
        match place {
            Place::Offset(BEYOND_ANY_FILE..) => fail(ERROR_INVALID_PARAMETER),
            Place::Offset(first) => {
                let bytes = first..first + self.len as u64;
                let fd = match range_lock::admit_quickly(file, &bytes) {
                    Some(fd) => fd,
                    None => file.fd().and_then(|fd| {
                        range_lock::admit(file, fd, bytes, self.reading).map(|()| fd)
                    })?,
                };
                // A folder that has been listed can pass for an anchored file.
                self.move_all(file, fd, first, place, done)
                    .or_else(|error| file.fd().and(Err(error)))?;
                require(!self.reading || *done != 0 || self.len == 0, ERROR_HANDLE_EOF)?;
                file.position.move_to(fd, first + *done as u64)
            }
            Place::Position | Place::End => file.with_position(|fd| {
                let first = match place {
                    Place::End => size_of_file(fd)?,
                    _ => rustix::fs::tell(fd).map_err(os_error)?,
                };
                range_lock::admit(file, fd, first..first + self.len as u64, self.reading)?;
                self.move_all(file, fd, first, place, done)
            }),
        }
    }

    /// `first` is the offset that the place stands for.
    fn move_all(
        &self,
        file: &OpenFile,
        fd: BorrowedFd,
        first: u64,
        place: Place,
        done: &mut usize,
    ) -> Result<()> {
        if self.reading || self.len == 0 {
            return self.repeat(fd, place, Until::All, done);
        }
        self.require_room(fd, first)?;
        let end = if matches!(place, Place::End) { u64::MAX } else { first + self.len as u64 };
        file.surety.during(fd, Change::Write { end }, || self.repeat(fd, place, Until::All, done))
    }

    /// Beyond `RLIMIT_FSIZE` the kernel would end the process.
    fn require_room(&self, fd: BorrowedFd, first: u64) -> Result<()> {
        let Some(limit) = getrlimit(Resource::Fsize).current else { return Ok(()) };
        let appends = rustix::fs::fcntl_getfl(fd).map_err(os_error)?.contains(OFlags::APPEND);
        let first = if appends { size_of_file(fd)? } else { first };
        require(first + self.len as u64 <= limit, ERROR_DISK_FULL)
    }

    fn repeat(&self, fd: BorrowedFd, place: Place, until: Until, done: &mut usize) -> Result<()> {
        while *done < self.len {
            match self.call(fd, place, *done) {
                Ok(moved) => {
                    *done += moved;
                    if moved == 0 || until == Until::Some {
                        break;
                    }
                }
                Err(Errno::INTR) => {}
                // Another thread has armed the watched pages again.
                Err(Errno::FAULT) => self.probe(*done)?,
                Err(Errno::CONNRESET) if self.reading => return fail(ERROR_BROKEN_PIPE),
                Err(Errno::PIPE | Errno::CONNRESET) => return fail(ERROR_NO_DATA),
                Err(errno) => return Err(io_error(errno.into())),
            }
        }
        Ok(())
    }

    /// One system call, for the bytes from `done` on.
    fn call(&self, fd: BorrowedFd, place: Place, done: usize) -> Result<usize, Errno> {
        let (number, at, len) = (fd.as_raw_fd(), pointer(self.buffer + done), self.len - done);
        // SAFETY: the caller has lent the buffer, and the kernel checks its pages.
        counted(unsafe {
            match (place, self.reading) {
                (Place::Position, true) => libc::read(number, at, len),
                (Place::Position, false) => libc::write(number, at, len),
                (Place::Offset(first), true) => {
                    libc::pread(number, at, len, (first as usize + done) as i64)
                }
                (Place::Offset(first), false) => {
                    libc::pwrite(number, at, len, (first as usize + done) as i64)
                }
                (Place::End, _) => return append(fd, libc::iovec { iov_base: at, iov_len: len }),
            }
        })
    }
}

fn size_of_file(fd: BorrowedFd) -> Result<u64> {
    rustix::fs::fstat(fd).map(|stat| stat.st_size as u64).map_err(os_error)
}

fn counted(result: isize) -> Result<usize, Errno> {
    usize::try_from(result)
        .map_err(|_| Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO))
}

/// The kernel finds the end and writes there in one step, and moves the position behind the bytes.
fn append(fd: BorrowedFd, bytes: libc::iovec) -> Result<usize, Errno> {
    const RWF_APPEND: usize = 0x10;
    let (number, at_the_position) = (fd.as_raw_fd() as isize, -1_isize);
    // SAFETY: the kernel checks the pages, and only reads them. Older C libraries lack the call.
    let written = unsafe {
        libc::syscall(
            libc::SYS_pwritev2,
            number,
            &raw const bytes,
            1_usize,
            at_the_position,
            0_usize,
            RWF_APPEND,
        )
    };
    match counted(written as isize) {
        Err(Errno::NOSYS | Errno::OPNOTSUPP) => {}
        other => return other,
    }
    // Emulators lack it too. A description of its own appends as well, and changes nobody's flags.
    headroom::check().or(Err(Errno::NOMEM))?;
    let how = OFlags::WRONLY | OFlags::APPEND | OFlags::CLOEXEC;
    let own = rustix::fs::open(link_to(fd), how, Mode::empty())?;
    // SAFETY: the kernel checks the pages, and only reads them.
    let written = counted(unsafe { libc::write(own.as_raw_fd(), bytes.iov_base, bytes.iov_len) })?;
    rustix::fs::seek(fd, SeekFrom::Start(rustix::fs::tell(&own)?)).map(|_| written)
}
