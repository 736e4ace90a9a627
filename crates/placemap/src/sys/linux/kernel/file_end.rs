//! Where a mapped file ends, for a view that has no descriptor of it.
//!
//! A fault tells that only by the page. The byte takes a path that leads to the file: its name, or
//! else the link to one of the program's descriptors.

use super::file::{Identity, identity_of};
use super::maps::{self, Maps};
use super::proc;
use rustix::fs::{Dir, Stat};
use std::path::{Path, PathBuf};
use std::sync::RwLock;

#[derive(Debug)]
struct Way {
    path: PathBuf,
    file: Identity,
    /// Added to an address of the view, wrapping around, it gives the offset in the file.
    shift: u64,
}

#[derive(Debug, Default)]
enum Known {
    #[default]
    Nothing,
    Way(Box<Way>),
    /// It has neither a name nor a descriptor here.
    OutOfReach,
}

/// For one view. Nobody waits for the lock, which a forked child may find taken.
#[derive(Debug, Default)]
pub struct FileEnd(RwLock<Known>);

impl Way {
    /// Gives `None` if the path no longer leads to the file.
    fn is_beyond(&self, address: usize) -> Option<bool> {
        let stat = rustix::fs::stat(&self.path).ok().filter(|it| identity_of(it) == self.file)?;
        Some(self.shift.wrapping_add(address as u64) >= stat.st_size as u64)
    }
}

/// Gives `None` if it cannot look now.
fn search(address: usize) -> Option<Known> {
    let mapping = Maps::open().ok()?.at(address).ok()??;
    let link = maps::link_to_file(mapping.span);
    let name = std::fs::read_link(link.get().to_str().ok()?).ok()?;
    let way_by = |path: PathBuf, has_its_name: bool| {
        let is_it =
            |it: &Stat| it.st_ino == mapping.inode && (has_its_name || it.st_dev == mapping.device);
        let file = identity_of(&rustix::fs::stat(&path).ok().filter(is_it)?);
        let shift = mapping.offset.wrapping_sub(mapping.span.start as u64);
        Some(Known::Way(Box::new(Way { path, file, shift })))
    };
    if let Some(way) = way_by(name.clone(), true) {
        return Some(way);
    }
    let folder = c"/proc/thread-self/fd";
    for entry in Dir::new(proc::open(folder).ok()?).ok()? {
        let link = Path::new(folder.to_str().ok()?).join(entry.ok()?.file_name().to_str().ok()?);
        let has_its_name = link.read_link().is_ok_and(|target| target == name);
        if let Some(way) = way_by(link, has_its_name) {
            return Some(way);
        }
    }
    Some(Known::OutOfReach)
}

impl Known {
    fn is_beyond(&self, address: usize) -> Option<bool> {
        match self {
            Self::Nothing => None,
            Self::Way(way) => way.is_beyond(address),
            Self::OutOfReach => Some(false),
        }
    }
}

/// Whether the byte of the view at `address` is known to lie beyond the end of its file.
pub fn is_beyond_file(end: &FileEnd, address: usize) -> bool {
    end.0.try_read().ok().and_then(|known| known.is_beyond(address)).unwrap_or_else(|| {
        let found = search(address).unwrap_or_default();
        let answer = found.is_beyond(address);
        if let Ok(mut known) = end.0.try_write() {
            *known = found;
        }
        answer == Some(true)
    })
}
