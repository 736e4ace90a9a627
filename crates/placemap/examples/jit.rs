//! Runs generated code in both usual ways: write-then-protect, and two views of one section.
#![allow(unsafe_code, reason = "it calls the code that it makes")]

use placemap::{Protection, Region, Result, Section, raw};

/// A function that takes nothing and returns `value`.
fn compile(value: u16) -> Vec<u8> {
    if cfg!(target_arch = "x86_64") {
        // mov eax, value; ret
        [&[0xB8][..], &u32::from(value).to_le_bytes(), &[0xC3]].concat()
    } else {
        // movz w0, value; ret
        [0x5280_0000 | u32::from(value) << 5, 0xD65F_03C0].map(u32::to_le_bytes).concat()
    }
}

/// # Safety
/// `code` is executable, and holds the `len` bytes of a result of [`compile`].
unsafe fn run(code: *mut u8, len: usize) -> Result<u32> {
    raw::flush_instruction_cache(code.addr(), len)?;
    // SAFETY: passed on to the caller.
    Ok(unsafe { std::mem::transmute::<*mut u8, extern "C" fn() -> u32>(code) }())
}

fn main() -> Result<()> {
    let code = compile(42);
    let mut region = Region::new(code.len())?;
    region.bytes_mut(..code.len())?.copy_from_slice(&code);
    region.protect(.., Protection::ExecuteRead)?;
    // SAFETY: the code was just written and made executable.
    println!("write, then protect: {}", unsafe { run(region.as_ptr(), code.len()) }?);

    // No address is ever writable and executable, and patching takes no system call.
    let section = Section::options().protection(Protection::ExecuteReadWrite).create(1 << 16)?;
    let writable = section.view().map()?;
    let executable = section.view().protection(Protection::ExecuteRead).map()?;
    for value in [1, 2] {
        writable.write_at(0, &compile(value))?;
        // SAFETY: the second view shows what the first one wrote.
        println!("two views: {}", unsafe { run(executable.as_ptr(), code.len()) }?);
    }
    Ok(())
}
