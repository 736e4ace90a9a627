//! The kernel's list of this process's mappings.

use super::{find_in_lines, number_after, open, parse};
use crate::model::{Result, Span};
use crate::sys::chosen::kernel::{self, abi, os_error};
use rustix::fd::{AsFd, OwnedFd};
use rustix::{io::Errno, mm::ProtFlags};

/// One kernel mapping.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Vma {
    pub span: Span,
    pub prot: ProtFlags,
    pub shared: bool,
    /// 0 if no file is behind it.
    pub inode: u64,
}

pub(crate) struct Maps(OwnedFd);

const PROCMAP_QUERY: u32 = rustix::ioctl::opcode::read_write::<abi::procmap_query>(b'f', 17);
const SHARED: u64 = abi::procmap_query_flags::PROCMAP_QUERY_VMA_SHARED as u64;

impl Maps {
    pub fn open() -> Result<Self> {
        open(c"/proc/self/maps").map(Self)
    }

    /// The mapping that holds `address`, or else the next one.
    pub fn at_or_after(&self, address: usize) -> Result<Option<Vma>> {
        match self.ask(address) {
            Ok(vma) => Ok(Some(vma)),
            Err(Errno::NOENT) => Ok(None),
            Err(errno @ Errno::NOMEM) => Err(os_error(errno)),
            Err(_) => find_in_lines(self.0.as_fd(), |line| {
                parse_line(line).filter(|vma| vma.span.end > address)
            }),
        }
    }

    pub fn at(&self, address: usize) -> Result<Option<Vma>> {
        Ok(self.at_or_after(address)?.filter(|vma| vma.span.start <= address))
    }

    /// Whether the kernel answers for one address (Linux 6.11), so that the text is not needed.
    pub fn is_indexed(&self) -> bool {
        self.ask(0).is_ok()
    }

    fn ask(&self, address: usize) -> Result<Vma, Errno> {
        // SAFETY: the structure holds only integers.
        let mut query: abi::procmap_query = unsafe { std::mem::zeroed() };
        query.size = size_of_val(&query) as u64;
        query.query_flags = abi::procmap_query_flags::PROCMAP_QUERY_COVERING_OR_NEXT_VMA as u64;
        query.query_addr = address as u64;
        // SAFETY: the request takes this structure, whose two buffers are absent.
        unsafe { kernel::ioctl(self.0.as_fd(), PROCMAP_QUERY, &mut query) }?;
        Ok(Vma {
            span: Span::new(query.vma_start as usize, query.vma_end as usize),
            // The three access bits have the values of `PROT_*`.
            prot: ProtFlags::from_bits_retain(query.vma_flags as u32 & 7),
            shared: query.vma_flags & SHARED != 0,
            inode: query.inode,
        })
    }

    /// Whether large pages map every resident byte of the mapping that holds `address`.
    pub fn is_all_large(address: usize) -> Result<bool> {
        const LARGE: [&[u8]; 3] = [b"AnonHugePages:", b"ShmemPmdMapped:", b"FilePmdMapped:"];
        let (mut inside, mut resident, mut large) = (false, 0, 0);
        let found = find_in_lines(open(c"/proc/self/smaps")?.as_fd(), |line| {
            if let Some(vma) = parse_line(line) {
                inside = (vma.span.start..vma.span.end).contains(&address);
            } else if inside {
                // Pages from the hugetlb pool are counted in neither.
                resident += number_after(line, b"Rss:").unwrap_or(0);
                large += LARGE.iter().filter_map(|label| number_after(line, label)).sum::<usize>();
                return line.starts_with(b"VmFlags:").then_some(large == resident);
            }
            None
        })?;
        Ok(found == Some(true))
    }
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
    Some(Vma { span, prot, shared: mode.contains(&b's'), inode: parse(fields.nth(2)?, 10)? as u64 })
}
