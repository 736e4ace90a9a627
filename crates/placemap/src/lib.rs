//! The Windows virtual-memory model, with one safe API on Linux and Windows.
//!
//! The basic owners each stand for one object of the system's:
//!
//! | To | Use |
//! |---|---|
//! | reserve address space, and commit it piece by piece | [`Region`] |
//! | map a file, and survive its truncation | [`View`] |
//! | share memory between views or processes | [`Section`] |
//! | put mappings next to each other, with no race | [`Placeholder`] |
//! | move pages between addresses without a copy | [`Window`], [`Frame`] |
//!
//! These are built on them:
//!
//! | To | Use |
//! |---|---|
//! | have mapped bytes as a plain slice | [`Frozen`] |
//! | append to a mapped file, and read along | [`GrowingFile`], [`Follower`] |
//! | share atomics with a process, and wake it | [`Shared`], [`shareable!`], [`Event`] |
//! | stream bytes or messages to a thread or process | [`Ring`] |
//! | allocate from many threads, and free all at once | [`Arena`] |
//! | grow a vector whose elements never move | [`StableVec`] |
//! | lay out an emulator's guest memory | [`AddressSpace`] |
//!
//! Below both, [`raw`] works by address and in other processes, and [`os`] has what only one system has.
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

mod model;
#[cfg_attr(target_os = "linux", path = "os/linux/mod.rs")]
#[cfg_attr(windows, path = "os/windows.rs")]
pub mod os;
mod owners;
mod plain;
pub mod raw;
mod structures;
mod sys;

pub use model::{
    Access, Advice, Error, ErrorKind, GRANULARITY, Info, Kind, LargePages, Mechanisms, PageInfo,
    Protection, Rejected, Result, SectionKind, State,
};
pub use plain::Plain;
pub use raw::machine::{highest_node, large_page_size, mechanisms, page_size};

// The basic owners.
pub use owners::placeholder::{Placeholder, PlaceholderOptions};
pub use owners::region::{Region, RegionOptions, Written};
pub use owners::section::SectionOptions;
pub use owners::view::{View, ViewOptions};
pub use owners::window::{Frame, Window};
pub use raw::section::Section;

// What is built on them.
pub use structures::address_space::AddressSpace;
pub use structures::arena::Arena;
pub use structures::event::Event;
pub use structures::frozen::Frozen;
pub use structures::growing::{Follower, GrowingFile};
pub use structures::ring::{self, Ring};
pub use structures::shared::{Shareable, Shared};
pub use structures::stable_vec::StableVec;

/// Runs the samples in the manual.
#[cfg(doctest)]
#[doc = include_str!("../../../README.md")]
#[doc = include_str!("../../../docs/guide.md")]
struct Manual;
