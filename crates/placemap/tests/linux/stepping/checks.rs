//! Holding the library's answers, and the kernel's, to the model.

use super::arena::Arena;
use super::model::{CELLS, Cell, Op, Place, SUBJECT, Shape, World};
use crate::supervisor::Verdict;
use crate::support::page_size;
use placemap::{Info, Protection::*, State, raw};
use std::io::{BufRead, BufReader};
use std::ops::Range;

/// Each page that stands for a cell, after that cell's index.
fn pages(arena: &Arena) -> impl Iterator<Item = (usize, usize)> {
    (0..CELLS).flat_map(|cell| arena.pages(cell).map(move |page| (cell, page)))
}

/// What queries say about the whole arena.
pub struct View(Vec<(usize, placemap::Result<Info>)>);

impl View {
    pub fn of(arena: &Arena) -> Self {
        Self(pages(arena).map(|(cell, page)| (cell, raw::query(page))).collect())
    }

    fn is_right(arena: &Arena, world: &World, cell: usize, info: &placemap::Result<Info>) -> bool {
        let (Ok(info), run) = (info, world.run(cell)) else { return false };
        // Nothing bounds a free run that lies apart from the neighbours.
        let is_unbounded = run.state == State::Free && arena.chosen_address.is_some();
        let end = arena.address(run.end - 1) + arena.cell_len;
        (is_unbounded || info.address + info.len == end)
            && (info.state, info.protection, info.kind) == (run.state, run.protection, run.kind)
            && info.allocation_base == run.base.map_or(0, |base| arena.address(base))
            && info.allocation_protection == run.allocation_protection
    }

    /// The index of the first of `worlds` that it shows exactly.
    pub fn find(&self, arena: &Arena, worlds: &[&World]) -> Verdict<usize> {
        let mut differences = String::new();
        for (index, world) in worlds.iter().enumerate() {
            match self.0.iter().find(|(cell, info)| !Self::is_right(arena, world, *cell, info)) {
                Some((cell, info)) => differences += &format!("\n    cell {cell} is {info:x?}"),
                None => return Ok(index),
            }
        }
        Err(format!("the queries differ from each state that is allowed:{differences}"))
    }

    /// For queries that were made at different moments.
    pub fn mixes(&self, arena: &Arena, worlds: &[&World]) -> Verdict {
        for (cell, info) in &self.0 {
            if !worlds.iter().any(|world| Self::is_right(arena, world, *cell, info)) {
                return Err(format!("cell {cell} was never {info:x?}"));
            }
        }
        Ok(())
    }
}

/// The mappings that start below `end`. A crowded process has too many to read them all.
fn mappings_below(end: usize) -> Vec<(Range<usize>, [u8; 4])> {
    let parse = |line: String| {
        let (start, rest) = line.split_once('-').unwrap();
        let (end, rest) = rest.split_once(' ').unwrap();
        let [start, end] = [start, end].map(|hex| usize::from_str_radix(hex, 16).unwrap());
        (start..end, *rest.as_bytes().first_chunk().unwrap())
    };
    let maps = BufReader::with_capacity(512, std::fs::File::open("/proc/self/maps").unwrap());
    maps.lines().map(|line| parse(line.unwrap())).take_while(|(span, _)| span.start < end).collect()
}

/// The first byte of the page, if the kernel can read it. It trips no guard, and sees markers.
fn first_byte(page: usize) -> Option<u8> {
    // SAFETY: the kernel reads the signal set before it refuses the operation, so the call changes
    // nothing. The byte is read only if the kernel could read it.
    unsafe {
        libc::syscall(libc::SYS_rt_sigprocmask, -1_isize, page, 0_usize, 8_usize);
        (*libc::__errno_location() != libc::EFAULT).then(|| (page as *const u8).read_volatile())
    }
}

fn kernel_agrees(cell: Option<Cell>, mode: Option<[u8; 4]>, byte: Option<u8>) -> bool {
    let (Some(cell), Some([_, write, execute, sharing])) = (cell, mode) else {
        return cell.is_none() && mode.is_none();
    };
    if (sharing == b's') != (cell.is_view() && !cell.is_copying) {
        return false;
    }
    match cell.protection.filter(|now| now.base().is_readable() && !now.is_guard()) {
        None => byte.is_none(),
        Some(protection) => {
            let may_be_armed = cell.shape == Shape::Watched && write == b'-';
            byte == Some(cell.byte)
                && (may_be_armed || (write == b'w') == protection.base().is_writable())
                && (execute == b'x') == protection.base().is_executable()
        }
    }
}

/// The kernel allows what `world` says, and the pages hold its data.
pub fn check_kernel(arena: &Arena, world: &World) -> Verdict {
    let mappings = mappings_below(pages(arena).map(|(_, page)| page + 1).max().unwrap());
    for (index, page) in pages(arena) {
        let mode = mappings.iter().find(|(span, _)| span.contains(&page)).map(|(_, mode)| *mode);
        let (cell, byte) = (world.cells[index], first_byte(page));
        if !kernel_agrees(cell, mode, byte) {
            let mode = mode.map_or("unmapped".into(), |mode| mode.escape_ascii().to_string());
            let shown = cell.map(|cell| (cell.shape, cell.protection, cell.byte));
            return Err(format!(
                "cell {index} shows as {shown:?}, but in the kernel it is {mode} and reads {byte:?}"
            ));
        }
    }
    Ok(())
}

/// How well the write watch must know which pages are written.
#[derive(Clone, Copy, PartialEq)]
pub enum Watch {
    Exact,
    /// A forked child may see any page as written, until it resets the marks.
    MayOverstate,
}

fn check_watch(arena: &Arena, world: &World, watch: Watch) -> Verdict {
    for (index, page) in pages(arena) {
        let Some(cell) = world.cells[index] else { continue };
        if cell.shape != Shape::Watched || cell.protection.is_none() {
            continue;
        }
        let mut is_written = false;
        raw::written(page, page_size(), false, 1, |_| is_written = true).unwrap();
        if is_written != cell.is_written && (cell.is_written || watch == Watch::Exact) {
            return Err(format!("the watch has cell {index} as written: {is_written}"));
        }
    }
    Ok(())
}

/// While no call is in progress: everything is as in one of `worlds`, which it gives.
pub fn check_at_rest(arena: &Arena, worlds: &[&World], watch: Watch) -> Verdict<World> {
    // It comes first, since a query might put it right.
    let charge = placemap::os::memory_status().committed.wrapping_sub(arena.other_charge) as isize;
    let view = View::of(arena);
    let check = |world: &World| {
        let implied = (world.charge() * arena.cell_len) as isize;
        if charge != implied {
            return Err(format!("the commit charge is {charge}, but the pages imply {implied}"));
        }
        check_kernel(arena, world)?;
        check_watch(arena, world, watch).map(|()| world.clone())
    };
    // Two worlds can look alike to a query.
    let mut verdict = check(worlds[view.find(arena, worlds)?]);
    for world in worlds {
        if verdict.is_err() && view.find(arena, &[world]).is_ok() {
            verdict = check(world).or(verdict);
        }
    }
    verdict
}

/// Every kind of call works on the subject, and leaves what the model says.
pub fn check_every_call(arena: &Arena, mut world: World, watch: Watch) -> Verdict {
    let check = |world: &World, watch: Watch, when: &str| {
        check_at_rest(arena, &[world], watch).map_err(|fault| format!("after {when}, {fault}"))
    };
    let on_each_cell = |world: &mut World, op: Op, watch: Watch| {
        for index in SUBJECT {
            let call = op.on(index..index + 1);
            // Other processes share a view's bytes.
            let is_shared_store =
                op == Op::Store && world.cells[index].is_some_and(|c| c.is_view());
            if !is_shared_store && world.after(&call).is_some() {
                arena.advance(world, &call);
            }
        }
        check(world, watch, &format!("{op:?} on each cell")).map(drop)
    };
    for index in SUBJECT {
        if world.cells[index].is_some_and(|cell| cell.shape == Shape::Placeholder) {
            let cells = world.allocation(index).unwrap();
            arena.advance(&mut world, &Op::Make(Shape::Reserved, Place::OverPlaceholder).on(cells));
        }
    }
    // One cell at a time, so that no call removes a stray marker along with those that it knows.
    on_each_cell(&mut world, Op::Commit(ReadWrite), watch)?;
    if world.cells.iter().flatten().any(|cell| cell.shape == Shape::Watched) {
        on_each_cell(&mut world, Op::ResetWatch, Watch::Exact)?;
        on_each_cell(&mut world, Op::Store, Watch::Exact)?;
    }
    let Range { start, end } = SUBJECT;
    for op in [Op::Protect(ReadOnly), Op::Decommit] {
        let call = op.on(world.allocation(start).unwrap_or(SUBJECT));
        if world.after(&call).is_some() {
            arena.advance(&mut world, &call);
        }
    }
    check(&world, Watch::Exact, "a protect and a decommit")?;
    arena.clear(&mut world, SUBJECT);
    for call in [
        Op::Make(Shape::Placeholder, Place::Given).on(SUBJECT),
        Op::Split.on(start..start + 9),
        Op::Make(Shape::View, Place::OverPlaceholder).on(start..start + 9),
        Op::UnmapToPlaceholder.on(start..start + 9),
        Op::Coalesce.on(SUBJECT),
        Op::Make(Shape::Committed, Place::OverPlaceholder).on(SUBJECT),
        Op::Protect(ReadOnly).on(start + 1..end - 1),
    ] {
        arena.advance(&mut world, &call);
    }
    check(&world, Watch::Exact, "new allocations").map(drop)
}
