//! Asking the kernel whether a change in progress has happened.
//!
//! A change takes effect in its system call. Whoever must know before its thread is back compares
//! the kernel's mappings with the two states. If those look the same, nobody can tell them apart,
//! and the change takes effect when it is published.

use super::reserved_view;
use crate::model::Span;
use crate::sys::linux::kernel::machine::page_size;
use crate::sys::linux::kernel::maps::{Maps, Vma};
use crate::sys::linux::kernel::{memory::READ_WRITE, probe};
use crate::sys::linux::ledger::allocation::{Allocation, Shape, Traits};
use crate::sys::linux::ledger::observer::{self, Observer};
use crate::sys::linux::ledger::page::{Edit, Pages, Run, Word};
use crate::sys::linux::ledger::{calls, intent::Intent};
use rustix::mm::ProtFlags;

#[derive(Clone, Copy, PartialEq)]
enum Backing {
    Anonymous,
    Shared,
    Copying,
}

/// What the kernel's list shows of a page.
#[derive(Clone, Copy, PartialEq)]
struct Look {
    prot: ProtFlags,
    backing: Backing,
}

impl Look {
    fn of(word: Word) -> Option<Self> {
        let backing = match word.owner()?.record().read().is_view() {
            false => Backing::Anonymous,
            true if word.pages().contains(Pages::COPYING) => Backing::Copying,
            true => Backing::Shared,
        };
        Some(Self { prot: word.pages().prot(), backing })
    }

    fn of_mapping(vma: Vma) -> Self {
        let backing = match vma.inode {
            0 => Backing::Anonymous,
            _ if vma.shared => Backing::Shared,
            _ => Backing::Copying,
        };
        Self { prot: vma.prot, backing }
    }

    /// Whether a page of ours with that word can look like this.
    fn may_be(self, word: Word) -> bool {
        let (Some(owner), Some(recorded)) = (word.owner(), Self::of(word)) else { return false };
        let allocation = owner.record().read();
        let is_frame = self == Self { prot: READ_WRITE, backing: Backing::Shared };
        // Large pages from the pool have a file, and an unfinished page can have any protection.
        allocation.shape == Shape::Window && is_frame
            || (self.backing == recorded.backing || allocation.has(Traits::LARGE))
                && (self.prot == recorded.prot || word.pages().intersects(Pages::UNFINISHED))
    }
}

fn is_readable(word: Word) -> bool {
    word.pages().prot().contains(ProtFlags::READ) && !word.pages().contains(Pages::MARKER)
}

/// One page of a change.
#[derive(Clone, Copy)]
struct Sample {
    page: usize,
    before: Word,
    after: Word,
}

impl Sample {
    fn reads_as_changed(self) -> bool {
        is_readable(self.before) != is_readable(self.after)
            && probe::allows(self.page, false) == is_readable(self.after)
    }

    fn looks_changed(self) -> bool {
        let Ok(vma) = Maps::open().and_then(|maps| maps.at(self.page)) else {
            return self.reads_as_changed();
        };
        match (Look::of(self.before), Look::of(self.after), vma.map(Look::of_mapping)) {
            // Foreign memory may have come in its place.
            (_, None, now) => !now.is_some_and(|now| now.may_be(self.before)),
            (Some(before), Some(after), Some(now)) if before.backing != after.backing => {
                now.backing == after.backing
            }
            (_, after, now) => now == after,
        }
    }
}

/// The range was free a moment ago, or is a guess far from the kernel's own choices.
fn has_arrived(span: Span, after: Word) -> bool {
    let vma = Maps::open().and_then(|maps| maps.at(span.start)).ok().flatten();
    vma.is_some_and(|vma| vma.span.covers(span) && Some(Look::of_mapping(vma)) == Look::of(after))
}

/// `near` is the page that the caller is most curious about.
pub fn has_happened(intent: &Intent, near: usize) -> bool {
    let (main, page) = (intent.main(), page_size());
    // The kernel works upward, and a marker comes or goes in a call of its own.
    let (mut last_remapped, mut last_marked, mut last_committed) = (None, None, None);
    for (span, before, after) in observer::effects(intent) {
        let sample = |page| Sample { page, before, after };
        if before == Word::VACANT {
            return has_arrived(main.span, after);
        } else if main.edit == Edit::VACATE {
            let mut pages = [near, main.span.start, main.span.end - page].into_iter();
            if pages.any(|page| span.contains(page) && sample(page).looks_changed()) {
                return true;
            }
        } else {
            if Look::of(before) != Look::of(after) {
                last_remapped = Some(sample(span.end - page));
            }
            if !before.pages().contains(Pages::COMMITTED)
                && after.pages().contains(Pages::COMMITTED)
            {
                last_committed = before.run(Span::new(span.end - page, span.end));
            }
            let has_marker = (before.pages() | after.pages()).contains(Pages::MARKER);
            if has_marker && is_readable(before) != is_readable(after) {
                last_marked = Some(sample(span.end - page));
            }
        }
    }
    // In a reserved view the section commits last, and may refuse.
    let in_section = last_committed.filter(|run| run.allocation().has(Traits::RESERVED_VIEW));
    let is_committed = |run: Run| {
        reserved_view::followed(run, &run.allocation()).is_ok_and(|run| run.is_committed())
    };
    (last_remapped.or(last_marked).is_some() || in_section.is_some())
        && in_section.is_none_or(is_committed)
        && last_remapped.is_none_or(Sample::looks_changed)
        && last_marked.is_none_or(Sample::reads_as_changed)
}

/// Whether what `observer` has read was true. The kernel is asked about each change in progress
/// that `matters`.
pub fn upholds(observer: &Observer, near: usize, matters: impl Fn(&Intent) -> bool) -> bool {
    let mut has_news = false;
    calls::for_each_intent(observer.seen(), |intent| {
        if !intent.is_done() && matters(&intent) && has_happened(&intent, near) {
            intent.confirm();
            has_news = true;
        }
    });
    !has_news && observer.is_valid()
}

/// Whether the change makes, ends or cuts an allocation in `span`.
pub fn reshapes(intent: &Intent, span: Span) -> bool {
    intent.main().edit.takes_from_owner()
        && intent.pieces().iter().any(|piece| piece.span.overlaps(span))
}

/// The lowest allocation that has a part in `span`.
pub fn first_allocation(span: Span) -> Option<Allocation> {
    let mut observer = Observer::new(span);
    loop {
        let (mut at, mut found) = (span.start, None);
        while at < span.end && found.is_none() {
            let sight = observer.first(Span::new(at, span.end));
            (at, found) = (sight.span.end, sight.found);
        }
        if upholds(&observer, span.start, |intent| reshapes(intent, observer.seen())) {
            return found.map(|(_, allocation)| allocation);
        }
        observer = observer.renewed();
    }
}

pub fn allocation_at(address: usize) -> Option<Allocation> {
    first_allocation(Span::new(address, address.checked_add(1)?))
}
