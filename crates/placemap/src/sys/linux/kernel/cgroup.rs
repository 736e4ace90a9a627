//! How much memory the process can have: the machine's, or less inside a control group.

use super::descriptor::number;
use super::proc::{self, find_in_lines, number_after};
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::fs::{CWD, Mode, OFlags};
use std::ffi::CStr;

/// In bytes.
#[derive(Clone, Copy)]
pub struct Ram {
    pub total: usize,
    /// What can be had without swapping.
    pub available: usize,
    pub total_swap: usize,
    pub free_swap: usize,
    /// The tightest group's limit and use, if that has less than the machine.
    pub group: Option<(usize, usize)>,
}

pub fn machine_total() -> usize {
    let info = rustix::system::sysinfo();
    (info.totalram + info.totalswap) as usize * info.mem_unit as usize
}

pub fn ram() -> Ram {
    let info = rustix::system::sysinfo();
    let [total, free, total_swap, free_swap] =
        [info.totalram, info.freeram, info.totalswap, info.freeswap]
            .map(|units| units as usize * info.mem_unit as usize);
    let available = proc::available_ram().unwrap_or(free).min(total);
    let mut ram = Ram { total, available, total_swap, free_swap, group: None };
    // A controller belongs to one version, and the other version then has no such files.
    for version in [V1, V2] {
        for_each_level(&version, |group| version.tighten(&mut ram, group));
    }
    ram
}

struct Version {
    /// Its entry in a list of controllers, and the type of its file system.
    controller: &'static [u8],
    file_system: &'static [u8],
    /// The limit and use of RAM, and those of swap.
    files: [&'static CStr; 4],
    /// Cached file data, which the kernel gives up before it kills.
    cache: [&'static [u8]; 2],
    /// The swap files count RAM too.
    swap_includes_ram: bool,
}

const V1: Version = Version {
    controller: b"memory",
    file_system: b"cgroup",
    files: [
        c"memory.limit_in_bytes",
        c"memory.usage_in_bytes",
        c"memory.memsw.limit_in_bytes",
        c"memory.memsw.usage_in_bytes",
    ],
    cache: [b"total_inactive_file ", b"total_active_file "],
    swap_includes_ram: true,
};

const V2: Version = Version {
    controller: b"",
    file_system: b"cgroup2",
    files: [c"memory.max", c"memory.current", c"memory.swap.max", c"memory.swap.current"],
    cache: [b"inactive_file ", b"active_file "],
    swap_includes_ram: false,
};

fn open_at(folder: BorrowedFd, name: impl rustix::path::Arg + Copy) -> Option<OwnedFd> {
    number::open(|| {
        rustix::fs::openat(folder, name, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())
    })
    .ok()
}

impl Version {
    fn tighten(&self, ram: &mut Ram, group: BorrowedFd) {
        let read = |name: &CStr, label: &[u8]| {
            find_in_lines(open_at(group, name)?.as_fd(), |line| number_after(line, label)).ok()?
        };
        let Some(limit) = read(self.files[0], b"").filter(|&limit| limit < 1 << 62) else { return };
        let charged = read(self.files[1], b"").unwrap_or(0);
        let cache: usize = self.cache.iter().filter_map(|label| read(c"memory.stat", label)).sum();
        let used = charged.saturating_sub(cache).min(limit);
        if limit < ram.total {
            (ram.total, ram.group) = (limit, Some((limit, used)));
        }
        ram.available = ram.available.min(limit - used);
        if let Some(swap) = read(self.files[2], b"") {
            let (other, others_use) =
                if self.swap_includes_ram { (limit, charged) } else { (0, 0) };
            let swap = swap.saturating_sub(other);
            let swapped = read(self.files[3], b"").unwrap_or(0).saturating_sub(others_use);
            ram.total_swap = ram.total_swap.min(swap);
            ram.free_swap = ram.free_swap.min(swap.saturating_sub(swapped));
        }
    }

    fn is_in(&self, list: &[u8]) -> bool {
        list.split(|&byte| byte == b',').any(|name| name == self.controller)
    }
}

/// Visits each group from the top of the mounted hierarchy down to this process's.
fn for_each_level(version: &Version, mut visit: impl FnMut(BorrowedFd)) -> Option<()> {
    let (mut own, memberships) = ([0; 512], proc::open(c"/proc/thread-self/cgroup").ok()?);
    let own = find_in_lines(memberships.as_fd(), |line| {
        let mut fields = line.splitn(3, |&byte| byte == b':');
        let path = version.is_in(fields.nth(1)?).then(|| fields.next())??;
        own[..path.len()].copy_from_slice(path);
        Some(path.len())
    })
    .ok()?
    .map(|len| &own[..len])?;
    find_in_lines(proc::open(c"/proc/thread-self/mountinfo").ok()?.as_fd(), |line| {
        let mut fields = line.split(|&byte| byte == b' ');
        let (root, place) = (fields.nth(3)?, fields.next()?);
        let mut fields = fields.skip_while(|field| field != b"-");
        let (kind, options) = (fields.nth(1)?, fields.nth(1)?);
        if kind != version.file_system || !version.controller.is_empty() && !version.is_in(options)
        {
            return None;
        }
        // A container may have only its own group mounted.
        let mut buffer = [0; 512];
        let root = proc::unescape(root, &mut buffer);
        let below = own.strip_prefix(root.strip_suffix(b"/").unwrap_or(root))?;
        let below =
            (below.is_empty() || below[0] == b'/').then(|| below.split(|&byte| byte == b'/'))?;
        let mut group = open_at(CWD, proc::unescape(place, &mut buffer))?;
        visit(group.as_fd());
        for name in below.filter(|name| !name.is_empty()) {
            group = open_at(group.as_fd(), name)?;
            visit(group.as_fd());
        }
        Some(())
    })
    .ok()?
}
