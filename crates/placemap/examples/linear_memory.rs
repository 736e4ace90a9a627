//! A WebAssembly-style linear memory. Any 32-bit index plus any 32-bit offset lands in the
//! reservation, so an access needs no check: beyond the committed part, it traps.
#![allow(unsafe_code, reason = "it lets accesses fault")]

use placemap::{Protection, Region, Result, raw};

const WASM_PAGE: usize = 64 << 10;

struct Memory {
    region: Region,
    pages: usize,
}

impl Memory {
    fn grow(&mut self, pages: usize) -> Result<()> {
        self.region.commit(..(self.pages + pages) * WASM_PAGE, Protection::ReadWrite)?;
        self.pages += pages;
        Ok(())
    }

    /// Adds one to a byte, and gives it. A trap gives the guest's address.
    fn increment(&mut self, index: u32, offset: u32) -> Result<Result<u8, usize>> {
        let byte = self.region.as_ptr().wrapping_add(index as usize + offset as usize);
        // SAFETY: the byte is in the region and not borrowed, and the closure owns nothing.
        let outcome = unsafe {
            raw::catch(|| {
                byte.write_volatile(byte.read_volatile() + 1);
                byte.read_volatile()
            })
        }?;
        Ok(outcome.map_err(|trap| trap.address - self.region.as_ptr().addr()))
    }
}

fn main() -> Result<()> {
    let mut memory = Memory { region: Region::reserve(8 << 30)?, pages: 0 };
    memory.grow(1)?;
    assert_eq!(memory.increment(65_535, 0)?, Ok(1));
    assert_eq!(memory.increment(65_535, 1)?, Err(65_536));
    assert_eq!(memory.increment(u32::MAX, u32::MAX)?, Err((8 << 30) - 2));
    memory.grow(1)?;
    assert_eq!(memory.increment(65_535, 1)?, Ok(1));
    println!("two accesses trapped, and the memory grew in place");
    Ok(())
}
