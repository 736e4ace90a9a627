//! The vocabulary and its rules. Nothing here makes a system call.
#![forbid(unsafe_code)]

mod call;
mod error;
mod fault;
mod info;
#[allow(dead_code, reason = "only the Linux engine needs it")]
mod limit;
mod name;
#[cfg(test)]
mod page_sizes;
mod protection;
mod request;
mod section;
mod span;
#[allow(dead_code, reason = "only the Linux engine needs it")]
mod waitable;

pub(crate) use call::{Call, Op};
pub use error::{Error, ErrorKind, Rejected, Result};
pub use fault::{FaultAccess, FaultKind};
pub use info::{Info, Kind, Mapping, Mechanisms, PageInfo, State, SystemInfo};
pub use name::Name;
pub use protection::{Access, Caching, PageProtection, Protection};
pub use request::{Advice, AllocationKind, AllocationRequest, LargePages, Placement, ViewRequest};
pub(crate) use section::SectionFacts;
pub use section::{SectionKind, SectionRequest};
pub(crate) use span::{Span, align_down, align_up};
#[allow(unused_imports, reason = "only the Linux engine needs it")]
pub use {limit::CommitLimit, limit::MemoryStatus, waitable::WaitableKind, waitable::Woken};

/// The alignment of every new allocation and view that does not replace a placeholder: 64 KiB.
#[doc(alias = "dwAllocationGranularity")]
pub const GRANULARITY: usize = 1 << 16;
