//! What each kind of call claims.

use super::repair;
use crate::model::{Result, Span};
use crate::sys::linux::kernel::spare;
use crate::sys::linux::ledger::claim::{Claim, Signals};
use crate::sys::linux::ledger::run::{Marks, Run, Shape, Traits};
use crate::sys::linux::ledger::runs;

/// A handler's access to such memory needs the engine, and a collector needs it while other
/// threads are stopped. So no signal may arrive while it is claimed.
#[inline]
pub fn signals_for(run: &Run) -> Signals {
    let needs_engine = run.allocation.has(Traits::WATCHED | Traits::RESERVED_VIEW)
        || run.allocation.shape == Shape::Window
        || run.pages.protection.is_some_and(|now| now.is_guard());
    if needs_engine { Signals::Blocked } else { Signals::Allowed }
}

#[inline]
pub fn begin_call() {
    repair::catch_up();
    spare::refill();
}

/// Claims `span`, for a call within one allocation. Watched memory is claimed as a whole.
#[inline(always)]
pub fn range(span: Span) -> Result<Claim> {
    range_with(span, Signals::Allowed)
}

#[inline(always)]
pub fn range_with(span: Span, at_least: Signals) -> Result<Claim> {
    begin_call();
    Claim::around(span.start, |run| match run {
        Some(run) if run.allocation.has(Traits::WATCHED) => {
            (span.hull(run.allocation.span), Signals::Blocked)
        }
        // Such pages are unwritable for a moment on their way back to shared.
        Some(run) if run.has(Marks::COPYING) || signals_for(run) == Signals::Blocked => {
            (span, Signals::Blocked)
        }
        _ => (span, at_least),
    })
}

/// Claims all of the allocation at `address`, or that page if there is none.
#[inline(always)]
pub fn whole(address: usize) -> Result<Claim> {
    begin_call();
    Claim::around(address, |run| {
        run.map_or((Span::at(address, 1), Signals::Allowed), |run| {
            (run.allocation.span, signals_for(run))
        })
    })
}

/// Claims all of each allocation that `span` touches.
#[inline]
pub fn across(span: Span) -> Result<Claim> {
    begin_call();
    Claim::around(span.start, |first| {
        let (mut hull, mut signals, mut next) = (span, Signals::Allowed, first.copied());
        while let Some(run) = next {
            hull = hull.hull(run.allocation.span);
            if signals_for(&run) == Signals::Blocked {
                signals = Signals::Blocked;
            }
            next = Some(run.allocation.span.end).filter(|&at| at < span.end).and_then(runs::get);
        }
        (hull, signals)
    })
}
