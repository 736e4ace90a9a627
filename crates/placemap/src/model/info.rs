//! What the library reports about the machine and its memory.

use super::{GRANULARITY, PageProtection};

/// Facts about the machine.
#[doc(alias = "SYSTEM_INFO")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SystemInfo {
    /// The unit of commit and protection.
    pub page_size: usize,
    /// The lowest address that an allocation can have.
    pub lowest_address: usize,
    /// The highest address that an allocation can include.
    pub highest_address: usize,
    /// The end of the range that calls may name. Linux can put the main stack above
    /// `highest_address`.
    pub(crate) address_limit: usize,
}

impl SystemInfo {
    pub(crate) const fn new(
        page_size: usize,
        highest_address: usize,
        address_limit: usize,
    ) -> Self {
        Self { page_size, lowest_address: GRANULARITY, highest_address, address_limit }
    }
}

/// The state of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum State {
    /// Part of no allocation.
    #[doc(alias = "MEM_FREE")]
    Free,
    /// Set aside, with no storage. Every access faults.
    #[doc(alias = "MEM_RESERVE")]
    Reserved,
    /// Backed by storage.
    #[doc(alias = "MEM_COMMIT")]
    Committed,
}

/// What an allocation is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// Memory of this process alone, or a placeholder.
    #[doc(alias = "MEM_PRIVATE")]
    Private,
    /// A view of a section.
    #[doc(alias = "MEM_MAPPED")]
    Mapped,
    /// A program or library.
    #[doc(alias = "MEM_IMAGE")]
    Image,
}

/// A run of pages with one state and one protection, within one allocation.
#[doc(alias = "MEMORY_BASIC_INFORMATION")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// The page that was asked about.
    pub address: usize,
    /// The bytes from `address` to the end of the run.
    pub len: usize,
    /// The state of the pages.
    pub state: State,
    /// The protection, if the pages are committed.
    pub protection: Option<PageProtection>,
    /// The kind of the allocation, unless the pages are free.
    pub kind: Option<Kind>,
    /// The start of the allocation, or 0 if the pages are free.
    pub allocation_base: usize,
    /// The protection that the allocation was made with, unless the pages are free.
    pub allocation_protection: Option<PageProtection>,
}

/// Where one page is at this moment.
#[doc(alias = "PSAPI_WORKING_SET_EX_BLOCK")]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PageInfo {
    /// Whether the page is in RAM and mapped. If not, the other fields are empty.
    pub resident: bool,
    /// Its NUMA node, where the system tells.
    pub node: Option<u32>,
    /// Whether it is part of a large page.
    pub large: bool,
    /// Whether it is locked in RAM.
    pub locked: bool,
    /// Whether other views can share it.
    pub shared: bool,
}

/// A new allocation or view, and which of its preferences were granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mapping {
    /// The first address.
    pub address: usize,
    /// The length: whole pages for an allocation, exact bytes for a view.
    pub len: usize,
    /// The NUMA node that the system agreed to prefer.
    pub node: Option<u32>,
    /// Whether the system agreed to use large pages.
    pub large_pages: bool,
}

/// The mechanism behind each feature that differs between machines. `None` means that the
/// feature is missing. The names are for people, and may change between releases.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mechanisms {
    /// How memory that placemap did not allocate is queried.
    pub query: Option<&'static str>,
    /// How writes are watched.
    pub write_watch: Option<&'static str>,
    /// Whether watched memory can be the target of any system call, such as `read`.
    pub write_watch_sees_system_calls: bool,
    /// Where large pages come from.
    pub large_pages: Option<&'static str>,
    /// How a preferred NUMA node is applied.
    pub numa: Option<&'static str>,
    /// How more runs of pages are committed than the process may have mappings.
    pub scattered_commits: Option<&'static str>,
}
