//! The format of requests and replies: 16 words in the machine's byte order, then any bytes.
//!
//! Word 0 is the magic and the version. In a request, word 1 is the [`Verb`]; in a reply it is 0,
//! or a Win32 code that is followed by the error's offset plus one.

use crate::model::{
    Access, AllocationKind, AllocationRequest, Error, ErrorKind, Info, Kind, LargePages, Mapping,
    Op, PageProtection, Placement, Result, State, ViewRequest,
};
use crate::sys::linux::kernel::proc::ShortPath;
use crate::sys::linux::kernel::{socket, syscall::os_error};
use rustix::fd::{BorrowedFd, OwnedFd};
use rustix::io::{Errno, IoSlice, IoSliceMut};
use rustix::net::{self, SocketAddrUnix};

const MAGIC: u64 = u64::from_le_bytes(*b"plmp\0\0\0\0");
const VERSION: u64 = 1;
const WORDS: usize = 16;
/// The most bytes that follow the words.
pub const CHUNK: usize = 1 << 15;

/// After the address of a query, it asks only for an outline. An older target ignores it.
pub const OUTLINE: u64 = 1;

const MALFORMED: Error = Error::invalid("the message is malformed");

/// Only a message with descriptors needs `malloc`, for the object that they stand for.
/// A process that is out of memory must not be ended by another's request.
fn require_heap() -> Result<()> {
    let mut trial = Vec::<u8>::new();
    let granted = trial.try_reserve_exact(48 << 10);
    // The optimiser takes an unused block for granted.
    std::hint::black_box(&trial);
    granted.or(Err(os_error(rustix::io::Errno::NOMEM)))
}

pub fn address_of(pid: u32) -> Result<SocketAddrUnix> {
    // Containers that share a network namespace share these names, but not their process ids.
    let space = rustix::fs::stat(c"/proc/thread-self/ns/pid").map_or(0, |stat| stat.st_ino);
    let name = ShortPath::new(format_args!("placemap/{space}/{pid}"));
    SocketAddrUnix::new_abstract_name(name.get().to_bytes()).map_err(os_error)
}

/// A value that is sent as its index in `ALL`, so that list only ever grows at its end.
pub trait Listed: Copy + PartialEq + 'static {
    const ALL: &[Self];
}

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Allocate,
    Commit,
    Call,
    Protect,
    Query,
    Map,
    Read,
    Write,
    GiveSection,
    GiveFile,
    /// Puts memory into the pipe that comes with it, and tells how much. An older target refuses it.
    Pour,
    /// Fills memory from that pipe, and tells how much.
    Drain,
}

macro_rules! listed {
    ($($type:ty: $($value:expr),*;)*) => {$(
        impl Listed for $type {
            const ALL: &[Self] = &[$($value),*];
        }
    )*};
}

listed! {
    Verb: Self::Allocate, Self::Commit, Self::Call, Self::Protect, Self::Query, Self::Map, Self::Read,
        Self::Write, Self::GiveSection, Self::GiveFile, Self::Pour, Self::Drain;
    Op: Self::Decommit, Self::DecommitAll, Self::Release, Self::Split, Self::Coalesce, Self::Reset,
        Self::UndoReset, Self::Unmap, Self::UnmapToPlaceholder;
    AllocationKind: Self::Reserved, Self::Committed, Self::Placeholder, Self::Window;
    LargePages: Self::No, Self::Prefer, Self::Require;
    State: Self::Free, Self::Reserved, Self::Committed;
    Option<Kind>: None, Some(Kind::Private), Some(Kind::Mapped), Some(Kind::Image);
}

const RIGHTS: [Access; 3] = [Access::READ, Access::WRITE, Access::EXECUTE];

/// Words that are written, or read, one after another.
pub struct Message {
    words: [u64; WORDS],
    at: usize,
}

impl Message {
    pub fn new() -> Self {
        Self { words: [0; WORDS], at: 0 }.put(MAGIC | VERSION << 32)
    }

    pub fn put(mut self, word: u64) -> Self {
        self.words[self.at] = word;
        self.at += 1;
        self
    }

    pub fn put_all<const N: usize>(self, words: [usize; N]) -> Self {
        words.into_iter().fold(self, |message, word| message.put(word as u64))
    }

    pub fn take(&mut self) -> u64 {
        self.at += 1;
        self.words[self.at - 1]
    }

    pub fn take_all<const N: usize>(&mut self) -> [usize; N] {
        std::array::from_fn(|_| self.take() as usize)
    }

    pub fn put_listed<T: Listed>(self, value: T) -> Self {
        self.put(
            T::ALL.iter().position(|&other| other == value).map_or(u64::MAX, |index| index as u64),
        )
    }

    pub fn take_listed<T: Listed>(&mut self) -> Result<T> {
        T::ALL.get(self.take() as usize).copied().ok_or(MALFORMED)
    }

    fn put_flags<const N: usize>(self, flags: [bool; N], node: Option<u32>) -> Self {
        let bits = flags.iter().rev().fold(0, |bits, &flag| bits << 1 | u64::from(flag));
        self.put(bits | node.map_or(0, |node| u64::from(node) + 1) << 16)
    }

    fn take_flags<const N: usize>(&mut self) -> ([bool; N], Option<u32>) {
        let word = self.take();
        (
            std::array::from_fn(|bit| word >> bit & 1 != 0),
            (word >> 16).checked_sub(1).map(|node| node as u32),
        )
    }

    pub fn put_protection(self, protection: PageProtection) -> Self {
        self.put(protection.bits().into())
    }

    pub fn take_protection(&mut self) -> Result<PageProtection> {
        PageProtection::from_bits(u32::try_from(self.take()).map_err(|_| MALFORMED)?)
    }

    pub fn take_reported(&mut self) -> Option<PageProtection> {
        PageProtection::from_report(self.take() as u32)
    }

    pub fn put_access(self, access: Access) -> Self {
        self.put_flags(RIGHTS.map(|right| access.covers(right)), None)
    }

    pub fn take_access(&mut self) -> Access {
        let held = RIGHTS.into_iter().zip(self.take_flags::<3>().0).filter(|&(_, held)| held);
        held.fold(Access::NONE, |access, (right, _)| access | right)
    }

    /// The two spare flags belong to the request that the placement is part of.
    fn put_placement(self, placement: &Placement, [first, second]: [bool; 2]) -> Self {
        let Placement { address, replace, lowest, highest, align, top_down, node } = *placement;
        self.put_all([address, lowest, highest, align])
            .put_flags([replace, top_down, first, second], node)
    }

    fn take_placement(&mut self) -> (Placement, [bool; 2]) {
        let [address, lowest, highest, align] = self.take_all();
        let ([replace, top_down, first, second], node) = self.take_flags();
        (Placement { address, replace, lowest, highest, align, top_down, node }, [first, second])
    }

    pub fn put_allocation(self, request: &AllocationRequest) -> Self {
        (self.put_placement(&request.placement, [request.write_watch, request.fast_decommit]))
            .put_listed(request.kind)
            .put(request.len as u64)
            .put_protection(request.protection)
            .put_listed(request.large_pages)
    }

    pub fn take_allocation(&mut self) -> Result<AllocationRequest> {
        let (placement, [write_watch, fast_decommit]) = self.take_placement();
        let (kind, len, protection) =
            (self.take_listed()?, self.take() as usize, self.take_protection()?);
        Ok(AllocationRequest {
            kind,
            len,
            protection,
            placement,
            write_watch,
            fast_decommit,
            large_pages: self.take_listed()?,
        })
    }

    pub fn put_view(self, request: &ViewRequest) -> Self {
        (self.put_placement(&request.placement, [request.reserve, request.large_pages]))
            .put(request.offset)
            .put(request.len as u64)
            .put_protection(request.protection)
            .put(request.limit.map_or(0, |limit| limit as u64))
    }

    pub fn take_view(&mut self) -> Result<ViewRequest> {
        let (placement, [reserve, large_pages]) = self.take_placement();
        let (offset, len, protection) =
            (self.take(), self.take() as usize, self.take_protection()?);
        // The last word is 0 from a peer that knows no limit.
        let limit = self.take_reported().map(PageProtection::base);
        Ok(ViewRequest { offset, len, protection, limit, placement, reserve, large_pages })
    }

    pub fn put_mapping(self, mapping: Mapping) -> Self {
        self.put_all([mapping.address, mapping.len]).put_flags([mapping.large_pages], mapping.node)
    }

    pub fn take_mapping(&mut self) -> Mapping {
        let ([address, len], ([large_pages], node)) = (self.take_all(), self.take_flags());
        Mapping { address, len, node, large_pages }
    }

    pub fn put_info(self, info: &Info) -> Self {
        let bits = [info.protection, info.allocation_protection]
            .map(|p| p.map_or(0, |p| p.bits() as usize));
        (self.put_all([info.address, info.len, info.allocation_base]).put_all(bits))
            .put_listed(info.state)
            .put_listed(info.kind)
    }

    pub fn take_info(&mut self) -> Result<Info> {
        let [address, len, allocation_base] = self.take_all();
        let (protection, allocation_protection) = (self.take_reported(), self.take_reported());
        let (state, kind) = (self.take_listed()?, self.take_listed()?);
        Ok(Info { address, len, state, protection, kind, allocation_base, allocation_protection })
    }

    pub fn send(&self, socket: BorrowedFd, bytes: &[u8], fds: &[BorrowedFd]) -> Result<(), Errno> {
        let parts = [IoSlice::new(bytemuck::cast_slice(&self.words)), IoSlice::new(bytes)];
        socket::send(socket, &parts, fds)
    }

    /// Takes a message that is waiting. Also gives the number of bytes, and the descriptors.
    pub fn receive(
        socket: BorrowedFd,
        bytes: &mut [u8],
    ) -> Result<(Self, usize, [Option<OwnedFd>; 2])> {
        let mut message = Self { words: [0; WORDS], at: 0 };
        let mut parts =
            [IoSliceMut::new(bytemuck::cast_slice_mut(&mut message.words)), IoSliceMut::new(bytes)];
        let received = socket::receive(socket, &mut parts)?;
        if received.fds[0].is_some() {
            require_heap()?;
        }
        let head = message.take();
        if head as u32 == MAGIC as u32 && head >> 32 != VERSION {
            return Err(Error::from(ErrorKind::UnknownVersion).with_value((head >> 32) as usize));
        }
        if received.flags.contains(net::ReturnFlags::CTRUNC) {
            return Err(ErrorKind::DescriptorLimit.into());
        }
        let len = received.len.checked_sub(WORDS * 8).ok_or(MALFORMED)?;
        if head as u32 != MAGIC as u32 || received.flags.contains(net::ReturnFlags::TRUNC) {
            return Err(MALFORMED);
        }
        Ok((message, len, received.fds))
    }
}
