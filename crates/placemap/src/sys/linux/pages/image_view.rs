//! Views of images, whose parts each have the protection that the file asks for.

use super::{place, state};
use crate::model::{
    Access, Mapping, PageProtection, Placement, Protection, Result, Span, ViewRequest, align_up,
};
use crate::sys::linux::kernel::memory::Contents;
use crate::sys::linux::kernel::{machine, numa};
use crate::sys::linux::ledger::run::{Allocation, Marks, Pages, Run, Shape};
use crate::sys::linux::section::{layout::Backing, object::Open};

pub fn map(object: &Open, len: usize, request: &ViewRequest) -> Result<Mapping> {
    let (len, fd) = (align_up(len, machine::page_size()), object.fd()?);
    let limit = if object.layout.backing == Backing::Image {
        Protection::ExecuteWriteCopy
    } else {
        Protection::WriteCopy
    };
    let allocation = Allocation {
        offset: request.offset,
        ..Allocation::new(Span::at(0, len), Shape::Image, limit.into())
    };
    let wanted = Run::whole(allocation, Pages { protection: None, marks: Marks::COPYING });
    let contents = Contents::file(fd, request.offset, wanted.prot(), true);
    // SAFETY: the model's rules let no image replace anything.
    let place = |placement: &Placement| unsafe { place::place(&wanted, placement, &contents) };
    let preferred = Placement { address: object.layout.image_base, ..request.placement };
    let is_free_choice = Placement { node: preferred.node, ..Placement::default() }
        == request.placement
        && request.offset == 0;
    let mut placed = is_free_choice
        .then(|| place(&preferred).ok())
        .flatten()
        .map_or_else(|| place(&request.placement), Ok)?;
    placed.run.allocation.node = numa::prefer(placed.run.span, request.placement.node);
    let (mut view, mut rest, mut parts) = (placed.run.allocation, placed.run.span, Vec::new());
    while rest.len() > 0 {
        let offset = view.offset_of(rest.start);
        let (bits, len) = object.stretch(offset, rest.len())?;
        let protection =
            PageProtection::from_bits(bits.into()).unwrap_or(Protection::NoAccess.into());
        let mut run = Run {
            span: Span::at(rest.start, len),
            allocation: view,
            pages: Pages::RESERVED.protected(protection, &view),
        };
        let copy = !protection.base().access_needed().covers(Access::WRITE);
        run.pages.marks.set(Marks::COPYING, copy);
        // SAFETY: the span is part of the new view, which nobody uses yet.
        unsafe {
            Contents::file(fd, offset, run.prot(), copy).map_over(run.span)?;
            if copy {
                state::keep_unwritten(run.span);
            }
        }
        state::restore_preferences(&view, run.span);
        parts.push(run);
        rest.start = run.span.end;
    }
    view.attachment = (**object).clone().leak();
    placed.claim().write(parts.into_iter().map(|run| Run { allocation: view, ..run }));
    placed.keep();
    Ok(state::mapping_of(&view, len))
}
