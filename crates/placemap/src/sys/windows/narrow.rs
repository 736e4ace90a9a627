//! Views of reserved sections that are mapped with less than their limit.
//!
//! A view can never get more than it was mapped with, so one with a limit usually starts wide and is
//! then protected. But reserved pages cannot be protected, and whoever commits them would give them
//! all that the view was mapped with. So such a view is mapped narrow, and anew once it needs more.

use super::Section;
use crate::model::{Protection, Span};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

#[derive(Clone)]
pub(super) struct Narrow {
    pub span: Span,
    pub section: Arc<Section>,
    pub offset: u64,
    pub mapped_with: Protection,
    pub limit: Protection,
}

/// By their first address. All are this process's, and each has replaced a placeholder.
static VIEWS: Mutex<BTreeMap<usize, Narrow>> = Mutex::new(BTreeMap::new());
/// It spares most programs the lock.
static HAS_HAD_ANY: AtomicBool = AtomicBool::new(false);

/// No user of the map can panic.
fn views() -> MutexGuard<'static, BTreeMap<usize, Narrow>> {
    VIEWS.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn enter(view: Narrow) {
    HAS_HAD_ANY.store(true, Relaxed);
    views().insert(view.span.start, view);
}

pub(super) fn at(address: usize) -> Option<Narrow> {
    let views = HAS_HAD_ANY.load(Relaxed).then(views)?;
    let (_, view) = views.range(..=address).next_back()?;
    view.span.contains(address).then(|| view.clone())
}

/// Call this before the view at `address` is unmapped, since another may then take its place.
pub(super) fn forget(address: usize) -> Option<Narrow> {
    let start = at(address)?.span.start;
    views().remove(&start)
}
