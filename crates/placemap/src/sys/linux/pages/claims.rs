//! What each kind of call claims. A call waits only for pages of the allocations that it names.

use super::{repair, witness};
use crate::model::{Error, Result, Span};
use crate::sys::linux::kernel::{probe, spare};
use crate::sys::linux::ledger::calls::{Refusal, Signals};
use crate::sys::linux::ledger::claim::{Claim, Claimed};
use crate::sys::linux::ledger::cover;
use crate::sys::linux::ledger::{runs, slots::Wait};

#[inline]
pub fn begin_call() {
    repair::catch_up();
    if !spare::is_full() {
        spare::refill();
        // The trial takes a mapping, and a decommit needs its answer when there are none left.
        probe::can_drop_pages();
        cover::prepare();
    }
}

#[derive(Clone, Copy)]
pub enum Scope {
    /// These pages, if one allocation has them all.
    Inside(Span),
    /// All of the allocation at this address.
    Whole(usize),
    /// These pages, and all of the allocation at each end.
    Across(Span),
}

impl Scope {
    /// The range to claim, given a way to find the allocation at an address.
    #[inline(always)]
    fn range(self, allocation_at: impl Fn(usize) -> Option<Span>) -> Option<Span> {
        match self {
            Self::Inside(span) => allocation_at(span.start)?.covers(span).then_some(span),
            Self::Whole(address) => allocation_at(address),
            Self::Across(span) => {
                Some(allocation_at(span.start)?.hull(allocation_at(span.end - 1)?))
            }
        }
    }

    #[inline(always)]
    fn take(self, span: Span, wait: Wait, signals: Signals) -> Result<Claim, Refusal> {
        Claim::take_if(
            span,
            wait,
            signals,
            #[inline(always)]
            |pages: &Claimed| match self {
                Self::Whole(_) => {
                    pages.owner_at(span.start).is_some_and(|(_, it)| it.span() == span)
                }
                _ => {
                    self.range(
                        #[inline(always)]
                        |at| Some(pages.owner_at(at)?.1.span()),
                    ) == Some(span)
                }
            },
        )
    }
}

/// It is declined if the allocations are not there.
#[inline(always)]
pub fn take(scope: Scope, signals: Signals) -> Result<Claim, Refusal> {
    begin_call();
    let guess = match scope {
        Scope::Inside(span) | Scope::Across(span) => Some(span),
        Scope::Whole(address) => runs::guess_allocation(address),
    };
    if let Some(span) = guess
        && let Ok(claim) = scope.take(span, Wait::Never, signals)
    {
        return Ok(claim);
    }
    wait_for(scope, signals)
}

#[cold]
fn wait_for(scope: Scope, signals: Signals) -> Result<Claim, Refusal> {
    while let Some(span) = scope.range(|address| Some(witness::allocation_at(address)?.span)) {
        match scope.take(span, Wait::Always, signals) {
            Err(Refusal::Declined(_)) => {}
            taken => return taken,
        }
    }
    Err(Refusal::Declined(match scope {
        Scope::Inside(span) | Scope::Across(span) => span,
        Scope::Whole(address) => Span::at(address, 0),
    }))
}

pub fn inside(span: Span) -> Result<Claim, Refusal> {
    take(Scope::Inside(span), Signals::Allowed)
}

#[inline(always)]
pub fn whole(address: usize) -> Result<Claim, Refusal> {
    take(Scope::Whole(address), Signals::Allowed)
}

pub fn across(span: Span) -> Result<Claim, Refusal> {
    take(Scope::Across(span), Signals::Allowed)
}

/// The claim, or `None` if it was declined.
#[inline(always)]
pub fn found(taken: &Result<Claim, Refusal>) -> Result<Option<&Claim>> {
    match taken {
        Ok(claim) => Ok(Some(claim)),
        Err(Refusal::Declined(_)) => Ok(None),
        Err(busy) => Err((*busy).into()),
    }
}

pub fn outside(address: usize) -> Error {
    Refusal::Declined(Span::at(address, 0)).into()
}
