//! Finding out, by trying, how each feature works on this machine, and how much memory it has.

use super::kernel::memory::{Contents, Scratch};
use super::kernel::{cgroup, large, machine, maps::Maps, numa, probe, proc, userfault::Tracker};
use super::ledger::charge;
use crate::model::{Mechanisms, MemoryStatus};

pub fn mechanisms() -> Mechanisms {
    let by_kernel = Tracker::is_available();
    let large_pages = large::large_page_size().and_then(|size| {
        let pooled = large::from_pool(size, None).map(|_| "hugetlb pool");
        pooled.or_else(|_| large::transparent(size, None).map(|_| "transparent huge pages")).ok()
    });
    let scratch = Scratch::anywhere(machine::page_size(), &Contents::RESERVED).ok();
    let bound =
        scratch.and_then(|scratch| numa::prefer(scratch.span(), Some(numa::highest_node())));
    Mechanisms {
        query: Maps::open().ok().map(|maps| match maps {
            Maps::Indexed(_) => "PROCMAP_QUERY",
            Maps::Text(_) => "/proc/self/maps",
        }),
        write_watch: Some(if by_kernel { "userfaultfd" } else { "mprotect" }),
        write_watch_sees_system_calls: by_kernel,
        large_pages,
        numa: bound.map(|_| "mbind"),
        scattered_commits: probe::has_markers().then_some("guard markers"),
    }
}

pub fn memory_status() -> MemoryStatus {
    let ram = cgroup::ram();
    MemoryStatus {
        total_ram: ram.total,
        available_ram: ram.available,
        total_swap: ram.total_swap,
        free_swap: ram.free_swap,
        cgroup_limit: ram.group.map(|group| group.0),
        cgroup_use: ram.group.map(|group| group.1),
        commit_limit: charge::limit(),
        committed: charge::total(),
        mapped: proc::mapped_bytes().unwrap_or(0),
    }
}
