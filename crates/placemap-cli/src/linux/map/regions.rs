//! An address space in Windows' terms.

use super::kernel::{self, Mapping};
use placemap::raw::{self, PageProtection, Process};
use placemap::{Protection, os};
use std::{collections::HashSet, io, ops::Range};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Image,
    Mapped,
    Private,
    Placeholder,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Image, Self::Mapped, Self::Private, Self::Placeholder];

    pub fn name(self) -> &'static str {
        ["image", "mapped", "private", "placeholder"][self as usize]
    }
}

/// Pages with one state, type and protection.
pub struct Region {
    pub range: Range<u64>,
    pub kind: Kind,
    /// `None` for reserved pages.
    pub protection: Option<String>,
    pub resident: u64,
    /// Linux counts these for a whole mapping, so a part of one gets its share.
    pub dirty: u64,
    pub swapped: u64,
    /// The start of its allocation.
    pub allocation: u64,
    /// The device and inode behind it.
    pub file: (u64, u64),
    /// The name of its section.
    pub section: Option<String>,
    pub nodes: Vec<u32>,
    pub name: Option<String>,
}

impl Region {
    pub fn size(&self) -> u64 {
        self.range.end - self.range.start
    }
}

/// Its `PAGE_*` name without the prefix.
fn spell(protection: PageProtection) -> String {
    const NAMES: [&str; 8] = [
        "NOACCESS",
        "READONLY",
        "READWRITE",
        "WRITECOPY",
        "EXECUTE",
        "EXECUTE_READ",
        "EXECUTE_READWRITE",
        "EXECUTE_WRITECOPY",
    ];
    let base = NAMES[protection.bits().trailing_zeros() as usize];
    format!("{base}{}", if protection.is_guard() { "+GUARD" } else { "" })
}

/// Hides the kernel's name for a section with no file, which is only its format.
fn name_of(mapping: &Mapping) -> Option<String> {
    let name = mapping.name.as_deref()?;
    Some(if name.starts_with("/memfd:placemap:") { "[section]" } else { name }.to_owned())
}

/// The kernel's mappings, read by the rules that a query applies to foreign memory.
pub fn from_kernel(mappings: &[Mapping]) -> Vec<Region> {
    let is_code = |mapping: &&Mapping| mapping.inode != 0 && mapping.mode.ends_with("xp");
    let modules: HashSet<_> =
        mappings.iter().filter(is_code).map(|code| (code.inode, &code.name)).collect();
    let region = |mapping: &Mapping| {
        let has = |letter: char| mapping.mode.contains(letter);
        let kind = match mapping.inode {
            0 => Kind::Private,
            inode if has('p') && modules.contains(&(inode, &mapping.name)) => Kind::Image,
            _ => Kind::Mapped,
        };
        let protection = match (has('w'), has('x'), kind == Kind::Mapped && has('p')) {
            (true, true, true) => Protection::ExecuteWriteCopy,
            (true, true, false) => Protection::ExecuteReadWrite,
            (true, false, true) => Protection::WriteCopy,
            (true, false, false) => Protection::ReadWrite,
            (false, true, _) => Protection::ExecuteRead,
            _ if has('r') => Protection::ReadOnly,
            _ => Protection::NoAccess,
        };
        let is_reserved = kind == Kind::Private && protection == Protection::NoAccess;
        Region {
            range: mapping.range.clone(),
            kind,
            protection: (!is_reserved || mapping.resident > 0).then(|| spell(protection.into())),
            resident: mapping.resident,
            dirty: mapping.dirty,
            swapped: mapping.swapped,
            allocation: mapping.range.start,
            file: (mapping.device, mapping.inode),
            section: None,
            nodes: mapping.nodes.clone(),
            name: name_of(mapping),
        }
    };
    let mut regions = Vec::from_iter(mappings.iter().map(region));
    for module in regions
        .chunk_by_mut(|a, b| a.kind == Kind::Image && b.kind == Kind::Image && a.file == b.file)
    {
        let base = module[0].allocation;
        module.iter_mut().for_each(|part| part.allocation = base);
    }
    regions
}

/// Asks the library in a process that has opted in.
pub fn from_library(pid: u32, mappings: &[Mapping]) -> io::Result<Vec<Region>> {
    let process = Process::open(pid)?;
    let pagemap = std::fs::File::open(format!("/proc/{pid}/pagemap"))?;
    let (mut regions, mut at) = (Vec::new(), 0);
    let mapped_end = mappings.last().map_or(0, |last| last.range.end as usize);
    while at < mapped_end.min(raw::system_info().highest_address) {
        let info = process.query(at).or_else(|_| process.outline(at))?;
        at = info.address + info.len;
        let kind = match info.kind {
            None => continue,
            Some(placemap::Kind::Image) => Kind::Image,
            Some(placemap::Kind::Mapped) => Kind::Mapped,
            _ if info.protection.is_none() && os::is_placeholder(&process, info.address)? => {
                Kind::Placeholder
            }
            _ => Kind::Private,
        };
        let (range, protection) = (info.address as u64..at as u64, info.protection.map(spell));
        let mut region = Region {
            range,
            kind,
            protection,
            resident: 0,
            dirty: 0,
            swapped: 0,
            allocation: info.allocation_base as u64,
            file: (0, 0),
            section: None,
            nodes: Vec::new(),
            name: None,
        };
        add_kernel_facts(&mut region, mappings, &pagemap)?;
        regions.push(region);
    }
    Ok(regions)
}

/// One region can span several mappings, and the kernel merges several regions into one.
fn add_kernel_facts(
    region: &mut Region,
    mappings: &[Mapping],
    pagemap: &std::fs::File,
) -> io::Result<()> {
    let Range { start, end } = region.range;
    let first = mappings.partition_point(|mapping| mapping.range.end <= start);
    for mapping in mappings[first..].iter().take_while(|mapping| mapping.range.start < end) {
        let part = mapping.range.start.max(start)..mapping.range.end.min(end);
        let [resident, swapped] = match [mapping.resident, mapping.swapped] {
            whole if whole == [0; 2] || part == mapping.range => whole,
            _ if region.protection.is_none() => [0; 2],
            _ => kernel::resident_in(pagemap, part)?,
        };
        region.resident += resident;
        region.swapped += swapped.min(mapping.swapped);
        region.dirty += (u128::from(mapping.dirty) * u128::from(resident)
            / u128::from(mapping.resident.max(1))) as u64;
        region.file = region.file.max((mapping.device, mapping.inode));
        region.nodes.extend(mapping.nodes.iter().filter(|_| resident > 0));
        region.name = region.name.take().or_else(|| name_of(mapping));
    }
    region.nodes.sort_unstable();
    region.nodes.dedup();
    Ok(())
}
