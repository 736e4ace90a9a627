//! Address Windowing Extensions. Frame `n` is page `n` of one memfd; numbers are never reused.

use super::book::{Shape, Sparse};
use super::charge::{self, Charge};
use super::engine::{self, Engine, page_number, page_numbers};
use super::kernel::{Contents, READ_WRITE, os_error};
use super::{machine::page_size, numa};
use crate::model::{Error, ErrorKind, Result, Span};
use rustix::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use rustix::fs::{FallocateFlags, MemfdFlags};
use rustix::mm::MapFlags;

/// The home of a frame that is not mapped.
const UNMAPPED: u64 = 1;

pub(super) struct Frames {
    file: Option<OwnedFd>,
    /// The lowest number not yet used. Frame 0 means none.
    next: usize,
    /// By frame: the address that it is mapped at, or `UNMAPPED`.
    homes: Sparse,
    /// By page number: the frame that is mapped there.
    tenants: Sparse,
    charge: Charge,
}

impl Frames {
    pub const fn new() -> Self {
        Self {
            file: None,
            next: 1,
            homes: Sparse::new(),
            tenants: Sparse::new(),
            charge: Charge::new(),
        }
    }

    fn tenant(&self, address: usize) -> usize {
        self.tenants.get(page_number(address)) as usize
    }

    fn evict(&mut self, address: usize) {
        let frame = self.tenant(address);
        if frame != 0 {
            self.homes.set(frame, UNMAPPED);
            self.tenants.set(page_number(address), 0);
        }
    }

    /// Maps frames from `first` on at `span`, or with 0 makes it fault.
    ///
    /// # Safety
    /// The span lies in windows, and nothing relies on what it shows now.
    unsafe fn show(&self, span: Span, first: usize) -> Result<()> {
        let mut contents = Contents::RESERVED;
        if let Some(file) = self.file.as_ref().filter(|_| first != 0) {
            contents =
                Contents::file(file.as_fd(), (first * page_size()) as u64, READ_WRITE, false);
            contents.flags |= MapFlags::POPULATE;
        }
        // SAFETY: the caller vouches for the span.
        unsafe { contents.map_over(span) }
    }
}

fn punch(file: BorrowedFd, first: usize, count: usize) -> Result<()> {
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(file, flags, (first * page_size()) as u64, (count * page_size()) as u64)
        .map_err(os_error)
}

pub(crate) fn allocate_frames(numbers: &mut [usize], node: Option<u32>) -> Result<usize> {
    let page = page_size();
    // Frames take their RAM at once, so no more are granted than fit in half of what is free.
    let available = super::proc::available_ram().map_or(usize::MAX, |bytes| bytes / 2);
    let mut guard = engine::write();
    let Engine { ledger, frames, .. } = &mut *guard;
    let count = numbers.len().min(charge::room(ledger).min(available) / page);
    if count == 0 {
        return Err(ErrorKind::CommitLimit.into());
    }
    let file = match &frames.file {
        Some(file) => file,
        None => frames.file.insert(
            rustix::fs::memfd_create(c"placemap-frames", MemfdFlags::CLOEXEC).map_err(os_error)?,
        ),
    };
    // SAFETY: the descriptor is closed only in a forked child, which this thread is not part of.
    let file = unsafe { BorrowedFd::borrow_raw(file.as_raw_fd()) };
    frames.charge.grow(ledger, count * page)?;
    let first = frames.next;
    frames.next += count;
    drop(guard);

    let fill = || {
        rustix::fs::fallocate(
            file,
            FallocateFlags::empty(),
            (first * page) as u64,
            (count * page) as u64,
        )
    };
    let filled =
        numa::with_thread_preference(node, || rustix::io::retry_on_intr(fill)).map_err(os_error);
    let mut guard = engine::write();
    let frames = &mut guard.frames;
    if let Err(error) = filled.and_then(|()| frames.homes.prepare(first..first + count)) {
        _ = punch(file, first, count);
        frames.charge.shrink(count * page);
        return Err(error);
    }
    (first..first + count).for_each(|frame| frames.homes.set(frame, UNMAPPED));
    drop(guard);
    numbers.iter_mut().zip(first..first + count).for_each(|(slot, frame)| *slot = frame);
    Ok(count)
}

/// `pairs` is the library's own copy, so reading it under the lock cannot fault.
pub(crate) unsafe fn map_frames(pairs: &[(usize, usize)]) -> Result<()> {
    let page = page_size();
    let Engine { ledger, frames, .. } = &mut *engine::write();
    for &(address, frame) in pairs {
        if ledger.get(address).is_none_or(|run| run.allocation.shape != Shape::Window) {
            return Err(Error::invalid("the address is not in a window").with_value(address));
        }
        let home = frames.homes.get(frame);
        let moves = || pairs.binary_search_by_key(&(home as usize), |pair| pair.0).is_ok();
        if frame != 0 && home != UNMAPPED && !(home != 0 && moves()) {
            return Err(
                Error::invalid("the frame is not ours, or is mapped elsewhere").with_value(frame)
            );
        }
    }
    frames.tenants.prepare(pairs.iter().map(|pair| page_number(pair.0)))?;
    let adjacent = |a: &(usize, usize), b: &(usize, usize)| {
        b.0 == a.0 + page && b.1 == a.1 + usize::from(a.1 != 0)
    };
    let mut done = 0;
    for group in pairs.chunk_by(adjacent) {
        done += group.len();
        let span = Span::at(group[0].0, group.len() * page);
        // SAFETY: each address lies in a window, and the caller gives up what it showed.
        if let Err(error) = unsafe { frames.show(span, group[0].1) } {
            for &(address, _) in pairs[..done].iter().rev() {
                // SAFETY: as above; this shows what was there before.
                _ = unsafe { frames.show(Span::at(address, page), frames.tenant(address)) };
            }
            return Err(error);
        }
    }
    pairs.iter().for_each(|&(address, _)| frames.evict(address));
    for &(address, frame) in pairs.iter().filter(|pair| pair.1 != 0) {
        frames.homes.set(frame, address as u64);
        frames.tenants.set(page_number(address), frame as u64);
    }
    Ok(())
}

pub(crate) unsafe fn free_frame(frame: usize) -> Result<()> {
    let frames = &mut engine::write().frames;
    let home = frames.homes.get(frame);
    if home == 0 {
        return Err(Error::invalid("the frame is not ours").with_value(frame));
    }
    let show = |shown| match home {
        UNMAPPED => Ok(()),
        // SAFETY: a frame's home is in a window, and the caller gives the frame up.
        _ => unsafe { frames.show(Span::at(home as usize, page_size()), shown) },
    };
    show(0)?;
    let punched = frames.file.as_ref().map_or(Ok(()), |file| punch(file.as_fd(), frame, 1));
    punched.inspect_err(|_| _ = show(frame))?;
    if home != UNMAPPED {
        frames.evict(home as usize);
    }
    frames.homes.set(frame, 0);
    frames.charge.shrink(page_size());
    Ok(())
}

/// The frames of a released window live on, unmapped.
pub(super) fn forget_window(engine: &mut Engine, span: Span) {
    let mut pages = page_numbers(span);
    while let Some((page, _)) = engine.frames.tenants.take_next(&mut pages) {
        engine.frames.evict(page * page_size());
    }
}

/// Frames belong to one process, so a forked child's windows are empty.
pub(super) fn disown(engine: &mut Engine) {
    let frames = &mut engine.frames;
    while let Some((page, _)) = frames.tenants.take_next(&mut (0..usize::MAX)) {
        let address = page * page_size();
        let window =
            engine.ledger.get(address).map_or(Span::at(address, page_size()), |run| run.span);
        // SAFETY: the span is a window, whose frames are the parent's.
        _ = unsafe { frames.show(window, 0) };
        frames.tenants.clear(page_numbers(window));
    }
    frames.homes.clear(0..usize::MAX);
    (frames.file, frames.charge) = (None, Charge::new());
}
