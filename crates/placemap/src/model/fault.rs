//! The kinds of memory fault.

/// Why an access faulted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FaultKind {
    /// The page is not committed, or its protection forbids the access.
    #[doc(alias = "EXCEPTION_ACCESS_VIOLATION")]
    AccessViolation,
    /// The page was a guard page, and is one no longer.
    #[doc(alias = "EXCEPTION_GUARD_PAGE")]
    GuardPage,
    /// The file behind the page could not supply it.
    #[doc(alias = "EXCEPTION_IN_PAGE_ERROR")]
    InPage,
}

/// What the faulting instruction tried to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FaultAccess {
    /// Read data.
    Read,
    /// Write data.
    Write,
    /// Fetch an instruction.
    Execute,
}
