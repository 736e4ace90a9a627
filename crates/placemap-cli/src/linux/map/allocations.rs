//! Allocations, and what is said of them as a whole.

use super::regions::{Kind, Region};
use crate::linux::text;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::io;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Order {
    Address,
    Size,
    Committed,
    Resident,
    Dirty,
    Swapped,
}

const COLUMNS: [&str; 5] = ["size", "committed", "resident", "dirty", "swapped"];

/// The bytes of some regions, in the order of [`COLUMNS`].
pub fn amounts<'a>(regions: impl IntoIterator<Item = &'a Region>) -> [u64; 5] {
    regions.into_iter().fold([0; 5], |sum, region| {
        let own = [
            region.size(),
            region.protection.as_ref().map_or(0, |_| region.size()),
            region.resident,
            region.dirty,
            region.swapped,
        ];
        std::array::from_fn(|column| sum[column] + own[column])
    })
}

fn amounts_as_json(amounts: [u64; 5]) -> Value {
    Value::from_iter(COLUMNS.into_iter().zip(amounts))
}

fn columns(amounts: [u64; 5]) -> String {
    amounts.map(|bytes| format!("{:>9}", text::size(bytes))).join("  ")
}

const HEADINGS: &str = "     Size  Committed   Resident      Dirty    Swapped";

impl Order {
    /// The largest comes first, but for addresses.
    pub fn sort<T>(self, items: &mut [T], amounts: impl Fn(&T) -> [u64; 5]) {
        if let Some(column) = (self as usize).checked_sub(1) {
            items.sort_by_cached_key(|item| std::cmp::Reverse(amounts(item)[column]));
        }
    }
}

pub struct Allocation {
    pub address: u64,
    pub kind: Kind,
    pub amounts: [u64; 5],
    pub name: Option<String>,
}

pub fn group(regions: &[Region]) -> Vec<Allocation> {
    let one = |parts: &[Region]| Allocation {
        address: parts[0].range.start,
        kind: parts[0].kind,
        amounts: amounts(parts),
        name: parts.iter().find_map(|part| part.section.clone().or_else(|| part.name.clone())),
    };
    regions.chunk_by(|a, b| a.allocation == b.allocation).map(one).collect()
}

impl Allocation {
    pub fn end(&self) -> u64 {
        self.address + self.amounts[0]
    }

    pub fn entry(&self) -> Value {
        let mut entry = amounts_as_json(self.amounts);
        (entry["address"], entry["type"], entry["name"]) =
            (json!(format!("{:#x}", self.address)), json!(self.kind.name()), json!(self.name));
        entry
    }
}

pub fn table(allocations: &[Allocation]) -> String {
    let line = |one: &Allocation| {
        let line = format!(
            "{:012x}  {:<11}  {}  {}",
            one.address,
            one.kind.name(),
            columns(one.amounts),
            text::escape(one.name.as_deref().unwrap_or(""))
        );
        format!("{}\n", line.trim_end())
    };
    format!(
        "Address       Type         {HEADINGS}  Name\n{}",
        String::from_iter(allocations.iter().map(line))
    )
}

/// The totals for heaps, stacks and all, and the largest free gap.
pub fn summary(regions: &[Region], stack_pointers: &[u64]) -> (String, Value) {
    let is_named = |region: &Region, name| region.name.as_deref() == Some(name);
    // glibc's other arenas are blocks of 64 MiB, of which the first part is committed.
    let is_arena = |pair: &&[Region]| {
        pair[0].range.start.is_multiple_of(64 << 20)
            && pair[1].range.end - pair[0].range.start == 64 << 20
            && pair[0].protection.is_some()
            && pair[1].protection.is_none()
            && pair.iter().all(|part| part.kind == Kind::Private)
    };
    let heap = amounts(
        regions
            .iter()
            .filter(|region| is_named(region, "[heap]"))
            .chain(regions.windows(2).filter(is_arena).flatten()),
    );
    let stack = amounts(regions.iter().filter(|region| {
        is_named(region, "[stack]")
            || stack_pointers.iter().any(|pointer| region.range.contains(pointer))
    }));
    let system = placemap::raw::system_info();
    let ends = [system.lowest_address as u64]
        .into_iter()
        .chain(regions.iter().map(|region| region.range.end));
    let starts =
        regions.iter().map(|region| region.range.start).chain([system.highest_address as u64 + 1]);
    let (gap, at) = ends
        .zip(starts)
        .map(|(end, start)| (start.saturating_sub(end), end))
        .max()
        .unwrap_or_default();
    let rows = [("heap", heap), ("stack", stack), ("all", amounts(regions))]
        .map(|(name, amounts)| format!("{name:<11}  {}\n", columns(amounts)));
    let text = format!(
        "Use          {HEADINGS}\n{}\nThe largest free gap is {}, at {at:012x}\n",
        rows.concat(),
        text::size(gap)
    );
    (
        text,
        json!({ "all": amounts_as_json(amounts(regions)), "heap": amounts_as_json(heap), "stack": amounts_as_json(stack), "largest_free": { "address": format!("{at:#x}"), "size": gap } }),
    )
}

/// What has come, gone or changed since `saved`, the greatest growth in committed bytes first.
pub fn difference(saved: &Value, now: &[Allocation]) -> io::Result<(String, Value)> {
    let unreadable = || io::Error::other("the file is not the JSON of `placemap map`");
    // The first release wrote no allocations.
    let before =
        saved["allocations"].as_array().ok_or_else(|| match saved["regions"].is_array() {
            true => {
                io::Error::other("the file lists no allocations; save it again with this version")
            }
            false => unreadable(),
        })?;
    let (now, mut pairs) = (Vec::from_iter(now.iter().map(Allocation::entry)), BTreeMap::new());
    for (side, entry) in
        before.iter().map(|entry| (0, entry)).chain(now.iter().map(|entry| (1, entry)))
    {
        let key = entry["address"].as_str().zip(entry["type"].as_str()).ok_or_else(unreadable)?;
        pairs.entry((key, entry["name"].as_str())).or_insert([None; 2])[side] = Some(entry);
    }
    let (mut changes, mut total) = (Vec::new(), [0; 3]);
    for (((address, kind), name), sides) in pairs {
        let amount = |side: usize, column: &str| {
            sides[side].and_then(|entry| entry[column].as_i64()).unwrap_or(0)
        };
        let growth = ["size", "committed", "resident"]
            .map(|column| amount(1, column).saturating_sub(amount(0, column)));
        let change = ["changed", "new", "gone"]
            [usize::from(sides[0].is_none()) + 2 * usize::from(sides[1].is_none())];
        total = std::array::from_fn(|column| growth[column].saturating_add(total[column]));
        changes.extend((growth != [0; 3]).then_some((growth, change, address, kind, name)));
    }
    changes.sort_by_key(|change| std::cmp::Reverse((change.0[1], change.0[2])));
    let signed = |growth: [i64; 3]| {
        growth
            .map(|bytes| {
                format!(
                    "{:>11}",
                    format!(
                        "{}{}",
                        if bytes < 0 { '-' } else { '+' },
                        text::size(bytes.unsigned_abs())
                    )
                )
            })
            .concat()
    };
    let mut lines = String::from(
        "Change   Address         Type              Size  Committed   Resident  Name\n",
    );
    let mut entries = Vec::new();
    for (growth, change, address, kind, name) in changes {
        lines += text::escape(&format!(
            "{change:<7}  {address:<14}  {kind:<11}{}  {}",
            signed(growth),
            name.unwrap_or("")
        ))
        .trim_end();
        lines += "\n";
        entries.push(json!({ "change": change, "address": address, "type": kind, "name": name, "size": growth[0], "committed": growth[1], "resident": growth[2] }));
    }
    Ok((format!("{lines}{:<36}{}\n", "total", signed(total)), entries.into()))
}
