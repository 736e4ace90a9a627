//! Views of images, whose parts each have the protection that the file asks for.

use super::place::{self, Wanted};
use super::{claims, departure, state};
use crate::model::{
    Access, Mapping, PageProtection, Placement, Protection, Result, Span, ViewRequest, align_up,
};
use crate::sys::linux::kernel::memory::Contents;
use crate::sys::linux::kernel::{machine, numa};
use crate::sys::linux::ledger::allocation::{Allocation, Shape};
use crate::sys::linux::ledger::{change::Need, claim::Claim, page::Pages};
use crate::sys::linux::section::{layout::Backing, object::Open};

pub fn map(object: &Open, len: usize, request: &ViewRequest) -> Result<Mapping> {
    let len = align_up(len, machine::page_size());
    let is_code = object.layout.backing == Backing::Image;
    let limit = if is_code { Protection::ExecuteWriteCopy } else { Protection::WriteCopy };
    let allocation = Allocation::new(Span::at(0, len), Shape::Image, limit.into());
    let mut wanted = Wanted {
        allocation: Allocation { origin: request.offset, ..allocation },
        pages: Pages::COPYING,
        contents: Contents::file(object.fd()?, request.offset, Contents::RESERVED.prot, true),
        object: Some(object),
    };
    let mut place = |placement: &Placement| {
        let finish = &mut |view: &mut Allocation| {
            view.node = numa::prefer(view.span, placement.node);
            Ok(())
        };
        // SAFETY: the model's rules let no image replace anything.
        unsafe { place::place(&mut wanted, placement, finish) }
    };
    let preferred = Placement { address: object.layout.image_base, ..request.placement };
    let is_free_choice = Placement { node: preferred.node, ..Placement::default() }
        == request.placement
        && request.offset == 0;
    if !(is_free_choice && place(&preferred).is_ok()) {
        place(&request.placement)?;
    }
    let (view, claim) = (&wanted.allocation, claims::inside(wanted.allocation.span)?);
    // SAFETY: the claim is the whole view, and nobody has been told of it.
    unsafe {
        if let Err(error) = map_parts(&claim, view, object) {
            departure::give_up(claim);
            return Err(error);
        }
    }
    Ok(state::mapping_of(view, len))
}

/// # Safety
/// The view is claimed, and nobody uses it yet.
unsafe fn map_parts(claim: &Claim, view: &Allocation, object: &Open) -> Result<()> {
    let mut rest = view.span;
    while rest.len() > 0 {
        let offset = view.offset_of(rest.start);
        let (bits, len) = object.stretch(offset, rest.len())?;
        let protection =
            PageProtection::from_bits(bits.into()).unwrap_or(Protection::NoAccess.into());
        let copy = !protection.base().access_needed().covers(Access::WRITE);
        let mut edit = state::protected(protection);
        if !copy {
            edit = edit.and_clear(Pages::COPYING);
        }
        let (span, prot) = (Span::at(rest.start, len), edit.on_pages(Pages::empty()).prot());
        let change = claim.begin(span, edit, Need::Growth)?;
        // SAFETY: the span is part of the new view, which nobody uses yet.
        unsafe { Contents::file(object.fd()?, offset, prot, copy).map_over(span) }?;
        state::restore_preferences(view, span);
        change.publish();
        rest.start = span.end;
    }
    Ok(())
}
