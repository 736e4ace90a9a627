//! Objects that were duplicated into this process, and wait to be taken by their handle value.

use crate::model::Result;
use crate::sys::linux::kernel::descriptor::kept::{Descriptor, Role};
use crate::sys::linux::kernel::{descriptor::number, syscall::os_error};
use crate::sys::linux::ledger::sparse::{self, Sparse};
use crate::sys::linux::section::{handle::Section, layout::Backing};
use rustix::fd::OwnedFd;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The values are multiples of four from here up, and fit in 31 bits.
const FIRST_HANDLE: usize = 0x4000_0000;

/// By handle value: the address of a box, with its kind in the two lowest bits.
static WAITING: Sparse = Sparse::new(31);

pub enum Received {
    Section(Section),
    /// With a word that the giver chose.
    File(Descriptor, u32),
}

const SECTION: u64 = 0;
const WAITABLE: u64 = 1;
const FILE: u64 = 2;

pub fn keep(received: Received) -> Result<usize> {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    let kind = match &received {
        Received::Section(section) if section.object.layout.backing == Backing::Waitable => {
            WAITABLE
        }
        Received::Section(_) => SECTION,
        Received::File(..) => FILE,
    };
    sparse::prepare()?;
    let word = Box::into_raw(Box::new(received)).expose_provenance() as u64 | kind;
    loop {
        let handle = FIRST_HANDLE + COUNT.fetch_add(4, Relaxed) % FIRST_HANDLE;
        if WAITING.update(handle, |old| if old == 0 { word } else { old }) == 0 {
            return Ok(handle);
        }
    }
}

pub fn keep_file(fd: OwnedFd, tag: u32) -> Result<usize> {
    keep(Received::File(Descriptor::new(fd, Role::ProgramFile)?, tag))
}

fn take(handle: usize, kind: u64) -> Option<Received> {
    let word = WAITING.update(handle, |word| if word & 3 == kind { 0 } else { word });
    let address = (word != 0 && word & 3 == kind).then_some((word & !3) as usize)?;
    // SAFETY: the word came from `Box::into_raw`, and this call has taken it out of the table.
    Some(*unsafe { Box::from_raw(std::ptr::with_exposed_provenance_mut(address)) })
}

pub fn take_section(handle: usize, is_waitable: bool) -> Option<Section> {
    match take(handle, if is_waitable { WAITABLE } else { SECTION })? {
        Received::Section(section) => Some(section),
        Received::File(..) => None,
    }
}

pub fn take_file(handle: usize) -> Option<Result<(OwnedFd, u32)>> {
    let Received::File(file, tag) = take(handle, FILE)? else { return None };
    Some(file.get().and_then(|fd| number::duplicate(fd).map_err(os_error)).map(|fd| (fd, tag)))
}
