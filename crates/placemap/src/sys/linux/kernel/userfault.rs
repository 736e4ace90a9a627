//! The kernel's tracking of writes (Linux 6.7).

use super::descriptor::{hidden::Hidden, number};
use super::memory::{Contents, READ_WRITE};
use super::pagemap::Pagemap;
use super::syscall::{abi, ioctl, os_error};
use crate::model::{ErrorKind, Result, Span};
use linux_raw_sys::ioctl::{UFFDIO_API, UFFDIO_REGISTER, UFFDIO_WRITEPROTECT};
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::{io::Errno, mm::UserfaultfdFlags};

pub struct Tracker {
    userfaultfd: BorrowedFd<'static>,
    pub pagemap: Pagemap,
    /// It differs whenever the marks that were set earlier have gone. It is never 0.
    pub epoch: u64,
}

fn create() -> Result<OwnedFd> {
    let refusal = |errno| match errno {
        Errno::MFILE | Errno::NFILE | Errno::NOMEM => os_error(errno),
        _ => ErrorKind::Unsupported.into(),
    };
    let flags =
        UserfaultfdFlags::CLOEXEC | UserfaultfdFlags::from_bits_retain(abi::UFFD_USER_MODE_ONLY);
    // SAFETY: the descriptor is used for asynchronous write tracking only, which never supplies or
    // withholds a page.
    let fd = number::open(|| unsafe { rustix::mm::userfaultfd(flags) }).map_err(refusal)?;
    let features = abi::UFFD_FEATURE_WP_ASYNC | abi::UFFD_FEATURE_WP_UNPOPULATED;
    let mut api =
        abi::uffdio_api { api: abi::UFFD_API.into(), features: features.into(), ioctls: 0 };
    // SAFETY: the request takes this structure.
    unsafe { ioctl(fd.as_fd(), UFFDIO_API, &mut api) }.map(|_| fd).map_err(refusal)
}

impl Tracker {
    /// Gives `None` if the kernel lacks the feature or forbids it.
    pub fn open() -> Result<Option<Self>> {
        static KEPT: Hidden = Hidden::new();
        match KEPT.get(create).and_then(|(userfaultfd, epoch)| {
            Ok(Self { userfaultfd, pagemap: Pagemap::open_for_good()?, epoch })
        }) {
            Err(error)
                if matches!(error.kind(), ErrorKind::AccessDenied | ErrorKind::Unsupported) =>
            {
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Whether a new process could have one, whatever this one has opened already.
    pub fn is_available() -> bool {
        create().is_ok() && super::proc::open(c"/proc/thread-self/pagemap").is_ok()
    }

    pub fn arm(&self, span: Span) -> Result<()> {
        const WRITE_PROTECT: u64 = 1;
        let range = abi::uffdio_range { start: span.start as u64, len: span.len() as u64 };
        let mut register =
            abi::uffdio_register { range, mode: abi::UFFDIO_REGISTER_MODE_WP.into(), ioctls: 0 };
        let mut protect = abi::uffdio_writeprotect { range, mode: WRITE_PROTECT };
        // SAFETY: each request takes its structure, and neither changes what the range allows.
        let armed = unsafe {
            ioctl(self.userfaultfd, UFFDIO_REGISTER, &mut register)
                .and_then(|_| ioctl(self.userfaultfd, UFFDIO_WRITEPROTECT, &mut protect))
        };
        armed.map(drop).map_err(|errno| Contents::private(READ_WRITE).error(errno, 0))
    }
}
