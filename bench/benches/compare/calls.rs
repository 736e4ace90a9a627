//! Single calls on 64 KiB, through Rust and through C, beside the fewest plain system calls.
//!
//! A call's cost in the kernel depends on the neighbours of its range. So where a job works on a
//! lasting range, the plain calls use the same one.

use crate::plain::{self, BLOCK, Mapping, PAGE, touch};
use crate::race::{Runner, race, repeat, report};
use crate::win32::*;
use libc::{PROT_NONE, PROT_READ};
use memmap2::{Mmap, MmapMut, MmapOptions};
use placemap::{Placeholder, Protection, Region, Section, View};
use std::{fs::File, os::fd::AsFd};

/// At most 1.10 times the plain calls' time.
const FLOOR: f64 = 1.0 / 1.1;
const TURNS: usize = 401;
const COUNT: usize = 200;

/// The runners are Rust, C, the plain calls for each, and then the crates named in `peers`.
fn compare<const N: usize>(job: &str, peers: &[&str], runners: [Runner; N]) {
    let times = race(TURNS, COUNT, runners);
    report(&format!("{job} (Rust)"), times[0], "system calls", times[2], FLOOR);
    report(&format!("{job} (C)"), times[1], "system calls", times[3], FLOOR);
    for (peer, time) in peers.iter().zip(&times[4..]) {
        report(&format!("{job} (Rust)"), times[0], peer, *time, 1.0);
    }
}

pub fn our_decommit(region: &mut Region) {
    region.commit(..BLOCK, Protection::ReadWrite).unwrap();
    touch(region.as_ptr());
    region.decommit(..BLOCK).unwrap();
}

pub fn plain_decommit(mapping: &Mapping) {
    mapping.protect(BLOCK, plain::READ_WRITE);
    touch(mapping.0);
    mapping.replace(BLOCK, None);
}

pub fn plain_protect(page: &Mapping) {
    page.protect(PAGE, PROT_READ);
    page.protect(PAGE, plain::READ_WRITE);
}

pub fn private() {
    let c = Win32::load();
    let allocate = |at, kind| c.allocate(0, at, BLOCK, kind, READ_WRITE, 0, 0);
    compare(
        "Reserve, release",
        &["region"],
        [
            repeat(|| _ = Region::reserve(BLOCK).unwrap()),
            repeat(|| _ = c.free(allocate(0, RESERVE), 0, RELEASE)),
            repeat(|| _ = Mapping::new(BLOCK, PROT_NONE, None)),
            repeat(|| _ = Mapping::new(BLOCK, PROT_NONE, None)),
            repeat(|| _ = region::alloc(BLOCK, region::Protection::NONE).unwrap()),
        ],
    );
    compare(
        "Allocate, touch, release",
        &["memmap2", "region"],
        [
            repeat(|| touch(Region::new(BLOCK).unwrap().as_ptr())),
            repeat(|| {
                let base = allocate(0, RESERVE | COMMIT);
                touch(base as *mut u8);
                c.free(base, 0, RELEASE);
            }),
            repeat(|| touch(Mapping::new(BLOCK, plain::READ_WRITE, None).0)),
            repeat(|| touch(Mapping::new(BLOCK, plain::READ_WRITE, None).0)),
            repeat(|| touch(MmapMut::map_anon(BLOCK).unwrap().as_mut_ptr())),
            repeat(|| {
                touch(region::alloc(BLOCK, region::Protection::READ_WRITE).unwrap().as_mut_ptr())
            }),
        ],
    );

    let (mut ours, base) = (Region::reserve(BLOCK).unwrap(), allocate(0, RESERVE));
    let starts = [ours.as_ptr(), base as *mut u8];
    let ranges = starts.map(|start| Mapping::borrow(start, BLOCK));
    compare(
        "Commit, touch, decommit",
        &[],
        [
            repeat(|| our_decommit(&mut ours)),
            repeat(|| {
                touch(allocate(base, COMMIT) as *mut u8);
                c.free(base, BLOCK, DECOMMIT);
            }),
            repeat(|| plain_decommit(&ranges[0])),
            repeat(|| plain_decommit(&ranges[1])),
        ],
    );

    // Each changes an inner page, which splits its mapping in three.
    ours.commit(.., Protection::ReadWrite).unwrap();
    allocate(base, COMMIT);
    let pages = starts.map(|start| Mapping::borrow(start.wrapping_add(PAGE), PAGE));
    compare(
        "Protect a page, and back",
        &["region"],
        [
            repeat(|| {
                for protection in [Protection::ReadOnly, Protection::ReadWrite] {
                    ours.protect(PAGE..2 * PAGE, protection).unwrap();
                }
            }),
            repeat(|| {
                for protection in [READ_ONLY, READ_WRITE] {
                    c.protect(base + PAGE, PAGE, protection, &mut 0);
                }
            }),
            repeat(|| plain_protect(&pages[0])),
            repeat(|| plain_protect(&pages[1])),
            repeat(|| {
                for protection in [region::Protection::READ, region::Protection::READ_WRITE] {
                    // SAFETY: the page is ours, and nothing borrows it.
                    unsafe { region::protect(pages[0].0, PAGE, protection) }.unwrap();
                }
            }),
        ],
    );
}

pub fn views() {
    let (c, section) = (Win32::load(), Section::new(BLOCK as u64).unwrap());
    let file = File::from(section.as_fd().try_clone_to_owned().unwrap());
    let handle = c.section(-1, 0, READ_WRITE, BLOCK, 0);
    let map = |at, kind| c.map(handle, -1, at, 0, BLOCK, kind, READ_WRITE, 0, 0);
    compare(
        "Map, unmap",
        &["memmap2"],
        [
            repeat(|| _ = section.view().map().unwrap()),
            repeat(|| _ = c.unmap(map(0, 0), 0)),
            repeat(|| _ = Mapping::new(BLOCK, plain::READ_WRITE, Some(&file))),
            repeat(|| _ = Mapping::new(BLOCK, plain::READ_WRITE, Some(&file))),
            // SAFETY: the mapping is never read.
            repeat(|| _ = unsafe { MmapOptions::new().len(BLOCK).map_mut(&file) }.unwrap()),
        ],
    );

    let mut ours = Placeholder::reserve(BLOCK).ok();
    let base = c.allocate(0, 0, BLOCK, RESERVE | PLACEHOLDER, NO_ACCESS, 0, 0);
    let starts = [ours.as_ref().unwrap().as_ptr(), base as *mut u8];
    let plain = |start| {
        let (range, file) = (Mapping::borrow(start, BLOCK), &file);
        repeat(move || {
            range.replace(BLOCK, Some(file));
            range.replace(BLOCK, None);
        })
    };
    compare(
        "Replace, restore",
        &[],
        [
            repeat(|| {
                let view = section.view().replace(ours.take().unwrap()).unwrap();
                ours = view.into_placeholder().ok();
            }),
            repeat(|| _ = c.unmap(map(base, REPLACE), PRESERVE)),
            plain(starts[0]),
            plain(starts[1]),
        ],
    );

    let file = tempfile::tempfile().unwrap();
    file.set_len(BLOCK as u64).unwrap();
    let [ours, theirs] = race(
        TURNS,
        COUNT,
        [
            repeat(|| _ = View::from_file(&file).unwrap()),
            // SAFETY: the mapping is never read.
            repeat(|| _ = unsafe { Mmap::map(&file) }.unwrap()),
        ],
    );
    report("Map a whole file, unmap (Rust)", ours, "memmap2", theirs, 1.0);
}
