//! The loaded program and libraries.

use super::machine::{Probed, auxiliary, page_size};
use super::maps::{Maps, Vma};
use super::{probe, syscall::pointer, weak::weak};
use crate::model::{Result, Span, align_down, align_up};
use libc::{Elf64_Ehdr, Elf64_Phdr, PT_LOAD, c_char, c_int, c_void};
use rustix::mm::ProtFlags;
use std::mem::transmute;

/// The pages from a module's header to the end of its zeroed data, if `base` is where it is loaded.
fn extent(base: usize, headers: impl Iterator<Item = Elf64_Phdr>) -> Option<Span> {
    let mut loads = headers.filter(|header| header.p_type == PT_LOAD).peekable();
    let first = align_down(loads.peek()?.p_vaddr as usize, page_size());
    let end = loads.map(|load| load.p_vaddr.saturating_add(load.p_memsz) as usize).max()?;
    Some(Span::new(base, align_up(base.checked_add(end.checked_sub(first)?)?, page_size())))
}

fn extent_at(base: usize) -> Option<Span> {
    extent(base, headers_at(base)?)
}

/// Whether the page at `address` belongs to a segment, and not to a gap between two.
pub fn has_segment_at(module: Span, address: usize) -> bool {
    let mut loads = headers_at(module.start)
        .into_iter()
        .flatten()
        .filter(|header| header.p_type == PT_LOAD)
        .peekable();
    let first = loads.peek().map_or(0, |load| align_down(load.p_vaddr as usize, page_size()));
    let page = Span::at(first + (address - module.start), page_size());
    loads.any(|load| page.overlaps(Span::at(load.p_vaddr as usize, load.p_memsz as usize)))
}

/// Reads the ELF header that may be at `base`, and gives the segments.
fn headers_at(base: usize) -> Option<impl Iterator<Item = Elf64_Phdr>> {
    if !probe::allows(base, false) {
        return None;
    }
    // SAFETY: the kernel has just read the page, and any bytes are a header.
    let header = unsafe { pointer(base).cast::<Elf64_Ehdr>().read_volatile() };
    let (table, count) = (header.e_phoff as usize, usize::from(header.e_phnum));
    let fits =
        table.saturating_add(count * size_of::<Elf64_Phdr>()) <= page_size() && table % 8 == 0;
    if !header.e_ident.starts_with(b"\x7fELF\x02") || !fits {
        return None;
    }
    // SAFETY: the table lies in that same page, and is aligned.
    let read = move |index| unsafe {
        pointer(base + table).cast::<Elf64_Phdr>().add(index).read_volatile()
    };
    Some((0..count).map(read))
}

fn program_headers() -> &'static [Elf64_Phdr] {
    let (table, count) = (auxiliary(libc::AT_PHDR), auxiliary(libc::AT_PHNUM));
    // SAFETY: the loader has put that many headers there, and they stay.
    unsafe { std::slice::from_raw_parts(pointer(table).cast::<Elf64_Phdr>(), count) }
}

/// The program itself, which never moves.
pub fn program() -> Span {
    static ENDS: [Probed; 2] = [const { Probed::new() }; 2];
    let find = || {
        let headers = program_headers();
        // The table follows the ELF header, in the first segment.
        extent(align_down(headers.as_ptr().addr(), page_size()), headers.iter().copied())
            .unwrap_or(Span::new(0, 0))
    };
    Span::new(ENDS[0].get(|| find().start), ENDS[1].get(|| find().end))
}

/// The module that holds the start of `vma`.
///
/// A library shows as adjacent private mappings of one file, from its start, with code in one of
/// them; its zeroed data follows. The loader's list would need a lock that a signal may interrupt.
pub fn holding(maps: &Maps, mut vma: Vma) -> Result<Option<Span>> {
    let address = vma.span.start;
    if program().contains(address) {
        return Ok(Some(program()));
    }
    // A change of protection can have cut the zeroed data in pieces.
    for _ in 0..4 {
        if vma.inode == 0 {
            let Some(lower) = maps.at(vma.span.start - 1)? else { return Ok(None) };
            vma = lower;
        }
    }
    let sibling = |at| {
        Ok::<_, crate::model::Error>(
            maps.at(at)?.filter(|other| other.inode == vma.inode && !other.shared),
        )
    };
    let (mut lowest, mut module) = (Some(vma).filter(|vma| vma.inode != 0 && !vma.shared), None);
    // Small libraries map their first page more than once, so the lowest header counts.
    while let Some(part) = lowest {
        let found = (part.offset == 0).then(|| extent_at(part.span.start)).flatten();
        module = found.filter(|span| span.contains(address)).or(module);
        lowest = sibling(part.span.start - 1)?;
    }
    let Some(module) = module else { return Ok(None) };
    let mut at = module.start;
    while let Some(part) = sibling(at)?.filter(|_| at < module.end) {
        if part.prot.contains(ProtFlags::EXEC) {
            return Ok(Some(module));
        }
        at = part.span.end;
    }
    Ok(None)
}

weak!(dladdr = "dladdr" as unsafe extern "C" fn(*const c_void, *mut libc::Dl_info) -> c_int);
// To name `dlopen` itself would make each static link warn.
weak!(dlsym = "dlsym" as unsafe extern "C" fn(*mut c_void, *const c_char) -> *mut c_void);
type Dlopen = unsafe extern "C" fn(*const c_char, c_int) -> *mut c_void;

/// The bytes that glibc takes out of a new thread's stack, mostly for thread-locals.
pub fn taken_from_stacks(attributes: &libc::pthread_attr_t) -> usize {
    type Least = unsafe extern "C" fn(&libc::pthread_attr_t) -> usize;
    // SAFETY: glibc's function has that signature, and only reads the attributes.
    let asked = dlsym().and_then(|dlsym| unsafe {
        let found = dlsym(libc::RTLD_DEFAULT, c"__pthread_get_minstack".as_ptr());
        transmute::<*mut c_void, Option<Least>>(found).map(|least| least(attributes))
    });
    // A static program cannot ask, but has only its own.
    let own = || program_headers().iter().find(|header| header.p_type == libc::PT_TLS);
    asked.unwrap_or_else(|| own().map_or(0, |locals| locals.p_memsz as usize))
}

/// Keeps `dlclose` from unmapping this code, which a signal handler or a thread is about to need.
pub fn pin() {
    static PINNED: std::sync::atomic::AtomicBool = std::sync::atomic::AtomicBool::new(false);
    let here = pin as *const c_void;
    if program().contains(here.addr()) || PINNED.swap(true, std::sync::atomic::Ordering::Relaxed) {
        return;
    }
    let (Some(dladdr), Some(dlsym)) = (dladdr(), dlsym()) else { return };
    // SAFETY: `dladdr` fills the local, and `dlopen`, which has that signature, gets the name of a
    // loaded module.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        if dladdr(here, &mut info) != 0
            && let Some(dlopen) = transmute::<*mut c_void, Option<Dlopen>>(dlsym(
                libc::RTLD_DEFAULT,
                c"dlopen".as_ptr(),
            ))
        {
            dlopen(info.dli_fname, libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE);
        }
    }
}
