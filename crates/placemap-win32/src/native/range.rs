//! The base and the size that a call takes and gives back, and the bound on a base.

use crate::abi::argument::Pointer;
use crate::abi::error::fail;
use crate::memory::parameters::{ANY_NODE, ExtendedParameters};
use placemap::{GRANULARITY, Result, page_size, raw};
use windows_sys::Win32::Foundation::*;

/// Runs `act` on a base and a size, and stores the two that it gives.
pub fn in_place(
    base: Pointer<usize>,
    size: Pointer<usize>,
    act: impl FnOnce(usize, usize) -> Result<(usize, usize)>,
) -> Result<()> {
    let (base, size) = (base.output(1)?, size.output(1)?);
    let done = act(base.get(0), size.get(0))?;
    base.put(done.0);
    size.put(done.1);
    Ok(())
}

pub fn pages(address: usize, len: usize) -> (usize, usize) {
    let start = address - address % page_size();
    (start, (address + len).next_multiple_of(page_size()) - start)
}

/// `zero_bits` is a count of the high bits of 32 that are to be clear, or else a mask.
pub fn below(zero_bits: usize) -> Result<ExtendedParameters> {
    let mut parameters = ExtendedParameters::on_node(ANY_NODE);
    parameters.placement.highest = match zero_bits {
        0 => 0,
        1..=15 => (u32::MAX >> zero_bits) as usize,
        GRANULARITY.. => {
            (usize::MAX >> zero_bits.leading_zeros()).min(raw::system_info().highest_address)
        }
        _ => return fail(ERROR_INVALID_PARAMETER),
    };
    Ok(parameters)
}
