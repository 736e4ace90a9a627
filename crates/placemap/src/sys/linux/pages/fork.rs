//! Settling, in a forked child, each call that another thread was making.

use super::{
    copy_on_write, departure, frames, notes, repair, residency, state, transition, witness,
};
use crate::model::Span;
use crate::sys::linux::kernel::memory::{self, Contents};
use crate::sys::linux::kernel::spare;
use crate::sys::linux::ledger::cover;
use crate::sys::linux::ledger::page::{Edit, Pages, Word};
use crate::sys::linux::ledger::{calls, census::Census, charge, claim::Claim, observer};
use crate::sys::linux::ledger::{change::Change, intent::Intent};
use crate::sys::linux::section::object::OBJECTS;

pub fn settle_child() {
    cover::recover();
    let had_orphans = Claim::adopt_orphans(|claim| {
        let is_arrival = claim.is_vacant();
        let edit = claim.interrupted().map(|(intent, change)| end_change(&claim, &intent, change));
        // These take one step, and foreign memory may have their range.
        if !is_arrival && edit != Some(Edit::VACATE) {
            restore(&claim);
        }
    });
    if had_orphans {
        spare::refill_now();
    }
    frames::disown_in_child();
    residency::forget_locks();
    calls::between_calls(if had_orphans { recount_all } else { recount_sections });
    repair::catch_up();
}

/// Whether the change takes the contents of pages, and leaves them reserved. It may have done that
/// without a trace in the mappings.
fn is_emptying(intent: &Intent) -> bool {
    observer::effects(intent).any(|(_, before, after): (Span, Word, Word)| {
        before.pages().contains(Pages::COMMITTED)
            && !after.pages().contains(Pages::COMMITTED)
            && after.owner().is_some_and(|owner| !owner.record().read().is_view())
    })
}

/// Publishes the posted change if the kernel has made it, and cancels it if not.
fn end_change(claim: &Claim, intent: &Intent, change: Change) -> Edit {
    let main = intent.main();
    if !intent.is_done() && is_emptying(intent) {
        // SAFETY: the range is ours, and its owner was giving up the contents. If the kernel will
        // neither map nor empty it, the pages still become inaccessible.
        unsafe {
            if Contents::RESERVED.map_over(main.span).is_err() {
                _ = memory::drop_pages(main.span);
            } else if main.edit.owner().is_none() {
                state::restore_preferences(&claim.allocation(), main.span);
            }
        }
    } else if !intent.is_done() && !witness::has_happened(intent, main.span.start) {
        if let Some(new) = main.edit.owner().filter(|_| main.edit.replaces()) {
            departure::retire(new.record());
        }
        return main.edit;
    }
    if !main.edit.on_pages(Pages::COMMITTED).contains(Pages::COMMITTED) {
        notes::forget_contents(main.span);
    }
    change.publish_and_retire(departure::retire);
    main.edit
}

/// The call may have been between two steps, so the kernel is told the whole state of its pages.
fn restore(claim: &Claim) {
    for (_, record) in claim.owners(claim.span()) {
        let span = record.span().intersection(claim.span());
        if claim.runs(span).any(|run| run.has(Pages::SWITCHED)) {
            // SAFETY: the span is claimed and lies in one view, and the child has no other thread.
            unsafe { copy_on_write::switch_back(claim, span, || Ok(())) };
        } else if claim.runs(span).any(|run| run.has(Pages::ABANDONED)) {
            notes::add_unfinished(span);
        } else if transition::enforce(claim, span).is_err() {
            transition::mark_stale(claim, span);
        }
    }
}

fn recount_all() {
    Census::take().correct_sums();
    cover::refit();
    recount_sections();
}

/// A thread takes no claim to make or close a section.
fn recount_sections() {
    if charge::OTHERS.total() != 0 {
        let sections: usize = OBJECTS.all().map(|object| object.charge.bytes()).sum();
        charge::OTHERS.correct(sections + frames::CHARGE.bytes());
    }
}
