//! What `/proc` tells of another process.

use std::collections::HashMap;
use std::os::unix::fs::FileExt;
use std::{fs, io, ops::Range};

/// One entry of `smaps`.
pub struct Mapping {
    pub range: Range<u64>,
    /// Such as `rw-p`.
    pub mode: String,
    pub device: u64,
    pub inode: u64,
    pub name: Option<String>,
    pub resident: u64,
    pub dirty: u64,
    pub swapped: u64,
    /// The nodes that hold some of its pages.
    pub nodes: Vec<u32>,
}

pub fn mapping_limit() -> io::Result<u64> {
    fs::read_to_string("/proc/sys/vm/max_map_count")?.trim().parse().map_err(io::Error::other)
}

/// Paths need not be UTF-8. The kernel escapes any newline in them.
fn read(pid: u32, file: &str) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/{file}"))?).into_owned())
}

fn hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text, 16).ok()
}

fn heading(line: &str) -> Option<Mapping> {
    let mut words = line.splitn(6, ' ');
    let (start, end) = words.next()?.split_once('-')?;
    Some(Mapping {
        range: hex(start)?..hex(end)?,
        mode: words.next()?.to_owned(),
        device: words.nth(1)?.split_once(':').and_then(|(major, minor)| {
            Some(hex(major)? << 8 | hex(minor)? & 0xFF | hex(minor)? >> 8 << 20)
        })?,
        inode: words.next()?.parse().ok()?,
        name: words.next().map(str::trim_start).filter(|name| !name.is_empty()).map(String::from),
        resident: 0,
        dirty: 0,
        swapped: 0,
        nodes: Vec::new(),
    })
}

/// Adds a line of sizes to its mapping.
fn count(mapping: &mut Mapping, line: &str) -> Option<()> {
    let (label, value) = line.split_once(':')?;
    let total = match label {
        "Rss" | "Shared_Hugetlb" | "Private_Hugetlb" => &mut mapping.resident,
        "Shared_Dirty" | "Private_Dirty" => &mut mapping.dirty,
        "Swap" => &mut mapping.swapped,
        _ => return None,
    };
    *total += value.strip_suffix(" kB")?.trim().parse::<u64>().ok()? << 10;
    Some(())
}

/// The stack pointers of the threads that are asleep, as far as the kernel tells this user.
pub fn stack_pointers(pid: u32) -> Vec<u64> {
    let tasks = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let pointer = |task: fs::DirEntry| {
        hex(fs::read_to_string(task.path().join("syscall"))
            .ok()?
            .split_whitespace()
            .nth_back(1)?
            .strip_prefix("0x")?)
    };
    tasks.filter_map(pointer).collect()
}

/// The start of a mapping and its nodes, from a line of `numa_maps`.
fn nodes(line: &str) -> Option<(u64, Vec<u32>)> {
    let node = |word: &str| word.strip_prefix('N')?.split_once('=')?.0.parse().ok();
    let mut words = line.split(' ');
    Some((hex(words.next()?)?, words.filter_map(node).collect()))
}

pub fn mappings(pid: u32) -> io::Result<Vec<Mapping>> {
    let smaps = read(pid, "smaps").map_err(|error| {
        io::Error::other(match error.kind() {
            io::ErrorKind::NotFound => format!("no process has the id {pid}"),
            io::ErrorKind::PermissionDenied => {
                format!("only its owner or root may read process {pid}")
            }
            _ => format!("cannot read process {pid}: {error}"),
        })
    })?;
    let mut mappings: Vec<Mapping> = Vec::new();
    for line in smaps.split('\n') {
        if let Some(mapping) = heading(line) {
            mappings.push(mapping);
        } else if let Some(last) = mappings.last_mut() {
            count(last, line);
        }
    }
    // A kernel without NUMA has no such file.
    let placed: Option<HashMap<_, _>> =
        read(pid, "numa_maps").ok().map(|text| text.lines().filter_map(nodes).collect());
    for mapping in mappings.iter_mut().filter(|mapping| mapping.resident > 0) {
        let known = |placed: &HashMap<u64, Vec<u32>>| placed.get(&mapping.range.start).cloned();
        mapping.nodes = placed.as_ref().map_or(Some(vec![0]), known).unwrap_or_default();
    }
    // In the list, a newline looks like the four characters that stand for it. A link has no escapes.
    for mapping in &mut mappings {
        let Range { start, end } = mapping.range;
        if let Some(name) = mapping.name.as_mut().filter(|name| name.contains("\\012"))
            && let Ok(path) = fs::read_link(format!("/proc/{pid}/map_files/{start:x}-{end:x}"))
        {
            *name = path.to_string_lossy().into_owned();
        }
    }
    // The kernel lists this page for every process, but it is not a mapping.
    mappings.retain(|mapping| mapping.name.as_deref() != Some("[vsyscall]"));
    Ok(mappings)
}

/// The bytes of `range` that are in RAM, and in swap.
pub fn resident_in(pagemap: &fs::File, range: Range<u64>) -> io::Result<[u64; 2]> {
    const BATCH: u64 = 1 << 13;
    let page = placemap::page_size() as u64;
    let (pages, mut present) = (range.start / page..range.end / page, [0; 2]);
    for first in pages.clone().step_by(BATCH as usize) {
        let mut entries = vec![0; (pages.end - first).min(BATCH) as usize * 8];
        pagemap.read_exact_at(&mut entries, first * 8)?;
        for entry in entries.as_chunks().0.iter().map(|entry| u64::from_ne_bytes(*entry)) {
            present = [present[0] + (entry >> 63), present[1] + (entry >> 62 & 1)];
        }
    }
    Ok(present.map(|count| count * page))
}
