//! A wrap-around byte buffer with one producer and one consumer, in any two threads or processes.
//!
//! The buffer is mapped twice in a row, so every readable or writable stretch is one slice, even
//! across the end. While data flows there is no system call.
//!
//! # Peers in other processes
//!
//! The ends of a shared [`Ring`] start as [`Untrusted`]. They offer [`Read`](std::io::Read) and
//! [`Write`](std::io::Write), which copy, and are safe whatever the peer does: it can send wrong
//! bytes, stall, or cause an error, but never an access out of bounds. A slice is sound only if
//! the peer keeps to the protocol, so slices need the `unsafe` method `trust`.
//!
//! If the peer is killed, every way of waiting or polling fails within a second. Everything that it
//! published is read first, and nothing else is ever seen.
#![allow(unsafe_code, reason = "lends slices of memory that is mapped twice")]

mod consumer;
mod cursor;
mod end;
mod layout;
mod link;
mod messages;
mod polling;
mod producer;
mod turn;
mod watcher;

pub use consumer::Consumer;
pub use producer::Producer;

use crate::{Access, Result, Section};
use end::End;
use layout::Mirror;

const PRODUCER: usize = 0;
const CONSUMER: usize = 1;

/// The peer keeps to the protocol, so slices of the buffer can be borrowed.
#[derive(Debug)]
pub enum Trusted {}

/// The peer may change the shared memory at any time, so bytes are only copied.
#[derive(Debug)]
pub enum Untrusted {}

/// A ring that two processes can share. For two threads, use [`Ring::pair`].
///
/// ```
/// use placemap::Ring;
///
/// let (mut producer, mut consumer) = Ring::pair(1 << 16)?;
/// producer.space(5)?[..5].copy_from_slice(b"hello");
/// producer.publish(5);
/// assert_eq!(consumer.data(5)?, b"hello");
/// consumer.consume(5);
/// # Ok::<(), placemap::Error>(())
/// ```
#[derive(Debug)]
pub struct Ring {
    section: Section,
    capacity: usize,
}

impl Ring {
    /// Both ends of a private ring of `capacity` bytes, rounded up to whole pages.
    pub fn pair(capacity: usize) -> Result<(Producer, Consumer)> {
        let ring = Self::new(capacity)?;
        // The section goes no further than these two ends, so they can trust each other.
        Ok((
            Producer::new(End::join(&ring.section, false, false)?),
            Consumer::new(End::join(&ring.section, true, false)?),
        ))
    }

    /// A ring with no name. Pass its [`section`](Self::section) to the other process.
    pub fn new(capacity: usize) -> Result<Self> {
        Self::initialise(Section::new(layout::section_len(capacity)?)?)
    }

    /// A ring that another process can [`open`](Self::open) while this value or an end lives.
    pub fn create(name: &str, capacity: usize) -> Result<Self> {
        Self::initialise(Section::options().name(name).create(layout::section_len(capacity)?)?)
    }

    /// Like [`create`](Self::create), but **every user of the machine** can open it, and take an end
    /// that is free. The name must begin with `Global\`.
    pub fn create_for_all_users(name: &str, capacity: usize) -> Result<Self> {
        let options = Section::options().name(name).for_all_users();
        Self::initialise(options.create(layout::section_len(capacity)?)?)
    }

    fn initialise(section: Section) -> Result<Self> {
        let capacity = Mirror::map(&section)?.initialise();
        Ok(Self { section, capacity })
    }

    /// Opens the ring called `name`.
    pub fn open(name: &str) -> Result<Self> {
        Self::from_section(Section::open(name, Access::READ | Access::WRITE)?)
    }

    /// Opens the ring in `section`, after checking its format and version.
    pub fn from_section(section: Section) -> Result<Self> {
        let capacity = Mirror::map(&section)?.check()?;
        Ok(Self { section, capacity })
    }

    /// The section that holds the ring.
    pub fn section(&self) -> &Section {
        &self.section
    }

    /// The most bytes that it holds at once.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Takes the writing end. Each end can be taken once in the ring's life.
    pub fn producer(&self) -> Result<Producer<Untrusted>> {
        End::join(&self.section, false, true).map(Producer::new)
    }

    /// Takes the reading end. Each end can be taken once in the ring's life.
    pub fn consumer(&self) -> Result<Consumer<Untrusted>> {
        End::join(&self.section, true, true).map(Consumer::new)
    }
}
