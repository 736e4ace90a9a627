//! Extended parameters.

use crate::argument::Pointer;
use crate::error::{fail, require};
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
pub struct Extras {
    pub placement: Placement,
    pub locked: bool,
    pub large_pages: bool,
}

pub fn node(number: u32) -> Option<u32> {
    (number != u32::MAX).then_some(number)
}

impl Extras {
    #[inline]
    pub fn on_node(number: u32) -> Self {
        let mut extras = Self::default();
        extras.placement.node = node(number);
        extras
    }

    /// # Safety
    /// There are `count` parameters.
    #[inline]
    pub unsafe fn read(parameters: Pointer<Parameter>, count: u32) -> Result<Self> {
        let mut extras = Self::default();
        if count != 0 {
            require(!parameters.is_null(), ERROR_INVALID_PARAMETER)?;
            // SAFETY: passed on to the caller.
            extras.add_all(unsafe { parameters.elements(count as usize) })?;
        }
        Ok(extras)
    }

    fn add_all(&mut self, parameters: impl Iterator<Item = Pointer<Parameter>>) -> Result<()> {
        let mut seen = 0_u8;
        for parameter in parameters {
            let Parameter { kind, value } = parameter.check_mapped()?.get()?;
            require(kind < 8 && seen >> kind & 1 == 0, ERROR_INVALID_PARAMETER)?;
            seen |= 1 << kind;
            #[allow(non_upper_case_globals, reason = "they are Windows' names")]
            match kind as i32 {
                MemExtendedParameterAddressRequirements => {
                    // SAFETY: for this type the value is a pointer to three words.
                    let words = unsafe { parameter.cast::<Pointer<[usize; 3]>>().at(1) }.get()?;
                    let placement = &mut self.placement;
                    [placement.lowest, placement.highest, placement.align] =
                        words.check_mapped()?.get()?;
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
