//! The one path that every change takes.
//!
//! It [begins](Claim::begin), which takes all that can run out and posts the intent. It makes its
//! system calls. Then it is [published](Change::publish), which cannot fail, or it is dropped.

use super::allocation::{Allocation, Owner, Record};
use super::calls;
use super::charge::Weight;
use super::claim::Claim;
use super::intent::{Intent, Notes, Piece};
use super::page::{Edit, Pages, Word};
use super::pledge::Pledge;
use super::table::{self, Level};
use crate::model::{Result, Span};
use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::Relaxed;

pub use super::pool::Need;

/// A change whose pieces are in its claim's notes. A claim has one at a time.
#[must_use = "dropping a change cancels it"]
pub struct Change<'a> {
    claim: &'a Claim,
    /// The piece that the kernel changes, and the node to edit for it.
    main: Piece,
    level: Level,
    pledge: Pledge,
}

impl Claim {
    fn notes(&self) -> &'static Notes {
        self.hold.ticket.notes()
    }

    /// Begins to edit `span`, which has no gap.
    #[inline(always)]
    pub fn begin(&self, span: Span, edit: Edit, need: Need) -> Result<Change<'_>> {
        self.begin_pieces(Piece { span, edit }, &[], need)
    }

    /// Records something that no query can tell from the kernel.
    pub fn update(&self, span: Span, edit: Edit, need: Need) -> Result<()> {
        self.begin(span, edit, need).map(Change::publish)
    }

    /// Begins to put a new allocation in the place of anything in its range. The claim ends where
    /// that range does, or where an allocation does that it cuts.
    #[inline(always)]
    pub fn begin_allocation(
        &self,
        new: &Allocation,
        pages: Pages,
        need: Need,
    ) -> Result<Change<'_>> {
        let owner = Owner::new(new, need)?;
        let main = Piece { span: new.span, edit: Edit::replace(Word::new(owner, pages)) };
        self.begin_between(main, need)
    }

    /// Begins to free `span`, which is a part of the one allocation that is claimed.
    pub fn begin_hole(&self, span: Span, need: Need) -> Result<Change<'_>> {
        self.begin_between(Piece { span, edit: Edit::VACATE }, need)
    }

    /// Makes two allocations of the claimed one. `upper` is the part at its end.
    pub fn divide(&self, upper: &Allocation) -> Result<()> {
        let edit = Edit::hand_to(Owner::new(upper, Need::Growth)?);
        self.begin_between(Piece { span: upper.span, edit }, Need::Growth).map(Change::publish)
    }

    /// What is left at either end of `main` becomes an allocation of its own.
    #[inline(always)]
    fn begin_between(&self, main: Piece, need: Need) -> Result<Change<'_>> {
        let (below, above) = (
            Span::new(self.span().start, main.span.start),
            Span::new(main.span.end, self.span().end),
        );
        let mut remainders = [main; 2];
        let mut len = 0;
        for span in [below, above] {
            if span.start < span.end
                && let Some((owner, _)) = self.owner_at(span.start)
            {
                remainders[len] = Piece { span, edit: Edit::leave_with(owner) };
                len += 1;
            }
        }
        if len == 2 && remainders[0].edit == remainders[1].edit {
            let smaller = &mut remainders[usize::from(above.len() < below.len())];
            self.give_own_record(smaller, need).inspect_err(|_| free_new_record(main))?;
        }
        self.begin_pieces(main, &remainders[..len], need)
    }

    /// For one of the two remainders of the claimed allocation.
    #[inline(never)]
    fn give_own_record(&self, piece: &mut Piece, need: Need) -> Result<()> {
        let owner = Owner::new(&Allocation { span: piece.span, ..self.allocation() }, need)?;
        piece.edit = Edit::hand_to(owner);
        self.level.cut(piece.span, piece.edit, need).map(drop).inspect_err(|_| owner.free())
    }

    #[inline(always)]
    fn begin_pieces(&self, main: Piece, remainders: &[Piece], need: Need) -> Result<Change<'_>> {
        let notes = self.notes();
        if notes.untidy[0].load(Relaxed) != 0 {
            self.tidy_after_last_change();
        }
        notes.draft(main, remainders);
        let level = self.level.cut(main.span, main.edit, need).inspect_err(|_| self.cancel())?;
        let (mut weight, mut rest) = (Weight::default(), main.span);
        while rest.start < rest.end && Weight::is_at_stake(self.any(), main.edit) {
            let (word, span) = self.take_word(&mut rest);
            weight.count(word.pages(), -(span.len() as isize));
            weight.count(main.edit.on(word).pages(), span.len() as isize);
        }
        weight.arms = main.edit.on_pages(Pages::empty()).contains(Pages::ARMED_TO_FAULT);
        let pledge = Pledge::take(weight, need).inspect_err(|_| self.cancel())?;
        if main.edit.is_visible() {
            notes.post(calls::version());
        }
        Ok(Change { claim: self, main, level, pledge })
    }

    /// Takes back what has been drafted or posted.
    #[cold]
    fn cancel(&self) {
        let notes = self.notes();
        if notes.is_posted() {
            calls::tell_readers(&self.hold.ticket, self.span());
            notes.withdraw();
        }
        notes.pieces().for_each(free_new_record);
        self.leave_untidy(notes.piece(0).span);
    }

    /// Nodes are freed one change late, so that a loop over the same pages keeps its own.
    fn tidy_after_last_change(&self) {
        let [first, last] = self.notes().untidy.each_ref().map(|end| end.load(Relaxed));
        self.notes().untidy[0].store(0, Relaxed);
        if !self.span().contains(first) {
            table::tidy(&self.hold.ticket, self.span(), first);
        }
        if !self.span().contains(last) && !table::are_in_one_node(first, last) {
            table::tidy(&self.hold.ticket, self.span(), last);
        }
    }

    fn leave_untidy(&self, span: Span) {
        self.notes().untidy[0].store(span.start, Relaxed);
        self.notes().untidy[1].store(span.end - 1, Relaxed);
    }

    /// Changes a fact that no query shows, of the one allocation that is claimed.
    pub fn amend(&self, allocation: &Allocation) {
        if let Some((_, record)) = self.owner_at(allocation.span.start) {
            record.write(allocation);
        }
    }

    /// In a forked child: the change that the claim's thread had posted. The charge must be counted
    /// anew afterwards.
    pub fn interrupted(&self) -> Option<(Intent, Change<'_>)> {
        let (intent, pledge) = (self.notes().read()?, Pledge::default());
        let change = Change { claim: self, main: intent.main(), level: self.level, pledge };
        Some((intent, change))
    }
}

fn free_new_record(piece: Piece) {
    if let Some(owner) = piece.edit.owner().filter(|_| piece.edit.takes_from_owner()) {
        owner.free();
    }
}

impl Change<'_> {
    /// Makes those of its system calls that can need room for data. They may be made again.
    #[inline(always)]
    pub fn attempt<T>(&mut self, step: impl Fn() -> Result<T>) -> Result<T> {
        self.pledge.attempt(step)
    }

    /// Cancels it, and runs `undo` before any other call can have the pages' room.
    #[inline(always)]
    pub fn cancel_and(mut self, undo: impl FnOnce()) {
        let _pledge = std::mem::take(&mut self.pledge);
        drop(self);
        undo();
    }

    /// Changes a fact that no query shows, of the allocation that is arriving.
    pub fn amend(&self, allocation: &Allocation) {
        if let Some(owner) = self.main.edit.owner() {
            owner.record().write(allocation);
        }
    }

    #[inline(always)]
    pub fn publish(self) {
        self.publish_and_retire(|_| {});
    }

    /// `retire` sees each allocation that ends. All of this can be run again from its start, as a
    /// forked child does, until the intent is withdrawn.
    #[inline(always)]
    pub fn publish_and_retire(self, mut retire: impl FnMut(&Record)) {
        let mut this = ManuallyDrop::new(self);
        let Self { claim, main, level, .. } = *this;
        let (notes, own) = (claim.notes(), &claim.hold.ticket);
        let (is_posted, mut ended) = (main.edit.is_visible(), None);
        if is_posted {
            notes.mark_done();
        }
        if main.edit.takes_from_owner() {
            for (owner, record) in claim.owners(main.span) {
                if main.span.covers(record.span()) && main.edit.owner() != Some(owner) {
                    retire(record);
                    record.chain(ended.replace(owner));
                }
            }
        }
        if level.edit(own, main.span, main.edit) {
            claim.leave_untidy(main.span);
        }
        if main.edit.takes_from_owner() && main.span != claim.span() {
            publish_remainders(claim);
        }
        claim.note(main.edit);
        if is_posted {
            calls::tell_readers(own, claim.span());
            notes.withdraw();
        }
        while let Some(owner) = ended {
            ended = owner.record().next_in_chain();
            owner.free();
        }
        std::mem::take(&mut this.pledge).keep();
    }
}

/// A record shrinks only when no other page refers to it any more.
fn publish_remainders(claim: &Claim) {
    let remainders = || claim.notes().pieces().skip(1);
    for piece in remainders().filter(|piece| piece.edit.takes_from_owner()) {
        // Its ends differ from their neighbours, so it leaves no needless node.
        claim.level.edit(&claim.hold.ticket, piece.span, piece.edit);
    }
    for piece in remainders() {
        if let Some(owner) = piece.edit.owner() {
            owner.record().resize(piece.span);
        }
    }
}

impl Drop for Change<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.claim.cancel();
    }
}
