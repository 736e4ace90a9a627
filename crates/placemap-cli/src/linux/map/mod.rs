//! `placemap map`.

mod allocations;
mod kernel;
mod picture;
mod regions;

use super::{Report, text};
use clap::builder::styling::AnsiColor;
pub use kernel::mapping_limit;
use regions::{Kind, Region};
use serde_json::{Value, json};
use std::io;

const BAR: u64 = 24;

#[derive(clap::Args)]
pub struct Options {
    /// The process to show
    pid: u32,
    /// Show one line for each allocation, with dirty and swapped bytes and the names of sections
    #[arg(long)]
    allocations: bool,
    /// Show only totals: by type, for heaps and stacks, and the largest free gap
    #[arg(long, conflicts_with = "allocations")]
    summary: bool,
    /// Order the lines by this column, the largest first
    #[arg(long, value_name = "COLUMN", default_value = "address")]
    sort: allocations::Order,
    /// Show what has changed since this output of --json was saved
    #[arg(long, value_name = "FILE", conflicts_with_all = ["allocations", "summary"])]
    diff: Option<std::path::PathBuf>,
    /// Also draw the address space into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<std::path::PathBuf>,
}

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
        "dirty": region.dirty, "swapped": region.swapped, "section": region.section,
        "allocation": format!("{:#x}", region.allocation),
    })
}

/// A table with one line for each kind, whose bars show its share of the whole.
fn totals(regions: &[Region]) -> (String, Value) {
    let all = allocations::amounts(regions);
    let mut lines =
        format!("{:<11}  {:>9}  {:>9} {:24}  {:>9}\n", "Type", "Size", "Committed", "", "Resident");
    let mut entries = json!({});
    for kind in Kind::ALL.map(Some).into_iter().chain([None]) {
        let part = allocations::amounts(
            regions.iter().filter(|region| kind.is_none_or(|kind| kind == region.kind)),
        );
        let bar = |column: usize| {
            let filled = "#".repeat((part[column] * BAR).div_ceil(all[column].max(1)) as usize);
            kind.map_or(" ".repeat(BAR as usize), |kind| {
                text::paint(colour(kind), &format!("{filled:.<24}"))
            })
        };
        let (name, [size, committed, resident, ..]) =
            (kind.map_or("total", Kind::name), part.map(text::size));
        lines +=
            format!("{name:<11}  {size:>9}  {committed:>9} {}  {resident:>9} {}", bar(1), bar(2))
                .trim_end();
        lines += "\n";
        entries[name] = json!({ "size": part[0], "committed": part[1], "resident": part[2] });
    }
    (lines, entries)
}

fn name_sections(regions: &mut [Region]) {
    // Where this user has no folder of names, no section has one.
    let named = placemap::os::named_sections().unwrap_or_default();
    let names = std::collections::HashMap::<_, _>::from_iter(
        named.iter().map(|section| (section.file, section.name.to_string())),
    );
    regions.iter_mut().for_each(|region| region.section = names.get(&region.file).cloned());
}

pub fn report(options: &Options) -> io::Result<Report> {
    let about = |path: &std::path::Path, error: io::Error| {
        io::Error::other(text::escape(&format!("{}: {error}", path.display())))
    };
    let pid = options.pid;
    let mappings = kernel::mappings(pid)?;
    let exact = regions::from_library(pid, &mappings);
    let opted_in = exact.is_ok();
    let mut regions = exact.unwrap_or_else(|_| regions::from_kernel(&mappings));
    name_sections(&mut regions);
    let (summary, mut json) = allocations::summary(&regions, &kernel::stack_pointers(pid));
    let mut grouped = allocations::group(&regions);
    if let Some(path) = &options.svg {
        std::fs::write(path, picture::draw(pid, &grouped)).map_err(|error| about(path, error))?;
    }
    options.sort.sort(&mut regions, |region| allocations::amounts([region]));
    options.sort.sort(&mut grouped, |allocation| allocation.amounts);
    let (count, limit) = (mappings.len(), mapping_limit()?);
    let (table, totals) = totals(&regions);
    let mut lines = format!(
        "{:<12}  {:>9}  {:<9}  {:<11}  {:<18}  {:>9}  Node  Name\n",
        "Address", "Size", "State", "Type", "Protection", "Resident"
    );
    lines.extend(regions.iter().map(line));
    let body = match (options.summary, options.allocations) {
        (true, _) => format!("{table}\n{summary}"),
        (_, true) => format!("{}\n{table}\n{summary}", allocations::table(&grouped)),
        _ => format!("{lines}\n{table}\n"),
    };
    lines = format!("{body}{count} of {limit} mappings (vm.max_map_count)\n");
    if !opted_in {
        lines += "Placeholders and guard pages show as reserved: the process has not opted in, or does not answer.\n";
    }
    json["pid"] = pid.into();
    (json["opted_in"], json["mappings"], json["mapping_limit"], json["totals"]) =
        (opted_in.into(), count.into(), limit.into(), totals);
    if !options.summary {
        json["regions"] = regions.iter().map(entry).collect();
        json["allocations"] = grouped.iter().map(allocations::Allocation::entry).collect();
    }
    if let Some(path) = &options.diff {
        let compare =
            || allocations::difference(&serde_json::from_slice(&std::fs::read(path)?)?, &grouped);
        (lines, json["changes"]) = compare().map_err(|error| about(path, error))?;
    }
    Ok(Report { text: lines, json, is_healthy: true })
}
