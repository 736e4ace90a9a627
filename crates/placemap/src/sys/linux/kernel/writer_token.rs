//! A third kind of lock for a file, which Linux lacks.
//!
//! It has two parts, and a writer takes those that it can. The name of a socket is seen throughout a
//! network namespace. A lock on the file's folder is seen by all who may list that.

use super::descriptor::kept::{Descriptor, Role};
use super::descriptor::number;
use super::file::{self, Identity};
use super::proc;
use super::syscall::os_error;
use crate::model::{Error, ErrorKind, Result};
use rustix::fd::{BorrowedFd, OwnedFd};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

pub const BUSY: Error = Error::new(ErrorKind::Busy, "the file has a writer already");

#[derive(Debug)]
pub struct Token {
    /// It is taken last and given up first, so the socket decides between two that come together.
    _folder: Option<FolderLock>,
    socket: Option<Socket>,
}

impl Token {
    /// Where there can be none, the writer goes without.
    pub fn take(fd: BorrowedFd, identity: Identity) -> Result<Option<Self>> {
        let socket = Socket::take(identity)?;
        let folder = FolderLock::take(fd, identity)?;
        Ok((socket.is_some() || folder.is_some()).then_some(Self { _folder: folder, socket }))
    }

    pub fn has_socket(&self) -> bool {
        self.socket.is_some()
    }
}

/// A shared lock on a byte of the folder, which follows from the file's identity. A folder takes no other kind.
#[derive(Debug)]
struct FolderLock(Descriptor);

impl FolderLock {
    fn take(fd: BorrowedFd, identity: Identity) -> Result<Option<Self>> {
        let lock = match proc::open_folder_of(fd) {
            Ok(folder) => Self(Descriptor::new(folder, Role::Private)?),
            Err(errno @ (Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => {
                return Err(os_error(errno));
            }
            Err(_) => return Ok(None),
        };
        let (folder, byte) = (lock.0.get()?, file::scattered(identity));
        // Each locks first and looks second: of two that come together, one at least sees the other.
        if file::try_lock(folder, false, byte, 1) != Ok(true) {
            return Ok(None);
        }
        if file::find_lock(folder, byte, 1) == Ok(Some(byte)) { Err(BUSY) } else { Ok(Some(lock)) }
    }
}

/// A forked child has closed its copy, and so gives nothing up.
impl Drop for FolderLock {
    fn drop(&mut self) {
        if let Ok(folder) = self.0.get() {
            file::unlock(folder);
        }
        self.0.set_role(Role::ProgramFile);
    }
}

/// A socket with one of the file's [`NAMES`].
///
/// A child that another thread is starting keeps a copy for a while. So it is given up by
/// connecting it to itself, after which it refuses everybody else.
#[derive(Debug)]
struct Socket {
    socket: Descriptor,
    name: SocketAddrUnix,
}

/// Some may be kept by copies of sockets that have been given up.
const NAMES: usize = 16;

/// It gives `None` in a process that may have no sockets.
fn new_socket() -> Result<Option<OwnedFd>> {
    let make =
        || net::socket_with(AddressFamily::UNIX, SocketType::DGRAM, SocketFlags::CLOEXEC, None);
    match number::open(make) {
        Err(errno @ (Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => Err(os_error(errno)),
        made => Ok(made.ok()),
    }
}

impl Socket {
    fn take((device, inode): Identity) -> Result<Option<Self>> {
        let name = |index| {
            SocketAddrUnix::new_abstract_name(
                format!("placemap-writer-{device}-{inode}-{index}").as_bytes(),
            )
        };
        let mut names = Result::<Vec<_>, _>::from_iter((0..NAMES).map(name)).map_err(os_error)?;
        let Some((socket, probe)) = new_socket()?.zip(new_socket()?) else { return Ok(None) };
        let is_live = |name: &SocketAddrUnix| net::connect(&probe, name).is_ok();
        let mut index = 0;
        loop {
            match net::bind(&socket, names.get(index).ok_or(BUSY)?) {
                Ok(()) => break,
                // Of two that come together, the second stops here, and so does not refuse the first.
                Err(Errno::ADDRINUSE) if is_live(&names[index]) => return Err(BUSY),
                Err(Errno::ADDRINUSE) => index += 1,
                Err(_) => return Ok(None),
            }
        }
        let own =
            Self { socket: Descriptor::new(socket, Role::Private)?, name: names.remove(index) };
        // Where a sandbox refuses every connection, a name that is taken may be live.
        let is_in_doubt = index > 0 && !is_live(&own.name);
        if is_in_doubt || names.iter().any(is_live) { Err(BUSY) } else { Ok(Some(own)) }
    }
}

/// A forked child has closed its copy, and so gives nothing up.
impl Drop for Socket {
    fn drop(&mut self) {
        if let Ok(socket) = self.socket.get() {
            // If this fails, the name goes with the last copy.
            _ = net::connect(socket, &self.name);
        }
    }
}
