//! The kernel's facts about single pages.

use super::descriptor::hidden::{Hidden, Lent};
use super::machine::{page_number, page_size};
use super::syscall::{abi, ioctl, os_error};
use crate::model::{Error, ErrorKind, Result, Span};
use rustix::{fd::AsFd, fd::OwnedFd, io::Errno};

const PAGEMAP_SCAN: u32 = rustix::ioctl::opcode::read_write::<abi::pm_scan_arg>(b'f', 16);

const PRESENT: u64 = 1 << 63;
const SWAPPED: u64 = 1 << 62;
const FILE: u64 = 1 << 61;

/// Which pages a scan reports.
#[derive(Clone, Copy)]
pub enum Select {
    /// Pages that hold data of this process alone, in RAM or in swap.
    Private,
    /// Pages written since they were armed. With `true`, each is armed again as it is reported.
    Written(bool),
    Large,
    /// Guard markers. Linux 6.15.
    Marked,
}

pub struct Pagemap(Lent);

static KEPT: Hidden = Hidden::new();

fn open_file() -> Result<OwnedFd> {
    let why = "the process is not dumpable, so it may not read its page map; set PR_SET_DUMPABLE";
    super::proc::open(c"/proc/thread-self/pagemap").map_err(|error| match error.kind() {
        ErrorKind::AccessDenied => Error::new(error.kind(), why),
        _ => error,
    })
}

impl Pagemap {
    pub const NO_REGION: abi::page_region = abi::page_region { start: 0, end: 0, categories: 0 };

    pub fn open() -> Result<Self> {
        KEPT.lend(open_file).map(Self)
    }

    /// It goes on working after the process has ceased to be dumpable.
    pub fn open_for_good() -> Result<Self> {
        KEPT.get(open_file).map(|found| Self(Lent::Kept(found.0)))
    }

    /// Reports at most `max_pages` selected pages (0 for any number), lowest first. Linux 6.7.
    pub fn scan(
        &self,
        span: Span,
        select: Select,
        max_pages: usize,
        regions: &mut [abi::page_region],
    ) -> Result<usize, Errno> {
        let rearm = abi::PM_SCAN_WP_MATCHING;
        let (flags, all, inverted, any) = match select {
            Select::Private => {
                let any = abi::PAGE_IS_PRESENT | abi::PAGE_IS_SWAPPED;
                (0, abi::PAGE_IS_FILE, abi::PAGE_IS_FILE, any)
            }
            Select::Written(reset) => {
                let flags = abi::PM_SCAN_CHECK_WPASYNC | if reset { rearm } else { 0 };
                (flags, abi::PAGE_IS_WRITTEN, 0, 0)
            }
            Select::Marked => (0, abi::PAGE_IS_GUARD, 0, 0),
            Select::Large => (0, abi::PAGE_IS_HUGE, 0, 0),
        };
        let mut argument = abi::pm_scan_arg {
            size: size_of::<abi::pm_scan_arg>() as u64,
            flags: flags.into(),
            start: span.start as u64,
            end: span.end as u64,
            walk_end: 0,
            vec: regions.as_mut_ptr().expose_provenance() as u64,
            vec_len: regions.len() as u64,
            max_pages: max_pages as u64,
            category_inverted: inverted.into(),
            category_mask: all.into(),
            category_anyof_mask: any.into(),
            return_mask: all.into(),
        };
        // SAFETY: the request takes this structure, and `vec` is a live slice of that length.
        unsafe { ioctl(self.0.as_fd(), PAGEMAP_SCAN, &mut argument) }
    }

    fn entries(&self, address: usize, entries: &mut [u64]) -> Result<()> {
        let offset = page_number(address) as u64 * 8;
        rustix::io::pread(&self.0, bytemuck::cast_slice_mut::<_, u8>(entries), offset)
            .map_err(os_error)?;
        Ok(())
    }

    /// Whether the page is in RAM and mapped, and if so whether it is a shared one.
    pub fn resident(&self, address: usize) -> Result<Option<bool>> {
        let mut entry = [0];
        self.entries(address, &mut entry)?;
        Ok((entry[0] & PRESENT != 0).then_some(entry[0] & FILE != 0))
    }

    /// Whether the first page of `span` is selected, and where the pages that are like it end.
    pub fn stretch(&self, span: Span, select: Select) -> Result<(bool, usize), Errno> {
        let mut first = [Self::NO_REGION];
        Ok(match self.scan(span, select, 0, &mut first)? {
            0 => (false, span.end),
            _ if first[0].start as usize == span.start => (true, first[0].end as usize),
            _ => (false, first[0].start as usize),
        })
    }

    /// Whether the first page of `span` is [private](Select::Private), and where the pages that
    /// are like it end.
    pub fn private_stretch(&self, span: Span) -> Result<(bool, usize)> {
        if let Ok(found) = self.stretch(span, Select::Private) {
            return Ok(found);
        }
        let is_private = |entry: &u64| entry & (PRESENT | SWAPPED) != 0 && entry & FILE == 0;
        let (mut at, mut private) = (span.start, None);
        while at < span.end {
            let mut entries = [0; 64];
            let entries = &mut entries[..page_number(span.end - at).min(64)];
            self.entries(at, entries)?;
            let wanted = *private.get_or_insert(is_private(&entries[0]));
            let alike = entries.iter().take_while(|entry| is_private(entry) == wanted).count();
            at += alike * page_size();
            if alike < entries.len() {
                break;
            }
        }
        Ok((private == Some(true), at))
    }
}
