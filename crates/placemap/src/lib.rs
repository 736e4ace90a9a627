//! The Windows virtual-memory model, with one safe API on Linux and Windows.
//!
//! | To | Use |
//! |---|---|
//! | reserve address space, and commit it piece by piece | [`Region`] |
//! | map a file, and survive its truncation | [`View`] |
//! | share memory between views or processes | [`Section`] |
//! | put mappings next to each other, with no race | [`Placeholder`] |
//! | stream bytes through contiguous slices | [`Ring`] |
//! | lay out an emulator's guest memory | [`AddressSpace`] |
//! | grow a vector whose elements never move | [`StableVec`] |
//! | move pages between addresses without a copy | [`Window`] |
//! | work by address, or in another process | [`raw`] |
//!
//! ```
//! use placemap::{Protection, Region};
//!
//! let mut heap = Region::options().align(2 << 20).reserve(1 << 40)?;
//! heap.commit(0..4096, Protection::ReadWrite)?;
//! heap.bytes_mut(0..4096)?[0] = 1;
//! assert!(heap.bytes(1 << 20..).is_err());
//! # Ok::<(), placemap::Error>(())
//! ```
//!
//! A call that fails changes nothing, and one that consumes an owner [hands it back](Rejected).
// Elsewhere the crate is empty, so that this is the only error.
#![cfg_attr(not(all(any(target_os = "linux", windows), any(target_arch = "x86_64", target_arch = "aarch64"), target_pointer_width = "64")), doc = compile_error!("placemap supports only 64-bit Linux and Windows, on x86-64 and AArch64"))]
#![cfg(all(
    any(target_os = "linux", windows),
    any(target_arch = "x86_64", target_arch = "aarch64"),
    target_pointer_width = "64"
))]

mod address_space;
mod arena;
mod event;
mod frozen;
mod growing;
mod model;
mod options;
#[cfg_attr(target_os = "linux", path = "os/linux/mod.rs")]
#[cfg_attr(windows, path = "os/windows.rs")]
pub mod os;
mod placeholder;
mod plain;
mod range;
pub mod raw;
mod region;
pub mod ring;
mod section;
mod shared;
mod stable_vec;
mod sys;
mod view;
mod window;

pub use address_space::AddressSpace;
pub use arena::Arena;
pub use event::Event;
pub use frozen::Frozen;
pub use growing::{Follower, GrowingFile};
pub use model::{
    Access, Advice, Error, ErrorKind, GRANULARITY, Info, Kind, LargePages, Mechanisms, PageInfo,
    Protection, Rejected, Result, SectionKind, State,
};
pub use placeholder::{Placeholder, PlaceholderOptions};
pub use plain::Plain;
pub use raw::machine::{highest_node, large_page_size, mechanisms, page_size};
pub use raw::section::Section;
pub use region::{Region, RegionOptions, Written};
pub use ring::Ring;
pub use section::SectionOptions;
pub use shared::{Shareable, Shared};
pub use stable_vec::StableVec;
pub use view::{View, ViewOptions};
pub use window::{Frame, Window};

/// Runs the samples in the manual.
#[cfg(doctest)]
#[doc = include_str!("../../../README.md")]
#[doc = include_str!("../../../docs/guide.md")]
struct Manual;
