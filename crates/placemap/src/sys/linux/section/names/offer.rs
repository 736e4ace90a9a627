//! Handing out the descriptor behind a name, over a connected socket.
//!
//! Version 1 has one request and one reply, each of six words in the machine's byte order.
//!
//! | Word | Request | Reply |
//! |---|---|---|
//! | 0 | The magic and the version | The same |
//! | 1 | The low half of the name's [`Key`] | A [`Status`] |
//! | 2 | Its high half | From here on the [`Layout`], if a descriptor comes with it |
//! | 3, 4 | The object's device and inode, or zeros for a public name | |
//!
//! Neither side trusts the other. We never pass on more access than we were given.

use super::obstacle::Obstacle;
use super::record::{Key, Sharing};
use crate::model::{Error, ErrorKind, Result};
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::descriptor::number;
use crate::sys::linux::kernel::file::{self, Identity};
use crate::sys::linux::kernel::{machine, proc, signals, socket, syscall::os_error};
use crate::sys::linux::ledger::counted::{Counted, Registry};
use crate::sys::linux::section::layout::{Backing, DAMAGED, Layout};
use crate::sys::linux::section::object::{Object, Open};
use crate::sys::set_once::SetOnce;
use rustix::fd::{AsFd, BorrowedFd, OwnedFd};
use rustix::fs::OFlags;
use rustix::io::{IoSlice, IoSliceMut};
use rustix::net::RecvFlags;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

const MAGIC: u32 = u32::from_le_bytes(*b"door");
const VERSION: u64 = 1;
const HEAD: u64 = VERSION << 32 | MAGIC as u64;
/// How long one request waits for its reply.
pub const TURN: Duration = Duration::from_millis(250);

type Words = [u64; 6];

/// The numbers are part of the format.
#[derive(Clone, Copy, PartialEq)]
enum Status {
    Given = 0,
    NotHeld = 1,
    PartOfFile = 2,
    FromPool = 3,
    Unable = 4,
    /// Like `Given`, but the holder cannot vouch for the maker.
    Relayed = 5,
}

impl Status {
    fn of(word: u64) -> Self {
        let all = [
            Self::Given,
            Self::NotHeld,
            Self::PartOfFile,
            Self::FromPool,
            Self::Unable,
            Self::Relayed,
        ];
        all.into_iter().find(|&status| status as u64 == word).unwrap_or(Self::NotHeld)
    }

    fn check(self) -> Result<(), Obstacle> {
        let why = match self {
            Self::Given | Self::Relayed => return Ok(()),
            Self::NotHeld => return Err(Obstacle::EmptyHanded),
            Self::PartOfFile => {
                "the section covers only a part of its file, and another user would get all of that"
            }
            Self::FromPool => {
                "the section has pages of the hugetlb pool, which another user could take away"
            }
            Self::Unable => "the holder of the name cannot open its object anew",
        };
        Err(Error::new(ErrorKind::AccessDenied, why).into())
    }
}

static OFFERS: Registry<Offer> = Registry::new();

/// What a door's thread needs of a handle. It may outlive that for a moment, and keeps no name.
pub struct Offer {
    pub key: Key,
    pub object: Open,
    pub sharing: Sharing,
    /// The user who holds the name.
    user: u32,
    is_withdrawn: AtomicBool,
    /// All peers get one description of a file, since closing one can cost the program its locks.
    file: SetOnce<Descriptor>,
}

impl Offer {
    pub fn make(key: Key, object: &Open, sharing: Sharing, user: u32) -> Result<Counted<Self>> {
        let offer = Self {
            key,
            object: object.clone(),
            sharing,
            user,
            is_withdrawn: false.into(),
            file: SetOnce::new(),
        };
        if sharing == Sharing::Made && object.is_file() {
            // The program may be about to give up its right to the file. A peer hears of a failure.
            _ = offer.file();
        }
        OFFERS.share(offer)
    }

    pub fn withdraw(&self) {
        self.is_withdrawn.store(true, SeqCst);
    }

    fn file(&self) -> Result<BorrowedFd<'_>> {
        // To open a file of another's choice would lend it our rights.
        if self.sharing.is_received() {
            return self.object.fd();
        }
        let reopen = || {
            number::check_streams();
            let file = proc::reopen_at_once(self.object.fd()?, self.object.layout.is_writable());
            Descriptor::adopt(file.map_err(os_error)?, Role::ProgramFile, self.object.identity)
        };
        self.file.get_or_make(reopen)?.get()
    }

    /// Gives the refusal that is still to be sent, if there is one.
    fn give(&self, socket: BorrowedFd, user: u32, proc_root: BorrowedFd) -> Result<Option<Status>> {
        let object = &self.object;
        if user != self.user && user != 0 {
            let shown = object.len().next_multiple_of(machine::page_size() as u64);
            if object.is_file() && file::stat(object.fd()?)?.st_size as u64 > shown {
                return Ok(Some(Status::PartOfFile));
            }
            if object.huge_page.is_some() {
                return Ok(Some(Status::FromPool));
            }
        }
        let [a, b, c, d] = object.layout.to_words();
        let status = if self.sharing == Sharing::Foreign { Status::Relayed } else { Status::Given };
        let reopen = || {
            proc::reopen_below(proc_root, object.fd()?, object.layout.is_writable())
                .map_err(os_error)
        };
        let reply = [HEAD, status as u64, a, b, c, d];
        match object.is_file() {
            true => send(socket, reply, &[self.file()?])?,
            // The peer could change the flags and the locks of ours.
            false => send(socket, reply, &[reopen()?.as_fd()])?,
        }
        Ok(None)
    }
}

/// Whether a door of that kind has anything to hand out.
pub fn has_any(is_public: bool) -> bool {
    // A child that a handler forked here would forget this reference.
    let _blocked = signals::Blocked::new();
    OFFERS.all().any(|offer| !is_public || offer.sharing.is_public())
}

fn send(socket: BorrowedFd, words: Words, fds: &[BorrowedFd]) -> Result<()> {
    socket::send(socket, &[IoSlice::new(bytemuck::bytes_of(&words))], fds).map_err(os_error)
}

/// Answers the request that is waiting at a public door, or at a user's own.
pub fn answer(socket: BorrowedFd, user: u32, is_public: bool, proc_root: BorrowedFd) {
    let mut request = Words::default();
    if rustix::net::recv(socket, bytemuck::bytes_of_mut(&mut request), RecvFlags::DONTWAIT).is_err()
    {
        return;
    }
    let [head, low, high, device, inode, _] = request;
    let key = Key(u128::from(high) << 64 | u128::from(low));
    let is_open_to_peer = |offer: &Offer| match is_public {
        true => offer.sharing.is_public(),
        false => offer.user == user && offer.object.identity == (device, inode),
    };
    let is_wanted = |offer: &Counted<Offer>| {
        head == HEAD
            && offer.key == key
            && is_open_to_peer(offer)
            && !offer.is_withdrawn.load(SeqCst)
    };
    let refusal = match OFFERS.all().find(is_wanted) {
        Some(offer) => offer.give(socket, user, proc_root).unwrap_or(Some(Status::Unable)),
        None => Some(Status::NotHeld),
    };
    if let Some(status) = refusal {
        // A caller that has gone needs no reply.
        _ = send(socket, [HEAD, status as u64, 0, 0, 0, 0], &[]);
    }
}

pub struct Gift {
    pub object: Open,
    /// [`Sharing::Vouched`] or [`Sharing::Foreign`], for a public name.
    pub sharing: Sharing,
}

/// Asks for a name's object. It must be the file `wanted`, if that is known.
pub fn ask(socket: BorrowedFd, key: Key, wanted: Option<Identity>) -> Result<Gift, Obstacle> {
    let (device, inode) = wanted.unwrap_or_default();
    let request = [HEAD, key.0 as u64, (key.0 >> 64) as u64, device, inode, 0];
    send(socket, request, &[]).or(Err(Obstacle::EmptyHanded))?;
    if !signals::wait_to_read(socket, TURN) {
        return Err(Obstacle::Silent);
    }
    let mut reply = Words::default();
    let parts = &mut [IoSliceMut::new(bytemuck::bytes_of_mut(&mut reply))];
    let received = socket::receive(socket, parts).or(Err(Obstacle::EmptyHanded))?;
    let [head, status, layout @ ..] = reply;
    if head as u32 == MAGIC && head != HEAD {
        return Err(Error::from(ErrorKind::UnknownVersion)
            .with_value((head >> 32) as usize)
            .into());
    }
    if head != HEAD || received.len != size_of::<Words>() {
        return Err(Obstacle::EmptyHanded);
    }
    Status::of(status).check()?;
    let [Some(fd), _] = received.fds else {
        let was_lost = received.flags.contains(rustix::net::ReturnFlags::CTRUNC);
        return Err(if was_lost {
            Error::from(ErrorKind::DescriptorLimit).into()
        } else {
            Obstacle::EmptyHanded
        });
    };
    let object = accept(fd, Layout::from_words(layout)?)?;
    if wanted.is_some_and(|wanted| object.fd().and_then(|fd| file::is_file(fd, wanted)) != Ok(true))
    {
        return Err(Obstacle::EmptyHanded);
    }
    let is_trusted = |giver| [0, rustix::process::geteuid().as_raw()].contains(&giver);
    let is_vouched =
        Status::of(status) == Status::Given && socket::peer_user(socket).is_some_and(is_trusted);
    if object.huge_page.is_some() && !is_vouched {
        Status::FromPool.check()?;
    }
    // Its maker would choose the protection of each page, and could change its headers later.
    if matches!(object.layout.backing, Backing::Image | Backing::ImageNoExecute) && !is_vouched {
        let why = "another user shares an image under that name";
        return Err(Error::new(ErrorKind::AccessDenied, why).into());
    }
    Ok(Gift { object, sharing: if is_vouched { Sharing::Vouched } else { Sharing::Foreign } })
}

/// The peer must have had all the access that the layout claims.
fn accept(fd: OwnedFd, layout: Layout) -> Result<Open> {
    let flags = rustix::fs::fcntl_getfl(&fd).map_err(os_error)?;
    let access = flags & (OFlags::ACCMODE | OFlags::PATH);
    if access != OFlags::RDWR && (access != OFlags::RDONLY || layout.is_writable()) {
        return Err(DAMAGED);
    }
    if layout.backing == Backing::File {
        return Object::adopt(fd, layout);
    }
    // Only memory has seals, and to open that has no other effect.
    rustix::fs::fcntl_get_seals(&fd).or(Err(DAMAGED))?;
    // The peer cannot touch a description of our own, nor take a lease beside it.
    Object::adopt(proc::reopen_at_once(fd, layout.is_writable()).map_err(os_error)?, layout)
}
