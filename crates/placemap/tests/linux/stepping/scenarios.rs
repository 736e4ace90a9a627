//! The calls that are stepped, and what lies in the arena before each.
//!
//! Cell 32 starts on a boundary of every size, so a range that holds cells 31 and 32 crosses them.

use super::model::{CELLS, Call, Op, Op::*, Place::*, SUBJECT, Shape, Shape::*};
use placemap::Protection::*;

#[derive(Clone)]
pub struct Scenario {
    pub name: String,
    pub pages_in_cell: usize,
    /// The model makes the state before of these, and the state after of `call`.
    pub setup: Vec<Call>,
    pub call: Call,
    /// A call on some of the same pages.
    pub rival: Call,
}

fn scenario(name: &str, subject: &[Call], call: Call, rival: Call) -> Scenario {
    // The kernel merges committed pages with one neighbour, and reserved pages with the other.
    let neighbours = [
        Make(Committed, Given).on(0..SUBJECT.start),
        Store.on(0..SUBJECT.start),
        Make(Reserved, Given).on(SUBJECT.end..CELLS),
    ];
    Scenario {
        name: name.into(),
        pages_in_cell: 1,
        setup: [&neighbours, subject].concat(),
        call,
        rival,
    }
}

impl Scenario {
    /// With cells of 192 KiB, so that ranges hold whole units of 256 KiB and 2 MiB, and parts too.
    fn wide(self) -> Self {
        Self { name: format!("{} (wide)", self.name), pages_in_cell: 48, ..self }
    }
}

fn make(shape: Shape) -> Call {
    Make(shape, Given).on(SUBJECT)
}

fn filled() -> Vec<Call> {
    vec![make(Committed), Store.on(SUBJECT)]
}

/// Committed throughout, in runs of several protections.
fn striped() -> Vec<Call> {
    let stripes =
        [Protect(ReadOnly).on(24..29), Protect(NoAccess).on(31..33), Protect(ReadOnly).on(36..37)];
    [filled(), stripes.into()].concat()
}

/// Like `striped`, with reserved runs too.
fn patchy() -> Vec<Call> {
    [striped(), vec![Decommit.on(20..22), Decommit.on(34..36), Decommit.on(40..48)]].concat()
}

fn replaced(shape: Shape) -> Vec<Call> {
    vec![make(Placeholder), Make(shape, OverPlaceholder).on(SUBJECT)]
}

/// The usual rival. It fails on free pages and placeholders, and changes any others.
fn commit_read_only() -> Call {
    Commit(ReadOnly).on(31..34)
}

pub fn allocations() -> Vec<Scenario> {
    let anywhere = |shape| Make(shape, Anywhere).on(SUBJECT);
    let release = || Release.on(SUBJECT);
    vec![
        scenario("reserve", &[], make(Reserved), make(Committed)),
        scenario("reserve and commit", &[], make(Committed), Protect(ReadOnly).on(31..34)),
        scenario("reserve and commit", &[], make(Committed), release()).wide(),
        scenario("reserve anywhere", &[], anywhere(Reserved), commit_read_only()),
        scenario("reserve and commit anywhere", &[], anywhere(Committed), commit_read_only()),
        scenario("release one run", &filled(), release(), make(Reserved)),
        scenario("release several runs", &patchy(), release(), commit_read_only()),
        scenario("release several runs", &patchy(), release(), release()).wide(),
    ]
}

pub fn partial_releases() -> Vec<Scenario> {
    let in_the_hole = || Make(Committed, Given).on(32..35);
    let upper_part = [patchy(), vec![ReleasePart.on(16..19)]].concat();
    let short = [Make(Committed, Given).on(16..43), Store.on(16..43)];
    vec![
        scenario("release the start", &filled(), ReleasePart.on(16..35), in_the_hole()),
        scenario("release the end", &patchy(), ReleasePart.on(29..48), Release.on(SUBJECT)),
        scenario("release the end of a short block", &short, ReleasePart.on(37..43), in_the_hole()),
        scenario("release the middle", &filled(), ReleasePart.on(29..37), in_the_hole()),
        scenario("release the middle", &patchy(), ReleasePart.on(19..45), commit_read_only())
            .wide(),
        scenario("release a low part", &patchy(), ReleasePart.on(18..23), Decommit.on(40..44)),
        scenario("release a high part", &patchy(), ReleasePart.on(39..44), Release.on(44..48)),
        scenario("release a part again", &upper_part, ReleasePart.on(23..30), Release.on(19..48)),
        scenario(
            "release a part of a placeholder",
            &[make(Placeholder)],
            ReleasePart.on(29..35),
            Split.on(33..40),
        ),
    ]
}

pub fn commits() -> Vec<Scenario> {
    let reserved = [make(Reserved)];
    vec![
        scenario("commit", &reserved, Commit(ReadWrite).on(29..35), commit_read_only()),
        scenario("commit a page", &reserved, Commit(ReadWrite).on(18..19), Release.on(SUBJECT)),
        scenario(
            "commit as no-access",
            &reserved,
            Commit(NoAccess).on(29..35),
            Decommit.on(30..36),
        ),
        scenario(
            "commit several runs",
            &patchy(),
            Commit(ReadWrite).on(21..42),
            Decommit.on(30..36),
        ),
        scenario("commit", &reserved, Commit(ReadWrite).on(19..45), commit_read_only()).wide(),
        scenario("decommit", &filled(), Decommit.on(29..35), commit_read_only()),
        scenario("decommit all", &filled(), Decommit.on(SUBJECT), Protect(ReadOnly).on(31..34)),
        scenario("decommit several runs", &patchy(), Decommit.on(19..38), commit_read_only()),
        scenario("decommit several runs", &patchy(), Decommit.on(19..45), commit_read_only())
            .wide(),
    ]
}

pub fn protections() -> Vec<Scenario> {
    let from = |op: Op| [filled(), vec![op.on(29..36)]].concat();
    let decommit = || Decommit.on(31..34);
    vec![
        scenario("protect one run", &filled(), Protect(ReadOnly).on(29..35), decommit()),
        scenario("protect several runs", &striped(), Protect(ReadOnly).on(22..40), decommit()),
        scenario("protect several runs", &striped(), Protect(ReadOnly).on(19..45), decommit())
            .wide(),
        scenario(
            "protect to no-access",
            &filled(),
            Protect(NoAccess).on(29..35),
            commit_read_only(),
        ),
        scenario(
            "protect from no-access",
            &from(Protect(NoAccess)),
            Protect(ReadWrite).on(29..35),
            decommit(),
        ),
        scenario("protect to guard", &filled(), Guard.on(29..35), commit_read_only()),
        scenario("protect from guard", &from(Guard), Protect(ReadWrite).on(29..35), decommit()),
    ]
}

pub fn placeholders() -> Vec<Scenario> {
    let replace = |shape| Make(shape, OverPlaceholder).on(SUBJECT);
    let (whole, pieces) = ([make(Placeholder)], [make(Placeholder), Split.on(29..35)]);
    let mut many_runs = replaced(Reserved);
    for cell in SUBJECT.step_by(2) {
        many_runs.extend([Commit(ReadWrite).on(cell..cell + 1), Store.on(cell..cell + 1)]);
    }
    vec![
        scenario("replace as reserved", &whole, replace(Reserved), commit_read_only()),
        scenario("replace as committed", &whole, replace(Committed), replace(View)),
        scenario("split a placeholder", &whole, Split.on(29..35), replace(Committed)),
        scenario("split a placeholder", &whole, Split.on(19..45), Split.on(30..34)).wide(),
        scenario("split many runs", &many_runs, Split.on(23..26), Commit(ReadOnly).on(40..42)),
        scenario(
            "free to a placeholder",
            &replaced(Committed),
            Split.on(SUBJECT),
            commit_read_only(),
        ),
        scenario(
            "coalesce",
            &pieces,
            Coalesce.on(SUBJECT),
            Make(Committed, OverPlaceholder).on(29..35),
        ),
        scenario("coalesce", &pieces, Coalesce.on(SUBJECT), Release.on(29..35)).wide(),
    ]
}

pub fn views() -> Vec<Scenario> {
    let protect = || Protect(ReadOnly).on(31..34);
    let copying = [make(View), Protect(WriteCopy).on(29..36), Store.on(30..31)];
    let reserved = [make(ReservedView), Commit(ReadWrite).on(27..30)];
    vec![
        scenario("map", &[], make(View), protect()),
        scenario(
            "map over a placeholder",
            &[make(Placeholder)],
            Make(View, OverPlaceholder).on(SUBJECT),
            protect(),
        ),
        scenario("unmap", &[make(View)], Unmap.on(SUBJECT), protect()),
        scenario(
            "unmap to a placeholder",
            &replaced(View),
            UnmapToPlaceholder.on(SUBJECT),
            protect(),
        ),
        scenario("to copy-on-write", &[make(View)], Protect(WriteCopy).on(29..35), protect()),
        scenario("from copy-on-write", &copying, Protect(ReadWrite).on(29..35), protect()),
        scenario(
            "commit in a reserved view",
            &reserved,
            Commit(ReadWrite).on(29..35),
            commit_read_only(),
        ),
    ]
}

pub fn watched() -> Vec<Scenario> {
    let used = [make(Watched), Commit(ReadWrite).on(24..40), Store.on(30..33), Store.on(34..37)];
    let protect = || Protect(ReadOnly).on(31..34);
    vec![
        scenario(
            "commit watched pages",
            &used,
            Commit(ReadWrite).on(38..44),
            Commit(ReadOnly).on(39..42),
        ),
        scenario("decommit watched pages", &used, Decommit.on(29..35), protect()),
        scenario("release a part of watched pages", &used, ReleasePart.on(31..35), protect()),
        scenario("reset the watch", &used, ResetWatch.on(29..35), protect()),
    ]
}

/// With `fast_decommit`. The wide ones are too long for markers.
pub fn fast() -> Vec<Scenario> {
    let holed = [filled(), vec![Decommit.on(28..37)]].concat();
    let decommit = || Decommit.on(31..34);
    vec![
        scenario("decommit fast", &filled(), Decommit.on(29..35), commit_read_only()),
        scenario("decommit fast", &filled(), Decommit.on(19..45), commit_read_only()).wide(),
        scenario("decommit fast around a hole", &holed, Decommit.on(26..39), commit_read_only()),
        scenario("decommit several runs fast", &patchy(), Decommit.on(19..38), commit_read_only()),
        scenario("commit fast", &holed, Commit(ReadWrite).on(29..35), decommit()),
        scenario("commit no-access fast", &holed, Commit(NoAccess).on(26..35), decommit()),
        scenario("release with holes", &holed, Release.on(SUBJECT), commit_read_only()),
        scenario("release a part amid markers", &holed, ReleasePart.on(30..35), decommit()),
    ]
}

/// In a crowded process, each of these places or removes guard markers.
pub fn crowded() -> Vec<Scenario> {
    let holed = [filled(), vec![Decommit.on(28..37)]].concat();
    let islands = [make(Reserved), Commit(ReadWrite).on(24..26), Commit(ReadWrite).on(38..40)];
    vec![
        scenario("decommit by markers", &filled(), Decommit.on(29..35), commit_read_only()),
        scenario("commit over markers", &holed, Commit(ReadWrite).on(29..35), Decommit.on(31..34)),
        scenario(
            "commit read-only over markers",
            &holed,
            Commit(ReadOnly).on(26..35),
            Decommit.on(31..34),
        ),
        scenario(
            "commit between islands",
            &islands,
            Commit(ReadWrite).on(31..33),
            commit_read_only(),
        ),
    ]
}
