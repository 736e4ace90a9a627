//! Facts about the machine.

use crate::model::{Error, Mechanisms, Placement, Result, SystemInfo};
use crate::sys;

/// The page size and the bounds of the address space.
#[doc(alias = "GetSystemInfo")]
#[inline]
pub fn system_info() -> SystemInfo {
    sys::system()
}

/// The unit of commit and protection.
#[doc(alias = "dwPageSize")]
#[inline]
pub fn page_size() -> usize {
    sys::system().page_size
}

/// The size of a large page, if the machine has them.
#[doc(alias = "GetLargePageMinimum")]
pub fn large_page_size() -> Option<usize> {
    sys::large_page_size()
}

/// The highest NUMA node number: 0 on a machine with one node.
#[doc(alias = "GetNumaHighestNodeNumber")]
pub fn highest_node() -> u32 {
    sys::highest_node()
}

/// The NUMA node of a processor, if that exists.
#[doc(alias = "GetNumaProcessorNode")]
pub fn processor_node(processor: u32) -> Option<u32> {
    sys::processor_node(processor)
}

/// Tries each feature that differs between machines, and reports how it works here.
pub fn mechanisms() -> Mechanisms {
    sys::mechanisms()
}

impl Error {
    /// The error that a code of this system stands for: an `errno` on Linux, and a Win32 code on
    /// Windows.
    pub fn from_raw_os_error(code: i32) -> Self {
        sys::error_of_code(code)
    }
}

/// A number that differs from that of every ancestor by `fork`.
#[inline]
pub(crate) fn generation() -> usize {
    sys::generation()
}

/// Checks the bounds and the node of a placement, without using it.
#[inline]
pub fn check_placement(placement: &Placement) -> Result<()> {
    placement.check_bounds(&sys::system())?;
    check_node(placement.node)
}

#[inline]
pub(super) fn check_node(node: Option<u32>) -> Result<()> {
    match node {
        Some(node) if !sys::has_node(node) => {
            Err(Error::invalid("the machine has no such NUMA node").with_value(node as usize))
        }
        _ => Ok(()),
    }
}
