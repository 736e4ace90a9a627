//! The base and the size that a call takes and gives back, and the bound on a base.

use super::answer::{Outcome, demand};
use crate::abi::argument::Pointer;
use crate::memory::parameters::ExtendedParameters;
use placemap::{GRANULARITY, page_size, raw};
use windows_sys::Win32::Foundation::*;

/// The values of a call's base and size.
#[derive(Clone, Copy)]
pub struct Range {
    pub address: usize,
    pub len: usize,
}

impl Range {
    /// The first address beyond it, or else the last that there is.
    pub fn end(self) -> usize {
        self.address.saturating_add(self.len)
    }

    /// The pages that it touches. It lies in the address space, as after a call that took it.
    pub fn pages(self) -> Self {
        let address = self.address - self.address % page_size();
        let len =
            if self.len == 0 { 0 } else { self.end().next_multiple_of(page_size()) - address };
        Self { address, len }
    }
}

/// The caller's variables for a base and a size.
pub struct InOut {
    pub base: Pointer<usize>,
    pub size: Pointer<usize>,
}

impl InOut {
    /// Runs `act` on the range, and stores the one that it gives.
    pub fn update(self, act: impl FnOnce(Range) -> Outcome<Range>) -> Outcome<Range> {
        let done =
            act(Range { address: self.base.output(1)?.get(0), len: self.size.output(1)?.get(0) })?;
        // The call may have closed or freed the variables' own pages. It has succeeded even so.
        _ = self.base.set(done.address);
        _ = self.size.set(done.len);
        Ok(done)
    }
}

/// Below 32, a count of the high bits of a 32-bit address that are to be clear. From there on, a
/// mask whose highest bit is the highest that an address may have. 0 sets no bound.
#[derive(Clone, Copy)]
pub struct ZeroBits(pub usize);

impl ZeroBits {
    /// Whether it is a count that no call takes.
    pub fn is_excessive(self) -> bool {
        (22..32).contains(&self.0)
    }

    /// The bound for a call that is given `base`. It holds only if the library is to choose that.
    pub fn bound(self, base: usize) -> Outcome<ExtendedParameters> {
        let mut parameters = ExtendedParameters::default();
        if self.0 != 0 && base == 0 {
            let highest = match self.0 {
                count @ ..32 => u32::MAX as usize >> count,
                mask => usize::MAX >> mask.leading_zeros(),
            };
            demand(highest >= GRANULARITY, STATUS_NO_MEMORY)?;
            // A bound makes the search slow, so none is set where every address meets it.
            if highest < raw::system_info().highest_address {
                parameters.placement.highest = highest;
            }
        }
        Ok(parameters)
    }
}
