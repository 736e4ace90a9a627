//! Random calls against a model that shares nothing with the library: one record for each page.
//!
//! `PLACEMAP_MODEL_CALLS` sets the number of calls, and `PLACEMAP_MODEL_SEED` the seed.

use crate::{kernel, support::*};
use placemap::raw::{self, AllocationKind, AllocationRequest, ViewRequest};
use placemap::{Kind, Protection, Protection::*, Region, Section, State};
use std::ops::Range;

const ARENA: usize = 0x40 << 32;
const PAGES: usize = 96;
const SECTION_PAGES: usize = 48;

/// The pages in 64 KiB.
fn block() -> usize {
    BLOCK / page_size()
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Private { watched: bool },
    Placeholder,
    View { offset: usize },
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Owner {
    start: usize,
    end: usize,
    shape: Shape,
    first: Protection,
    replaced: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Page {
    owner: Option<Owner>,
    protection: Option<Protection>,
    /// The first byte, of a private page or of a private copy.
    byte: Option<u8>,
    written: bool,
    /// Written and then protected, which outlasts a decommit.
    pinned: bool,
}

struct Model {
    pages: [Page; PAGES + 1],
    shared: [u8; SECTION_PAGES],
}

type Outcome = Result<(), u32>;

fn require(condition: bool, code: u32) -> Outcome {
    if condition { Ok(()) } else { Err(code) }
}

fn view_allows(first: Protection, next: Protection) -> bool {
    first == ReadWrite || next != ReadWrite
}

impl Model {
    fn own(
        &mut self,
        span: Range<usize>,
        shape: Shape,
        first: Protection,
        replaced: bool,
        protection: Option<Protection>,
    ) {
        let owner = Some(Owner { start: span.start, end: span.end, shape, first, replaced });
        self.pages[span].fill(Page { owner, protection, ..Page::default() });
    }

    fn hold(&mut self, span: Range<usize>) {
        self.own(span, Shape::Placeholder, NoAccess, false, None);
    }

    fn check_place(&self, span: &Range<usize>, replace: bool, misaligned: u32) -> Outcome {
        if replace {
            let fits = |owner: Owner| {
                owner.shape == Shape::Placeholder && (owner.start..owner.end) == *span
            };
            return require(self.pages[span.start].owner.is_some_and(fits), 487);
        }
        require(span.start.is_multiple_of(block()), misaligned)?;
        require(self.pages[span.clone()].iter().all(|page| page.owner.is_none()), 487)
    }

    /// The owner of the first page, for the calls that `VirtualFree` stands for.
    fn freeable(&self, span: &Range<usize>) -> Result<Owner, u32> {
        let owner = self.pages[span.start].owner.ok_or(487_u32)?;
        require(!matches!(owner.shape, Shape::View { .. }), 87).map(|()| owner)
    }

    fn set_protection(&mut self, span: Range<usize>, next: Protection, commit: bool) -> Outcome {
        let owner = self.pages[span.start].owner.filter(|owner| span.end <= owner.end);
        let owner = owner.ok_or(if commit && next == WriteCopy { 87_u32 } else { 487 })?;
        require(
            commit || self.pages[span.clone()].iter().all(|page| page.protection.is_some()),
            487,
        )?;
        match owner.shape {
            Shape::Placeholder => return Err(487),
            Shape::Private { .. } => require(next != WriteCopy, 87)?,
            Shape::View { .. } => require(view_allows(owner.first, next), 87)?,
        }
        for page in &mut self.pages[span] {
            page.protection = Some(next);
            page.pinned |= page.written && !commit;
        }
        Ok(())
    }

    fn decommit(&mut self, span: Range<usize>) -> Outcome {
        require(span.end <= self.freeable(&span)?.end, 87)?;
        for page in &mut self.pages[span] {
            *page = Page {
                owner: page.owner,
                written: page.pinned,
                pinned: page.pinned,
                ..Page::default()
            };
        }
        Ok(())
    }

    fn split(&mut self, span: Range<usize>) -> Outcome {
        let owner = self.freeable(&span)?;
        require(span.end <= owner.end, 87)?;
        require(
            if owner.shape == Shape::Placeholder {
                span != (owner.start..owner.end)
            } else {
                owner.replaced
            },
            487,
        )?;
        self.leave_ends(owner, &span);
        self.hold(span);
        Ok(())
    }

    /// What `owner` has on each side of `span` becomes an allocation of its own.
    fn leave_ends(&mut self, owner: Owner, span: &Range<usize>) {
        for (start, end) in [(owner.start, span.start), (span.end, owner.end)] {
            self.pages[start..end]
                .iter_mut()
                .for_each(|page| page.owner = Some(Owner { start, end, ..owner }));
        }
    }

    fn release_part(&mut self, span: Range<usize>) -> Outcome {
        let owner = self.freeable(&span)?;
        require(span.end <= owner.end, 87)?;
        self.leave_ends(owner, &span);
        self.pages[span].fill(Page::default());
        Ok(())
    }

    fn coalesce(&mut self, span: Range<usize>) -> Outcome {
        require(self.freeable(&span)?.end < span.end, 487)?;
        let inside = |owner: Owner| {
            owner.shape == Shape::Placeholder && owner.start >= span.start && owner.end <= span.end
        };
        require(self.pages[span.clone()].iter().all(|page| page.owner.is_some_and(inside)), 487)?;
        self.hold(span);
        Ok(())
    }

    fn release(&mut self, span: Range<usize>) -> Outcome {
        let owner = self.freeable(&span)?;
        require(owner.start == span.start, 487)?;
        self.pages[owner.start..owner.end].fill(Page::default());
        Ok(())
    }

    fn unmap(&mut self, index: usize, restore: bool) -> Outcome {
        let owner = self.pages[index]
            .owner
            .filter(|owner| matches!(owner.shape, Shape::View { .. }))
            .ok_or(487_u32)?;
        require(owner.replaced || !restore, 487)?;
        self.pages[owner.start..owner.end].fill(Page::default());
        if restore {
            self.hold(owner.start..owner.end);
        }
        Ok(())
    }

    fn shared_index(&self, index: usize) -> Option<usize> {
        match self.pages[index].owner? {
            Owner { shape: Shape::View { offset }, start, .. } => Some(offset + index - start),
            _ => None,
        }
    }

    fn read(&self, index: usize) -> Option<u8> {
        let page = self.pages[index];
        page.protection.filter(|&now| now != NoAccess)?;
        page.byte.or(self.shared_index(index).map(|at| self.shared[at])).or(Some(0))
    }

    fn write(&mut self, index: usize, value: u8) -> Outcome {
        let (shared, page) = (self.shared_index(index), &mut self.pages[index]);
        require(matches!(page.protection, Some(ReadWrite | WriteCopy)), 998)?;
        match shared.filter(|_| page.byte.is_none() && page.protection == Some(ReadWrite)) {
            Some(at) => self.shared[at] = value,
            None => (page.byte, page.written) = (Some(value), true),
        }
        Ok(())
    }

    /// What a query shows of one page.
    fn shown(&self, index: usize) -> (Option<Owner>, Option<Protection>) {
        let page = self.pages[index];
        (
            page.owner,
            page.protection
                .map(|now| if now == WriteCopy && page.byte.is_some() { ReadWrite } else { now }),
        )
    }

    fn check_page(&self, index: usize) {
        let (address, (owner, protection)) = (ARENA + index * page_size(), self.shown(index));
        assert_eq!(peek(address), self.read(index), "the byte of page {index}");
        let info = raw::query(address).unwrap();
        let run =
            (index..PAGES).take_while(|&next| self.shown(next) == (owner, protection)).count();
        assert_eq!((info.len / page_size()).min(PAGES - index), run, "the run from page {index}");
        assert_eq!(
            (info.state == State::Free, info.protection),
            (owner.is_none(), protection.map(Into::into))
        );
        if let Some(owner) = owner {
            let kind =
                if self.shared_index(index).is_some() { Kind::Mapped } else { Kind::Private };
            let wanted = (ARENA + owner.start * page_size(), Some(owner.first.into()), Some(kind));
            assert_eq!((info.allocation_base, info.allocation_protection, info.kind), wanted);
        }
    }

    fn check_mappings(&self) {
        let modes = kernel::modes(ARENA..ARENA + PAGES * page_size());
        for (index, (page, mode)) in self.pages.iter().zip(modes).enumerate() {
            let wanted = match (page.owner, page.protection) {
                (None, _) => "",
                // A fast decommit leaves a guard marker.
                (Some(Owner { shape: Shape::Private { watched: false }, .. }), None)
                    if mode == "rw-p" && peek(ARENA + index * page_size()).is_none() =>
                {
                    "rw-"
                }
                (_, None | Some(NoAccess)) => "---",
                (_, Some(ReadOnly)) => "r--",
                // Without `userfaultfd`, a clean watched page is read-only.
                (Some(Owner { shape: Shape::Private { watched: true }, .. }), _)
                    if mode == "r--p" =>
                {
                    "r--"
                }
                _ => "rw-",
            };
            assert_eq!(mode.get(..3).unwrap_or(""), wanted, "{page:?}");
        }
    }
}

/// Often a whole allocation, or that and its neighbour, since many calls need exactly those.
fn aim(model: &Model, random: &mut fastrand::Rng) -> Range<usize> {
    let useful = |&index: &usize| {
        model.pages[index].owner.is_some() || model.pages[index / block() * block()].owner.is_none()
    };
    let start = (0..8).map(|_| random.usize(..PAGES)).find(useful).unwrap_or(0);
    match (model.pages[start].owner, random.u8(..8)) {
        (Some(owner), 0..3) => owner.start..owner.end,
        (Some(owner), 3) => {
            owner.start..model.pages[owner.end].owner.map_or(owner.end, |next| next.end)
        }
        (Some(owner), 4..7) => start..random.usize(start + 1..=owner.end),
        (None, 0..7) => {
            start / block() * block()
                ..PAGES.min(start / block() * block() + random.usize(1..5 * block() / 2))
        }
        _ => start..PAGES.min(start + random.usize(1..20)),
    }
}

/// Makes one call on both sides, and gives their codes.
unsafe fn step(
    model: &mut Model,
    section: &Section,
    span: Range<usize>,
    random: &mut fastrand::Rng,
) -> (u32, Outcome) {
    let (address, len, flip) =
        (ARENA + span.start * page_size(), span.len() * page_size(), random.bool());
    let protection =
        [NoAccess, ReadOnly, ReadWrite, ReadWrite, ReadWrite, WriteCopy][random.usize(..6)];
    let replace = model.pages[span.start].owner.is_some() && random.u8(..4) != 0;
    // SAFETY: the arena is the test's, and is touched only by fault-safe copies.
    unsafe {
        match random.u8(..16) {
            0 | 1 => {
                let (kind, watched) = (
                    if flip { AllocationKind::Committed } else { AllocationKind::Reserved },
                    random.u8(..3) == 0,
                );
                let mut request = AllocationRequest::new(kind, len, protection);
                request.fast_decommit = random.bool();
                (request.placement.address, request.placement.replace, request.write_watch) =
                    (address, replace, watched);
                let allowed =
                    require(protection != WriteCopy, 87).and(model.check_place(&span, replace, 87));
                (
                    code(raw::allocate(&request)),
                    allowed.map(|()| {
                        model.own(
                            span,
                            Shape::Private { watched },
                            protection,
                            replace,
                            flip.then_some(protection),
                        )
                    }),
                )
            }
            2 => {
                let mut request =
                    AllocationRequest::new(AllocationKind::Placeholder, len, NoAccess);
                request.placement.address = address;
                (
                    code(raw::allocate(&request)),
                    model.check_place(&span, false, 87).map(|()| model.hold(span)),
                )
            }
            3 => {
                let first = if protection == NoAccess { ReadWrite } else { protection };
                let offset = if replace { random.usize(..24) } else { random.usize(..2) * block() };
                let mut request = ViewRequest::new(first);
                (request.placement.address, request.placement.replace) = (address, replace);
                (request.offset, request.len) = ((offset * page_size()) as u64, len);
                let allowed = require(replace || span.start.is_multiple_of(block()), 1132)
                    .and(require(offset + span.len() <= SECTION_PAGES, 5))
                    .and(model.check_place(&span, replace, 1132));
                (
                    code(raw::map(section, &request)),
                    allowed.map(|()| {
                        model.own(span, Shape::View { offset }, first, replace, Some(first))
                    }),
                )
            }
            4 | 5 => (
                code(raw::commit(address, len, protection.into())),
                model.set_protection(span, protection, true),
            ),
            6 | 7 => (
                code(raw::protect(address, len, protection.into())),
                model.set_protection(span, protection, false),
            ),
            8 => (code(raw::decommit(address, len)), model.decommit(span)),
            9 => (code(raw::split(address, len)), model.split(span)),
            10 if flip && random.bool() => {
                (code(placemap::os::release_part(address, len)), model.release_part(span))
            }
            10 => (code(raw::coalesce(address, len)), model.coalesce(span)),
            11 if flip => (code(raw::release(address)), model.release(span)),
            11 if random.bool() => (code(raw::unmap(address)), model.unmap(span.start, false)),
            11 => (code(raw::unmap_to_placeholder(address)), model.unmap(span.start, true)),
            12 => {
                let mut found = Vec::new();
                let result = raw::written(address, len, flip, usize::MAX, |range| {
                    found.extend(range.step_by(page_size()).map(|at| (at - ARENA) / page_size()))
                });
                let watched = |owner: Owner| {
                    owner.shape == Shape::Private { watched: true } && span.end <= owner.end
                };
                let allowed = require(model.pages[span.start].owner.is_some_and(watched), 87);
                if allowed.is_ok() {
                    assert_eq!(
                        found,
                        span.clone()
                            .filter(|&index| model.pages[index].written)
                            .collect::<Vec<_>>()
                    );
                    model.pages[span]
                        .iter_mut()
                        .filter(|_| flip)
                        .for_each(|page| (page.written, page.pinned) = (false, false));
                }
                (code(result), allowed)
            }
            _ => {
                let (index, value) = (random.usize(span), random.u8(..));
                (code(raw::write(ARENA + index * page_size(), &[value])), model.write(index, value))
            }
        }
    }
}

fn run(calls: usize, compare_mappings: bool) {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(setting("PLACEMAP_MODEL_SEED", 1) as u64);
    let section = Section::new((SECTION_PAGES * page_size()) as u64).unwrap();
    let mut model = Model { pages: [Page::default(); PAGES + 1], shared: [0; SECTION_PAGES] };
    let (calls, mut succeeded) =
        (setting("PLACEMAP_MODEL_CALLS", rounds(calls as u64) as usize), 0);
    for call in 0..calls {
        let span = aim(&model, &mut random);
        // SAFETY: see there.
        let (got, wanted) = unsafe { step(&mut model, &section, span.clone(), &mut random) };
        assert_eq!(
            got,
            wanted.err().unwrap_or(0),
            "call {call} on {span:?}: {:?}",
            model.pages[span.start]
        );
        succeeded += usize::from(got == 0);
        for index in [span.start, span.end - 1, span.end % PAGES, random.usize(..PAGES)] {
            model.check_page(index);
        }
        if compare_mappings && call % 8 == 0 {
            model.check_mappings();
        }
    }
    assert!(succeeded > calls / 5, "only {succeeded} calls were valid");
}

#[test]
fn random_calls_agree_with_the_model_and_the_kernel() {
    isolated(|| run(200_000, true));
}

#[test]
fn they_also_agree_when_gaps_are_guard_markers() {
    isolated(|| {
        if !available("guard-markers", placemap::mechanisms().scattered_commits.is_some()) {
            return;
        }
        let pairs = kernel::number_in(&kernel::read("/proc/sys/vm/max_map_count"), "") / 7;
        let mut crowd = Region::reserve(2 * pairs * page_size()).unwrap();
        (0..pairs).for_each(|pair| {
            crowd.commit(2 * pair * page_size()..=2 * pair * page_size(), ReadWrite).unwrap()
        });
        run(50_000, false);
    });
}
