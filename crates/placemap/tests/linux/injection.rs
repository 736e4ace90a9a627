//! Each system call of each operation fails in turn.

use crate::{intercept, kernel, support::*};
use placemap::raw::{self, AllocationKind::*, AllocationRequest, Placement, ViewRequest};
use placemap::{
    Access, Frame, Info, LargePages, Protection, Protection::*, Result, Ring, Section, SectionKind,
};
use std::fs::File;
use std::sync::atomic::Ordering::SeqCst;

const ARENA: usize = 0x40 << 32;
/// Private pages in four states; a placeholder; private memory and a view that replaced one; a view
/// of a reserved section; a copy-on-write view with a written page; watched memory; and a window.
const PRIVATE: usize = ARENA;
const HELD: usize = ARENA + BLOCK;
const REPLACED: usize = ARENA + 2 * BLOCK;
const VIEW: usize = ARENA + 3 * BLOCK;
const RESERVED_VIEW: usize = ARENA + 4 * BLOCK;
const COPY: usize = ARENA + 5 * BLOCK;
const WATCHED: usize = ARENA + 6 * BLOCK;
const WINDOW: usize = ARENA + 7 * BLOCK;
const FREE: usize = ARENA + 8 * BLOCK;
const END: usize = ARENA + 9 * BLOCK;

struct Scene {
    section: Section,
    file: File,
    image: File,
    name: String,
    frames: [usize; 3],
}

fn at(address: usize) -> Placement {
    let mut placement = Placement::default();
    placement.address = address;
    placement
}

fn allocate(
    kind: raw::AllocationKind,
    protection: Protection,
    change: impl FnOnce(&mut AllocationRequest),
) -> Result<()> {
    let mut request = AllocationRequest::new(kind, BLOCK, protection);
    change(&mut request);
    // SAFETY: the test owns every placeholder.
    unsafe { raw::allocate(&request) }.map(drop)
}

fn map(section: &Section, protection: Protection, placement: Placement) -> Result<()> {
    let mut request = ViewRequest::new(protection);
    request.placement = placement;
    // SAFETY: the test owns every placeholder.
    unsafe { raw::map(section, &request) }.map(drop)
}

fn build_scene() -> Result<Scene> {
    let name = unique_name();
    let (section, mut frames) = (Section::options().name(&name).create(BLOCK as u64)?, [0; 3]);
    allocate(Committed, ReadWrite, |request| request.placement = at(PRIVATE))?;
    for address in [HELD, REPLACED, VIEW] {
        allocate(Placeholder, NoAccess, |request| request.placement = at(address))?;
    }
    allocate(Committed, ReadWrite, |request| request.placement = Placement::replacing(REPLACED))?;
    map(&section, ReadWrite, Placement::replacing(VIEW))?;
    map(
        &Section::options().kind(SectionKind::Reserved).create(BLOCK as u64)?,
        ReadWrite,
        at(RESERVED_VIEW),
    )?;
    map(&section, ReadWrite, at(COPY))?;
    allocate(Reserved, ReadWrite, |request| {
        (request.placement, request.write_watch) = (at(WATCHED), true)
    })?;
    allocate(Window, ReadWrite, |request| request.placement = at(WINDOW))?;
    raw::allocate_frames(&mut frames, None)?;
    // SAFETY: the arena is the test's, and is touched only by fault-safe copies.
    unsafe {
        raw::map_frames([(WINDOW, frames[0])])?;
        raw::commit(WATCHED, 4 * page_size(), ReadWrite.into())?;
        (ARENA..END)
            .step_by(page_size())
            .filter(|at| !(COPY..COPY + BLOCK).contains(at))
            .for_each(|at| _ = poke(at, (at / page_size()) as u8 | 1));
        raw::protect(COPY, BLOCK, WriteCopy.into())?;
        assert!(poke(COPY + page_size(), 200));
        raw::protect(PRIVATE + page_size(), page_size(), ReadOnly.into())?;
        raw::protect(PRIVATE + 2 * page_size(), page_size(), NoAccess.into())?;
        raw::decommit(PRIVATE + 8 * page_size(), page_size())?;
    }
    // After many such queries the library keeps a descriptor, which no snapshot must see appear.
    (0..40).try_for_each(|_| raw::query(COPY).map(drop))?;
    Ok(Scene { section, file: file_with(b"abc"), image: file_with(&pe::build(true)), name, frames })
}

/// All that a program could notice.
#[derive(Debug, PartialEq)]
struct Snapshot {
    pages: Vec<(Info, Option<u8>, String)>,
    written: Vec<std::ops::Range<usize>>,
    address_space: usize,
    descriptors: usize,
    file_len: u64,
}

fn snapshot(scene: &Scene) -> Snapshot {
    let pages = (ARENA..END).step_by(page_size()).zip(kernel::modes(ARENA..END));
    let mut written = Vec::new();
    raw::written(WATCHED, BLOCK, false, usize::MAX, |range| written.push(range)).unwrap();
    let own = kernel::mappings().into_iter().filter(|(_, mode)| mode != "rw-p" && mode != "---p");
    Snapshot {
        pages: pages
            .map(|(at, mode)| (raw::query(at).unwrap(), peek(at), mode))
            .take_while(|page| page.0.address < FREE || !page.2.is_empty())
            .collect(),
        written,
        address_space: own.map(|(span, _)| span.len()).sum(),
        descriptors: kernel::descriptors(),
        file_len: scene.file.metadata().unwrap().len(),
    }
}

/// The library and the kernel agree on what each page allows.
fn assert_consistent(snapshot: &Snapshot) {
    for (info, byte, mode) in snapshot.pages.iter().filter(|page| page.0.allocation_base != WINDOW)
    {
        let now = info.protection.filter(|now| !now.is_guard()).map_or(NoAccess, |now| now.base());
        assert_eq!(byte.is_some(), now.is_readable(), "{info:?}");
        // Without `userfaultfd`, a clean watched page is read-only.
        let is_watched = || raw::written(info.address, page_size(), false, 1, drop).is_ok();
        assert!(mode.contains('w') == now.is_writable() || is_watched(), "{mode} {info:?}");
    }
}

type Operation = (&'static str, fn(&Scene) -> Result<()>);

fn operations() -> Vec<Operation> {
    fn keep<T>(result: Result<T>) -> Result<()> {
        result.map(std::mem::forget)
    }
    // SAFETY: the arena is the test's, and is touched only by fault-safe copies.
    unsafe {
        vec![
            ("reserve", |_| allocate(Reserved, ReadWrite, |_| {})),
            ("reserve aligned", |_| {
                allocate(Committed, ReadWrite, |request| request.placement.align = 1 << 40)
            }),
            ("reserve at", |_| {
                allocate(Committed, ReadWrite, |request| request.placement = at(FREE))
            }),
            ("reserve top down", |_| {
                allocate(Committed, ReadWrite, |request| request.placement.top_down = true)
            }),
            ("reserve watched", |_| {
                allocate(Committed, ReadWrite, |request| {
                    (request.placement, request.write_watch) = (at(FREE), true)
                })
            }),
            ("large pages", |_| match placemap::large_page_size() {
                Some(size) => allocate(Committed, ReadOnly, |request| {
                    (request.len, request.large_pages) = (size, LargePages::Require)
                }),
                None => Ok(()),
            }),
            ("commit", |_| raw::commit(PRIVATE, BLOCK, ExecuteRead.into())),
            ("commit watched", |_| raw::commit(WATCHED, BLOCK, ReadWrite.into())),
            ("commit in a section", |_| {
                raw::commit(RESERVED_VIEW + page_size(), page_size(), ReadOnly.into())
            }),
            ("decommit", |_| raw::decommit(PRIVATE, 4 * page_size())),
            ("release", |_| raw::release(PRIVATE)),
            ("release a part", |_| {
                placemap::os::release_part(PRIVATE + page_size(), page_size()).map(drop)
            }),
            ("protect", |_| raw::protect(PRIVATE, 4 * page_size(), ReadOnly.into()).map(drop)),
            ("protect to copy", |_| {
                raw::protect(VIEW, 4 * page_size(), WriteCopy.into()).map(drop)
            }),
            ("protect from copy", |_| {
                raw::protect(COPY, 4 * page_size(), ReadWrite.into()).map(drop)
            }),
            ("lock", |_| raw::lock(PRIVATE, 2 * page_size())),
            ("reset and undo", |_| {
                raw::reset(PRIVATE, 4 * page_size())
                    .and_then(|()| raw::undo_reset(PRIVATE, 4 * page_size()))
                    .map(drop)
            }),
            ("offer", |_| raw::offer(REPLACED, BLOCK)),
            ("discard", |_| raw::discard(REPLACED, BLOCK)),
            ("take written", |_| raw::written(WATCHED, BLOCK, true, usize::MAX, drop)),
            ("replace", |_| {
                allocate(Committed, ReadWrite, |request| {
                    request.placement = Placement::replacing(HELD)
                })
            }),
            ("replace by a view", |scene| {
                map(&scene.section, ReadWrite, Placement::replacing(HELD))
            }),
            ("restore", |_| raw::split(REPLACED + page_size(), page_size())),
            ("restore a view", |_| raw::unmap_to_placeholder(VIEW)),
            ("vacate", |_| raw::vacate(HELD, 3 * BLOCK)),
            ("map", |scene| map(&scene.section, WriteCopy, at(FREE))),
            ("unmap", |_| raw::unmap(COPY)),
            ("flush", |_| raw::flush(VIEW, 0)),
            ("query foreign memory", |scene| {
                raw::query(std::ptr::from_ref(scene).addr()).map(drop)
            }),
            ("section", |_| keep(Section::options().node(0).create(1))),
            ("section that grows a file", |scene| {
                keep(Section::options().file(&scene.file).create(1 << 20))
            }),
            ("named section", |scene| keep(Section::options().name(&scene.name[1..]).create(1))),
            ("open", |scene| keep(Section::open(&scene.name, Access::READ))),
            ("image", |scene| {
                let section =
                    Section::options().file(&scene.image).kind(SectionKind::Image).create(0)?;
                map(&section, ReadOnly, at(FREE))
            }),
            ("ring", |_| keep(Ring::pair(1))),
            ("frames", |_| keep(Frame::allocate(2, Some(0)))),
            ("map frames", |scene| {
                raw::map_frames([
                    (WINDOW, scene.frames[2]),
                    (WINDOW + page_size(), scene.frames[1]),
                ])
            }),
            ("free a frame", |scene| raw::free_frame(scene.frames[0])),
        ]
    }
}

/// Exits with 0 once `victim` is past the operation's last call, and else with 2, or 3 on an error.
fn try_one(operation: fn(&Scene) -> Result<()>, victim: usize) {
    let scene = build_scene().unwrap();
    assert!(intercept::start());
    let before = snapshot(&scene);
    let (result, calls) = intercept::failing(victim, || operation(&scene));
    if result.is_err() && victim < calls {
        if intercept::LATER.load(SeqCst) != intercept::ALL {
            let after = snapshot(&scene);
            after
                .pages
                .iter()
                .zip(&before.pages)
                .for_each(|(after, before)| assert_eq!(after, before));
            assert!(after == before, "{after:x?}\n{before:x?}");
        }
        let again = operation(&scene);
        assert!(again.is_ok() || code(again) == 1450, "{again:?}");
    }
    assert!(result.is_ok() || victim < calls || code(result) == 1450, "{result:?}");
    // The next call finishes an undo that the kernel has refused.
    placemap::Region::new(1).unwrap().protect(.., ReadOnly).unwrap();
    assert_consistent(&snapshot(&scene));
    std::process::exit(if victim >= calls { 0 } else { 2 + i32::from(result.is_err()) });
}

#[test]
fn a_shortage_that_lasts_until_there_is_room_changes_nothing() {
    intercept::LATER.store(role().map_or(0, |_| intercept::UNTIL_ROOM), SeqCst);
    a_failed_system_call_changes_nothing();
}

/// No undo can succeed then, so the call is only held to working afterwards.
#[test]
fn after_every_later_call_has_failed_too_the_same_call_works() {
    intercept::LATER.store(role().map_or(0, |_| intercept::ALL), SeqCst);
    a_failed_system_call_changes_nothing();
}

#[test]
fn a_failed_system_call_changes_nothing() {
    isolated(|| {
        if !intercept::start() {
            return;
        }
        let (mut errors, mut broken) = (0, Vec::new());
        for (name, operation) in operations() {
            for victim in 0.. {
                match kernel::Forked::run(|| try_one(operation, victim)).wait().code() {
                    Some(0) => break,
                    Some(status @ (2 | 3)) => errors += status - 2,
                    _ => {
                        broken.push((name, victim));
                        break;
                    }
                }
            }
        }
        assert!(broken.is_empty() && errors > 100, "{broken:?}, with {errors} clean errors");
    });
}
