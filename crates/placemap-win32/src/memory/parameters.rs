//! Extended parameters.

use crate::abi::argument::Pointer;
use crate::abi::error::{fail, require};
use placemap::{Result, raw::Placement};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::*;

/// A `MEM_EXTENDED_PARAMETER`. The bits above its type are reserved.
#[repr(C)]
pub struct Parameter {
    kind: u64,
    value: u64,
}

const NONPAGED: u64 = 2;
const NONPAGED_LARGE: u64 = 8;
const NONPAGED_HUGE: u64 = 0x10;

/// What the extended parameters, or a call's own node argument, ask for.
#[derive(Clone, Copy, Default)]
pub struct ExtendedParameters {
    pub placement: Placement,
    pub locked: bool,
    pub large_pages: bool,
    /// The machine that an image must be for, or 0 for any.
    pub machine: Option<u16>,
}

/// `NUMA_NO_PREFERRED_NODE`.
pub const ANY_NODE: u32 = u32::MAX;

/// A `MEM_ADDRESS_REQUIREMENTS`.
#[repr(C)]
struct AddressRequirements {
    lowest: usize,
    highest: usize,
    alignment: usize,
}

pub fn node(number: u32) -> Option<u32> {
    (number != ANY_NODE).then_some(number)
}

impl ExtendedParameters {
    #[inline]
    pub fn on_node(number: u32) -> Self {
        let mut all = Self::default();
        all.placement.node = node(number);
        all
    }

    #[inline]
    pub fn read(parameters: Pointer<Parameter>, count: u32) -> Result<Self> {
        let mut all = Self::default();
        if count != 0 {
            require(!parameters.is_null(), ERROR_INVALID_PARAMETER)?;
            all.add_all(
                (0..count as usize).map(|index| parameters.cast(index * size_of::<Parameter>())),
            )?;
        }
        Ok(all)
    }

    fn add_all(&mut self, parameters: impl Iterator<Item = Pointer<Parameter>>) -> Result<()> {
        let mut seen = 0_u8;
        for parameter in parameters {
            let Parameter { kind, value } = parameter.get()?;
            require(kind < 8 && seen >> kind & 1 == 0, ERROR_INVALID_PARAMETER)?;
            seen |= 1 << kind;
            #[allow(non_upper_case_globals, reason = "they are Windows' names")]
            match kind as i32 {
                MemExtendedParameterAddressRequirements => {
                    let given = parameter.cast::<Pointer<AddressRequirements>>(8).get()?.get()?;
                    let placement = &mut self.placement;
                    (placement.lowest, placement.highest, placement.align) =
                        (given.lowest, given.highest, given.alignment);
                }
                // Callers set the 32-bit member, and the rest of the union may be anything.
                MemExtendedParameterNumaNode => self.placement.node = node(value as u32),
                MemExtendedParameterAttributeFlags => {
                    require(
                        value & !(NONPAGED | NONPAGED_LARGE | NONPAGED_HUGE) == 0,
                        ERROR_INVALID_PARAMETER,
                    )?;
                    require(value & NONPAGED_HUGE == 0, ERROR_NO_SYSTEM_RESOURCES)?;
                    (self.locked, self.large_pages) =
                        (value == NONPAGED, value & NONPAGED_LARGE != 0);
                }
                MemExtendedParameterImageMachine => self.machine = Some(value as u16),
                // No call here makes a handle of either kind.
                MemExtendedParameterPartitionHandle | MemExtendedParameterUserPhysicalHandle => {
                    return fail(ERROR_INVALID_HANDLE);
                }
                _ => return fail(ERROR_INVALID_PARAMETER),
            }
        }
        Ok(())
    }
}
