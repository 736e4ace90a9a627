//! Calls on memory that exists already.

use super::{PageProtection, Result, Span, SystemInfo};

/// What to do to a range of pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Commit(PageProtection),
    Decommit,
    DecommitAll,
    Release,
    Split,
    Coalesce,
    Reset,
    /// Fails with `Busy` if data was lost.
    UndoReset,
    Unmap,
    UnmapToPlaceholder,
}

/// An [`Op`] with a range that has been checked.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Call {
    pub op: Op,
    /// The pages that the bytes touch; for a reset, the bytes need not fill the outer two.
    pub span: Span,
    pub address: usize,
    pub len: usize,
}

impl Call {
    #[inline]
    pub fn new(op: Op, address: usize, len: usize, system: &SystemInfo) -> Result<Self> {
        Ok(Self { op, span: Span::covering(address, len, system)?, address, len })
    }
}
