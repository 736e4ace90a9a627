//! `placemap map`.

mod kernel;
mod regions;

use super::{Report, text};
use clap::builder::styling::AnsiColor;
pub use kernel::mapping_limit;
use regions::{Kind, Region};
use serde_json::{Value, json};
use std::io;

const BAR: u64 = 24;

fn colour(kind: Kind) -> AnsiColor {
    match kind {
        Kind::Image => AnsiColor::Magenta,
        Kind::Mapped => AnsiColor::Blue,
        Kind::Private => AnsiColor::Yellow,
        Kind::Placeholder => AnsiColor::Cyan,
    }
}

fn state(region: &Region) -> &'static str {
    if region.protection.is_some() { "committed" } else { "reserved" }
}

fn line(region: &Region) -> String {
    let line = format!(
        "{:012x}  {:>9}  {:<9}  {}  {:<18}  {:>9}  {:<4}  {}",
        region.range.start,
        text::size(region.size()),
        state(region),
        text::paint(colour(region.kind), &format!("{:<11}", region.kind.name())),
        region.protection.as_deref().unwrap_or("-"),
        text::size(region.resident),
        if region.nodes.is_empty() { "-".to_owned() } else { text::list(&region.nodes) },
        text::escape(region.name.as_deref().unwrap_or("")),
    );
    format!("{}\n", line.trim_end())
}

fn entry(region: &Region) -> Value {
    json!({
        "address": format!("{:#x}", region.range.start), "size": region.size(),
        "state": state(region), "type": region.kind.name(), "protection": region.protection,
        "resident": region.resident, "nodes": region.nodes, "name": region.name,
    })
}

/// The size of the regions, their committed bytes, and their resident bytes.
fn sum<'a>(regions: impl Iterator<Item = &'a Region>) -> [u64; 3] {
    regions.fold([0; 3], |[size, committed, resident], region| {
        let own = region.size();
        let own_committed = if region.protection.is_some() { own } else { 0 };
        [size + own, committed + own_committed, resident + region.resident]
    })
}

/// A table with one line for each kind, whose bars show its share of the whole.
fn totals(regions: &[Region]) -> (String, Value) {
    let all = sum(regions.iter());
    let mut lines =
        format!("{:<11}  {:>9}  {:>9} {:24}  {:>9}\n", "Type", "Size", "Committed", "", "Resident");
    let mut entries = json!({});
    for kind in Kind::ALL.map(Some).into_iter().chain([None]) {
        let part = sum(regions.iter().filter(|region| kind.is_none_or(|kind| kind == region.kind)));
        let bar = |column: usize| {
            let filled = "#".repeat((part[column] * BAR).div_ceil(all[column].max(1)) as usize);
            kind.map_or(" ".repeat(BAR as usize), |kind| {
                text::paint(colour(kind), &format!("{filled:.<24}"))
            })
        };
        let (name, [size, committed, resident]) =
            (kind.map_or("total", Kind::name), part.map(text::size));
        lines +=
            format!("{name:<11}  {size:>9}  {committed:>9} {}  {resident:>9} {}", bar(1), bar(2))
                .trim_end();
        lines += "\n";
        entries[name] = json!({ "size": part[0], "committed": part[1], "resident": part[2] });
    }
    (lines, entries)
}

pub fn report(pid: u32) -> io::Result<Report> {
    let mappings = kernel::mappings(pid)?;
    let exact = regions::from_library(pid, &mappings);
    let opted_in = exact.is_ok();
    let regions = exact.unwrap_or_else(|_| regions::from_kernel(&mappings));
    let (count, limit) = (mappings.len(), mapping_limit()?);
    let (table, totals) = totals(&regions);
    let mut lines = format!(
        "{:<12}  {:>9}  {:<9}  {:<11}  {:<18}  {:>9}  Node  Name\n",
        "Address", "Size", "State", "Type", "Protection", "Resident"
    );
    lines.extend(regions.iter().map(line));
    lines += &format!("\n{table}\n{count} of {limit} mappings (vm.max_map_count)\n");
    if !opted_in {
        lines += "Placeholders and guard pages show as reserved: the process has not opted in, or does not answer.\n";
    }
    let json = json!({
        "pid": pid, "opted_in": opted_in, "mappings": count, "mapping_limit": limit,
        "totals": totals, "regions": regions.iter().map(entry).collect::<Vec<_>>(),
    });
    Ok(Report { text: lines, json, is_healthy: true })
}
