//! The kernel's list of this process's mappings.

use super::descriptor::{hidden::Hidden, hidden::Lent, number};
use super::file::{self, Identity};
use super::machine::Probed;
use super::proc::{self, ShortPath, find_in_lines, number_after, parse};
use super::syscall::{abi, ioctl, os_error};
use crate::model::{Error, ErrorKind, Result, Span};
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::fs::{CWD, Mode, OFlags};
use rustix::{io::Errno, mm::ProtFlags};
use std::ffi::CStr;

/// One kernel mapping.
#[derive(Clone, Copy, Debug)]
pub struct Vma {
    pub span: Span,
    pub prot: ProtFlags,
    pub shared: bool,
    /// 0 if no file is behind it.
    pub inode: u64,
    /// That of the file system. On Btrfs and overlayfs, `stat` gives another.
    pub device: u64,
    pub offset: u64,
}

pub enum Maps {
    /// The kernel answers for one address (Linux 6.11).
    Indexed(Lent),
    Text(OwnedFd),
}

const PROCMAP_QUERY: u32 = rustix::ioctl::opcode::read_write::<abi::procmap_query>(b'f', 17);
const SHARED: u64 = abi::procmap_query_flags::PROCMAP_QUERY_VMA_SHARED as u64;

/// `/proc/self` is empty once the main thread has left.
fn open_text() -> Result<OwnedFd> {
    proc::open(c"/proc/thread-self/maps")
}

impl Maps {
    pub fn open() -> Result<Self> {
        static HAS_INDEX: Probed = Probed::new();
        static INDEX: Hidden = Hidden::new();
        let try_it = || match open_text().map(|fd| ask(fd.as_fd(), 0)) {
            Err(_) | Ok(Err(Errno::NOMEM)) => Probed::UNKNOWN,
            Ok(answer) => answer.is_ok().into(),
        };
        match HAS_INDEX.get(try_it) {
            1 => INDEX.lend(open_text).map(Self::Indexed),
            _ => open_text().map(Self::Text),
        }
    }

    /// The mapping that holds `address`, or else the next one.
    pub fn at_or_after(&self, address: usize) -> Result<Option<Vma>> {
        let search = |fd: BorrowedFd| {
            find_in_lines(fd, |line| parse_line(line).filter(|vma| vma.span.end > address))
        };
        match self {
            Self::Text(fd) => search(fd.as_fd()),
            Self::Indexed(fd) => match ask(fd.as_fd(), address) {
                Ok(vma) => Ok(Some(vma)),
                Err(Errno::NOENT) => Ok(None),
                Err(errno @ Errno::NOMEM) => Err(os_error(errno)),
                // A filter may have come since.
                Err(_) => search(open_text()?.as_fd()),
            },
        }
    }

    /// The first mapping that ends after `address`, and is `wanted`.
    pub fn find_from(
        &self,
        mut address: usize,
        wanted: impl Fn(&Vma) -> bool,
    ) -> Result<Option<Vma>> {
        if let Self::Text(fd) = self {
            let is_it = |vma: &Vma| vma.span.end > address && wanted(vma);
            return find_in_lines(fd.as_fd(), |line| parse_line(line).filter(is_it));
        }
        loop {
            match self.at_or_after(address)? {
                Some(vma) if !wanted(&vma) => address = vma.span.end,
                found => return Ok(found),
            }
        }
    }

    pub fn at(&self, address: usize) -> Result<Option<Vma>> {
        Ok(self.at_or_after(address)?.filter(|vma| vma.span.start <= address))
    }
}

fn ask(fd: BorrowedFd, address: usize) -> Result<Vma, Errno> {
    // SAFETY: the structure holds only integers.
    let mut query: abi::procmap_query = unsafe { std::mem::zeroed() };
    query.size = size_of_val(&query) as u64;
    query.query_flags = abi::procmap_query_flags::PROCMAP_QUERY_COVERING_OR_NEXT_VMA as u64;
    query.query_addr = address as u64;
    // SAFETY: the request takes this structure, whose two buffers are absent.
    unsafe { ioctl(fd, PROCMAP_QUERY, &mut query) }?;
    Ok(Vma {
        span: Span::new(query.vma_start as usize, query.vma_end as usize),
        // The three access bits have the values of `PROT_*`.
        prot: ProtFlags::from_bits_retain(query.vma_flags as u32 & 7),
        shared: query.vma_flags & SHARED != 0,
        inode: query.inode,
        device: rustix::fs::makedev(query.dev_major, query.dev_minor),
        offset: query.vma_offset,
    })
}

/// The mapping that holds `address`, and for each list of labels the sum of its sizes in `smaps`.
pub fn sizes<const N: usize>(
    address: usize,
    labels: [&[&[u8]]; N],
) -> Result<Option<(Span, [usize; N])>> {
    Ok(sizes_and_dump(address, labels)?.map(|(span, sums, _)| (span, sums)))
}

/// Like [`sizes`], and also tells whether a core dump has the mapping.
pub fn sizes_and_dump<const N: usize>(
    address: usize,
    labels: [&[&[u8]]; N],
) -> Result<Option<(Span, [usize; N], bool)>> {
    let (mut inside, mut sums) = (None, [0; N]);
    find_in_lines(proc::open(c"/proc/thread-self/smaps")?.as_fd(), |line| {
        if let Some(vma) = parse_line(line) {
            inside = Some(vma.span).filter(|span| span.contains(address));
        } else if let Some(span) = inside {
            for (sum, labels) in sums.iter_mut().zip(labels) {
                *sum += labels.iter().filter_map(|label| number_after(line, label)).sum::<usize>()
                    << 10;
            }
            let flags = line.strip_prefix(b"VmFlags:")?;
            return Some((span, sums, !flags.windows(3).any(|flag| flag == b" dd")));
        }
        None
    })
}

/// The link to the file of a whole kernel mapping.
pub fn link_to_file(Span { start, end }: Span) -> ShortPath {
    // `/proc` may be that of another PID namespace, where this thread has another id.
    let mut path = [0; 32];
    let len = rustix::fs::readlinkat_raw(CWD, c"/proc/thread-self", &mut path[..]).unwrap_or(0);
    let id = path[..len].rsplit(|&byte| byte == b'/').next().and_then(|id| parse(id, 10));
    let thread = id.unwrap_or(0);
    ShortPath::new(format_args!("/proc/{thread}/map_files/{start:x}-{end:x}"))
}

/// Opens the file that is mapped at `address`, under the name that it has now.
pub fn reopen(address: usize, identity: Identity, writable: bool) -> Result<OwnedFd> {
    let why = "the view's file has been deleted or is out of reach; keep a handle to its section";
    let gone = Error::new(ErrorKind::AccessDenied, why);
    let (link, mut name) = (link_to_file(Maps::open()?.at(address)?.ok_or(gone)?.span), [0; 4097]);
    rustix::fs::readlinkat_raw(CWD, link.get(), &mut name[..4096]).map_err(|_| gone)?;
    let find = |path| {
        let found =
            number::open(|| rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()))
                .ok()?;
        (file::is_file(found.as_fd(), identity) == Ok(true)).then_some(found)
    };
    // Only a privileged process may follow the link itself.
    let found =
        find(link.get()).or_else(|| find(CStr::from_bytes_until_nul(&name).ok()?)).ok_or(gone)?;
    number::check_streams();
    proc::reopen(found, writable).map_err(os_error)
}

/// Whether large pages map every resident byte of the mapping that holds `address`.
pub fn is_all_large(address: usize) -> Result<bool> {
    // Pages from the hugetlb pool are counted in neither.
    let found =
        sizes(address, [&[b"Rss:"], &[b"AnonHugePages:", b"ShmemPmdMapped:", b"FilePmdMapped:"]])?;
    Ok(found.is_some_and(|(_, [resident, large])| resident == large))
}

fn parse_line(line: &[u8]) -> Option<Vma> {
    let mut fields = line.split(|&byte| byte == b' ');
    let mut ends = fields.next()?.split(|&byte| byte == b'-');
    let span = Span::new(parse(ends.next()?, 16)?, parse(ends.next()?, 16)?);
    let mode = fields.next()?;
    let mut prot = ProtFlags::empty();
    prot.set(ProtFlags::READ, mode.contains(&b'r'));
    prot.set(ProtFlags::WRITE, mode.contains(&b'w'));
    prot.set(ProtFlags::EXEC, mode.contains(&b'x'));
    let offset = parse(fields.next()?, 16)? as u64;
    let mut halves = fields.next()?.split(|&byte| byte == b':').map(|digits| parse(digits, 16));
    let device = rustix::fs::makedev(halves.next()?? as u32, halves.next()?? as u32);
    let inode = parse(fields.next()?, 10)? as u64;
    Some(Vma { span, prot, shared: mode.contains(&b's'), inode, device, offset })
}

/// Whether the file of that private mapping is one that the kernel shows for anonymous memory.
pub fn is_anonymous_by_name(mapping: Span) -> bool {
    let mut name = [0; 32];
    let len = rustix::fs::readlinkat_raw(rustix::fs::CWD, link_to_file(mapping).get(), &mut name);
    matches!(&name[..len.unwrap_or(0)], b"/dev/zero" | b"/anon_hugepage (deleted)")
}
