//! Writes through one view, and reads through another.

fn main() -> placemap::Result<()> {
    let section = placemap::Section::new(4096)?;
    section.view().map()?.write_at(0, b"mirrored")?;
    let mut text = [0; 8];
    section.view().map()?.read_at(0, &mut text)?;
    println!("{}", text.escape_ascii());
    Ok(())
}
