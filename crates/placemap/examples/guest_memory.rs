//! The memory map of a games console: RAM that shows at several addresses, a ROM, and a hole for
//! device registers that the emulator handles itself.

use placemap::{AddressSpace, Protection, Result, Section};

const RAM_LEN: usize = 2 << 20;
const RAM_MIRRORS: [usize; 3] = [0, 0x8000_0000, 0xA000_0000];
const SCRATCH: usize = 0x1F80_0000;
const REGISTERS: usize = 0x1F90_0000;
const ROM: usize = 0xBFC0_0000;

fn load(guest: &AddressSpace, address: usize) -> Result<u32> {
    let mut word = [0; 4];
    guest.read_at(address, &mut word).map(|()| u32::from_le_bytes(word))
}

fn main() -> Result<()> {
    let mut guest = AddressSpace::reserve(1 << 32)?;
    let ram = Section::new(RAM_LEN as u64)?;
    for base in RAM_MIRRORS {
        guest.map(base..base + RAM_LEN, &ram, 0, Protection::ReadWrite)?;
    }
    guest.map_private(SCRATCH..SCRATCH + (1 << 16), Protection::ReadWrite)?;
    guest.map_private(ROM..ROM + (512 << 10), Protection::ReadWrite)?;
    guest.write_at(ROM, &0xB007_C0DE_u32.to_le_bytes())?;
    guest.protect(ROM..ROM + (512 << 10), Protection::ReadOnly)?;

    guest.write_at(0x100, &0xCAFE_F00D_u32.to_le_bytes())?;
    for address in RAM_MIRRORS.map(|base| base + 0x100).into_iter().chain([ROM, REGISTERS]) {
        match load(&guest, address) {
            Ok(word) => println!("{address:#010x} holds {word:#010x}"),
            Err(_) => println!("{address:#010x} is not mapped"),
        }
    }
    println!("a store to the ROM is refused: {}", guest.write_at(ROM, &[0]).is_err());

    // The guest switches a bank out. The rest of that mirror, and the RAM itself, stay.
    guest.unmap(0..1 << 16)?;
    println!("low bank is gone: {}", load(&guest, 0x100).is_err());
    println!("its RAM still holds {:#010x}", load(&guest, 0x8000_0100)?);
    Ok(())
}
