//! Finding out, by trying, how each feature works on this machine.

use super::kernel::{Contents, Scratch};
use super::{large, machine, numa, proc::Maps, scatter, watch::Assist};
use crate::model::Mechanisms;

pub(crate) fn mechanisms() -> Mechanisms {
    let by_kernel = matches!(Assist::open(), Ok(Some(_)));
    let large_pages = large::large_page_size().and_then(|size| {
        let pooled = large::from_pool(size, None).map(|_| "hugetlb pool");
        pooled.or_else(|_| large::transparent(size, None).map(|_| "transparent huge pages")).ok()
    });
    let scratch = Scratch::anywhere(machine::page_size(), &Contents::RESERVED).ok();
    let bound =
        scratch.and_then(|scratch| numa::prefer(scratch.span(), Some(numa::highest_node())));
    Mechanisms {
        query: Maps::open()
            .ok()
            .map(|maps| if maps.is_indexed() { "PROCMAP_QUERY" } else { "/proc/self/maps" }),
        write_watch: Some(if by_kernel { "userfaultfd" } else { "mprotect" }),
        write_watch_sees_system_calls: by_kernel,
        large_pages,
        numa: bound.map(|_| "mbind"),
        scattered_commits: scatter::has_markers().then_some("guard markers"),
    }
}
