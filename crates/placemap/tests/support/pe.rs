//! A small PE file, made by hand.

pub const CODE: &[u8] = b"machine code";
pub const DATA: &[u8] = b"initial data";

/// An image of five pages: headers, code, and three pages of data of which the file holds a part.
pub fn build(is_64_bit: bool) -> Vec<u8> {
    build_aligned(is_64_bit, placemap::page_size() as u32)
}

/// The same, in five units of another size.
pub fn build_aligned(is_64_bit: bool, unit: u32) -> Vec<u8> {
    let mut file = vec![0; 0x600];
    let mut put = |at: usize, bytes: &[u8]| file[at..at + bytes.len()].copy_from_slice(bytes);
    let words =
        |values: &[u32]| values.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>();
    let (machine, magic, optional_len) =
        if is_64_bit { (0x8664, 0x20B, 240) } else { (0x14C, 0x10B, 224) };
    put(0, b"MZ");
    put(
        60,
        &words(&[0x40, 0x4550, machine | 2 << 16, 0, 0, 0, optional_len | 0x2022 << 16, magic]),
    );
    let optional = 0x58;
    put(optional + if is_64_bit { 24 } else { 28 }, &words(&[0x3000_0000]));
    // Alignments, versions, the sizes of the image and of the headers, a checksum and a subsystem.
    put(optional + 32, &words(&[unit, 0x200, 6, 0, 6, 0, 5 * unit, 0x200, 0, 3]));
    put(optional + optional_len as usize - 132, &words(&[16]));
    let table = optional + optional_len as usize;
    put(table, b".text");
    put(table + 8, &words(&[0x100, unit, 0x200, 0x200, 0, 0, 0, 0x6000_0020]));
    put(table + 40, b".data");
    put(table + 48, &words(&[5 * unit / 2, 2 * unit, 0x200, 0x400, 0, 0, 0, 0xC000_0040]));
    put(0x200, CODE);
    put(0x400, DATA);
    file
}
