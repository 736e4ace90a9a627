//! A third kind of lock for a file, which Linux lacks.

use super::descriptor::kept::{Descriptor, Role};
use super::descriptor::number;
use super::file;
use super::syscall::os_error;
use crate::model::{Error, ErrorKind, Result};
use rustix::fd::OwnedFd;
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

pub const BUSY: Error = Error::new(ErrorKind::Busy, "the file has a writer already");

/// A socket with one of the file's [`NAMES`].
///
/// A child that another thread is starting keeps a copy for a while. So a token is given up by
/// connecting it to itself, after which it refuses everybody else.
#[derive(Debug)]
pub struct Token {
    socket: Descriptor,
    name: SocketAddrUnix,
}

/// Some may be kept by copies of tokens that have been given up.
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

impl Token {
    /// Where there can be none, the writer goes without.
    pub fn take((device, inode): file::Identity) -> Result<Option<Self>> {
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
        let token =
            Self { socket: Descriptor::new(socket, Role::Private)?, name: names.remove(index) };
        // Where a sandbox refuses every connection, a name that is taken may be live.
        let is_in_doubt = index > 0 && !is_live(&token.name);
        if is_in_doubt || names.iter().any(is_live) { Err(BUSY) } else { Ok(Some(token)) }
    }
}

/// A forked child has closed its copy, and so gives nothing up.
impl Drop for Token {
    fn drop(&mut self) {
        if let Ok(socket) = self.socket.get() {
            // If this fails, the name goes with the last copy.
            _ = net::connect(socket, &self.name);
        }
    }
}
