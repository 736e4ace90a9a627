//! The builder methods that regions, placeholders and views share.

/// Defines them for a builder whose `placement` field is a [`Placement`](crate::raw::Placement).
macro_rules! placement_methods {
    () => {
        /// Uses exactly this address, which must be free and a multiple of
        /// [`GRANULARITY`](crate::GRANULARITY).
        #[doc(alias = "BaseAddress")]
        pub fn at(mut self, address: usize) -> Self {
            self.placement.address = address;
            self
        }

        /// Aligns the address to `align`, a power of two. It is always aligned to
        /// [`GRANULARITY`](crate::GRANULARITY).
        #[doc(alias = "Alignment")]
        pub fn align(mut self, align: usize) -> Self {
            // Anything else is left for the engine to refuse.
            self.placement.align =
                if align.is_power_of_two() { align.max(crate::GRANULARITY) } else { align.max(1) };
            self
        }

        /// Keeps every byte within these addresses, which need not be aligned.
        #[doc(alias = "MEM_ADDRESS_REQUIREMENTS")]
        pub fn within(mut self, addresses: std::ops::Range<usize>) -> Self {
            (self.placement.lowest, self.placement.highest) =
                crate::owners::options::bounds(addresses);
            self
        }

        /// Chooses the highest address that fits.
        #[doc(alias = "MEM_TOP_DOWN")]
        pub fn top_down(mut self) -> Self {
            self.placement.top_down = true;
            self
        }
    };
}

pub(crate) use placement_methods;

/// The tightest valid lowest and highest addresses inside `addresses`.
pub(crate) fn bounds(addresses: std::ops::Range<usize>) -> (usize, usize) {
    let system = crate::raw::system_info();
    let lowest = crate::model::align_up(addresses.start, crate::GRANULARITY);
    let end =
        crate::model::align_down(addresses.end, system.page_size).min(system.highest_address + 1);
    // Nothing fits in the first page, and a highest address of 0 would mean no bound.
    if lowest < end { (lowest, end - 1) } else { (0, system.page_size - 1) }
}

/// `placement`, moved onto the placeholder at `address`.
#[inline]
pub(crate) fn replacing(
    placement: crate::raw::Placement,
    address: usize,
) -> crate::Result<crate::raw::Placement> {
    if placement.address != 0 {
        return Err(crate::Error::invalid("the placeholder decides the address"));
    }
    Ok(crate::raw::Placement { address, replace: true, ..placement })
}
