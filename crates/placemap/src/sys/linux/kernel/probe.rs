//! Finding out by effect, since an emulator may accept advice and ignore it.

use super::machine::{Probed, page_size};
use super::memory::{self, Contents, Hint, READ_WRITE, Scratch};
use super::syscall::{abi, pointer, syscall};
use crate::model::Span;
use rustix::io::Errno;

/// Has the kernel read, or atomically rewrite, the first word of a page. It raises no signal.
pub fn allows(page: usize, write: bool) -> bool {
    /// Adds 0 to the word. It looks at the word's waiters only if that is -2047, which no lock with
    /// priority inheritance can be: there the kernel would refuse the call.
    const ADD_NOTHING: usize =
        (abi::FUTEX_OP_ADD << 28 | abi::FUTEX_OP_CMP_EQ << 24 | 0x801) as usize;
    let nobody = 0_u32;
    let (unused, private) = ((&raw const nobody).expose_provenance(), abi::FUTEX_PRIVATE_FLAG);
    let arguments = if write {
        [unused, (abi::FUTEX_WAKE_OP | private) as usize, 0, 0, page, ADD_NOTHING]
    } else {
        [page, (abi::FUTEX_CMP_REQUEUE | private) as usize, 0, 0, unused, 0]
    };
    // SAFETY: the kernel checks the address, and the word keeps its value. A futex's waiters
    // must put up with a wake that has no cause.
    matches!(unsafe { syscall(abi::__NR_futex, arguments) }, Ok(_) | Err(Errno::AGAIN))
}

/// Whether every page allows the access. It brings them into RAM, as the access would.
pub fn all_allow(span: Span, write: bool) -> bool {
    let hint = if write { Hint::PopulateWrite } else { Hint::PopulateRead };
    span.len() > page_size() && has_populate() && memory::hint(span, hint).is_ok()
        || (span.start..span.end).step_by(page_size()).all(|page| allows(page, write))
}

/// Whether the page is sure to be mapped, whatever it allows.
pub fn is_mapped(page: usize) -> bool {
    is_in_core(page).is_ok()
}

/// For a page of a file, it tells of the cache, and not of this mapping.
pub fn is_in_core(page: usize) -> Result<bool, Errno> {
    let mut resident = 0_u8;
    let out = (&raw mut resident).expose_provenance();
    // SAFETY: for one page the call writes one byte, and it touches nothing else.
    unsafe { syscall(abi::__NR_mincore, [page, page_size(), out, 0, 0, 0]) }?;
    Ok(resident & 1 != 0)
}

/// Runs `trial` on a page that holds data. Without room for the page, the answer is not kept.
fn try_once(known: &Probed, trial: fn(Span) -> bool) -> bool {
    let answer = known.get(|| {
        let Ok(page) = Scratch::anywhere(page_size(), &Contents::private(READ_WRITE)) else {
            return Probed::UNKNOWN;
        };
        if memory::unlock(page.span()).is_err() {
            return Probed::UNKNOWN;
        }
        // SAFETY: the page is new and writable.
        unsafe { pointer(page.span().start).cast::<u8>().write_volatile(1) };
        trial(page.span()).into()
    });
    answer == 1
}

fn is_empty(page: Span) -> bool {
    // SAFETY: the page belongs to a trial, and the kernel has just read it.
    allows(page.start, false) && unsafe { pointer(page.start).cast::<u8>().read_volatile() } == 0
}

/// Whether guard markers work (Linux 6.13).
pub fn has_markers() -> bool {
    static KNOWN: Probed = Probed::new();
    // SAFETY: the page belongs to the trial.
    try_once(&KNOWN, |page| unsafe {
        memory::advise(page, abi::MADV_GUARD_INSTALL).is_ok()
            && !allows(page.start, false)
            && memory::advise(page, abi::MADV_GUARD_REMOVE).is_ok()
            && is_empty(page)
    })
}

/// Like [`has_markers`], with no need for a page. An emulator agrees to any advice, or to none.
pub fn knows_markers() -> bool {
    // SAFETY: the range is empty.
    let knows = |advice| unsafe { memory::advise(Span::at(0, 0), advice) }.is_ok();
    knows(abi::MADV_GUARD_INSTALL) && !knows(i32::MAX as u32)
}

/// Whether [`memory::drop_pages`] works.
pub fn can_drop_pages() -> bool {
    static KNOWN: Probed = Probed::new();
    // SAFETY: the page belongs to the trial.
    try_once(&KNOWN, |page| unsafe { memory::drop_pages(page) }.is_ok() && is_empty(page))
}

/// Whether the kernel really populates a range when it says so.
pub fn has_populate() -> bool {
    static KNOWN: Probed = Probed::new();
    try_once(&KNOWN, |page| {
        memory::hint(page, Hint::PopulateWrite).is_ok()
            // SAFETY: the page belongs to the trial.
            && unsafe { memory::protect(page, Contents::RESERVED.prot) }.is_ok()
            && memory::hint(page, Hint::PopulateRead).is_err()
    })
}
