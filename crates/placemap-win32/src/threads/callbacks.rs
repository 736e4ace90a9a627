//! The callbacks that a module lists in its `.CRT$XL` sections. They are told when a thread that
//! holds a TLS value ends, so that they can clean that up.

use crate::abi::headroom;
use libc::{Elf64_Ehdr, Elf64_Shdr, c_int, c_void, dl_phdr_info};
use std::collections::BTreeMap;
use std::ffi::{CStr, CString, OsStr};
use std::os::unix::{ffi::OsStrExt, fs::FileExt};
use std::{fs::File, sync::Mutex};

const DLL_THREAD_DETACH: u32 = 3;

/// Where a module is loaded, and from which file.
type Module = (usize, CString);

fn read<T>(file: &File, offset: u64) -> Option<T> {
    let mut bytes = vec![0; size_of::<T>()];
    // SAFETY: callers ask for ELF structures and byte arrays, which hold only numbers.
    file.read_exact_at(&mut bytes, offset)
        .ok()
        .map(|()| unsafe { bytes.as_ptr().cast::<T>().read_unaligned() })
}

/// The addresses of the entries. Only the file has the names of sections.
fn entries((base, path): &Module) -> Option<Vec<usize>> {
    let file = File::open(if path.is_empty() {
        "/proc/thread-self/exe".as_ref()
    } else {
        OsStr::from_bytes(path.as_bytes())
    })
    .ok()?;
    let header: Elf64_Ehdr = read(&file, 0)?;
    let section = |index: u16| {
        read::<Elf64_Shdr>(
            &file,
            header.e_shoff + u64::from(index) * size_of::<Elf64_Shdr>() as u64,
        )
    };
    let names = section(header.e_shstrndx)?.sh_offset;
    let is_listed = |section: &Elf64_Shdr| {
        section.sh_addr != 0 && read(&file, names + u64::from(section.sh_name)) == Some(*b".CRT$XL")
    };
    let offsets = (0..header.e_shnum)
        .filter_map(section)
        .filter(is_listed)
        .flat_map(|section| (section.sh_addr..section.sh_addr + section.sh_size).step_by(8));
    Some(offsets.map(|offset| base + offset as usize).collect())
}

pub fn thread_ends() {
    unsafe extern "C" fn note(module: *mut dl_phdr_info, _: usize, list: *mut c_void) -> c_int {
        // SAFETY: the loader gives a live description, and the list is the one below.
        unsafe {
            let name = if (*module).dlpi_name.is_null() {
                c""
            } else {
                CStr::from_ptr((*module).dlpi_name)
            };
            (*list.cast::<Vec<Module>>()).push(((*module).dlpi_addr as usize, name.into()));
        }
        0
    }
    static KNOWN: Mutex<BTreeMap<Module, Vec<usize>>> = Mutex::new(BTreeMap::new());
    // Without memory to find them, what the callbacks would free stays allocated.
    if headroom::check().is_err() {
        return;
    }
    let mut modules = Vec::<Module>::new();
    // SAFETY: the callback takes this list.
    unsafe { libc::dl_iterate_phdr(Some(note), (&raw mut modules).cast()) };
    for module in modules {
        // The lock is only tried, since its holder may be gone after a fork.
        let find = |module: &Module| entries(module).unwrap_or_default();
        let listed = KNOWN.try_lock().map_or_else(
            |_| find(&module),
            |mut known| known.entry(module.clone()).or_insert_with_key(find).clone(),
        );
        for entry in listed {
            // SAFETY: the entry lies in a loaded module, and is null or a `PIMAGE_TLS_CALLBACK`.
            if let Some(callback) = unsafe {
                *crate::abi::argument::pointer::<Option<extern "C" fn(usize, u32, usize)>>(entry)
            } {
                callback(module.0, DLL_THREAD_DETACH, 0);
            }
        }
    }
}
