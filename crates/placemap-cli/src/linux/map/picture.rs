//! The address space as SVG. It has a bounded number of rows, however many allocations there are.

use super::allocations::Allocation;
use super::regions::Kind;
use crate::linux::text::{escape, size};

const ROWS: usize = 48;
const ROW: usize = 17;
const TOP: usize = 84;
const LEFT: f64 = 120.0;
const BAR: f64 = 380.0;
/// A gap of this size gets a line of its own.
const HUGE: u64 = 1 << 30;

fn colour(kind: Kind) -> &'static str {
    ["#8e44ad", "#2a78b5", "#d9821e", "#149c8c"][kind as usize]
}

fn text(x: f64, y: usize, style: &str, words: &str) -> String {
    let words = escape(words)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace(['\u{FFFE}', '\u{FFFF}'], "?");
    format!("<text x=\"{x:.0}\" y=\"{y}\" {style}>{words}</text>\n")
}

fn block(x: f64, y: usize, width: f64, fill: &str, opacity: f64) -> String {
    format!(
        "<rect x=\"{x:.1}\" y=\"{y}\" width=\"{width:.1}\" height=\"13\" fill=\"{fill}\" fill-opacity=\"{opacity}\"/>\n"
    )
}

/// Reserved, committed and resident.
const SHADES: [f64; 3] = [0.16, 0.4, 1.0];

fn sum<'a>(parts: impl Iterator<Item = &'a Allocation>) -> [u64; 3] {
    parts.fold([0; 3], |sum, part| std::array::from_fn(|column| sum[column] + part.amounts[column]))
}

/// Cuts the list where that tells the most: at huge gaps, and around what is large or named.
fn rows(all: &[Allocation]) -> Vec<&[Allocation]> {
    let weight = |one: &Allocation| {
        one.amounts[0] / 16
            + one.amounts[1]
            + 4 * one.amounts[2]
            + if one.name.is_some() { 1 << 20 } else { 0 }
    };
    let worth = |cut: &usize| {
        let (low, high) = (&all[cut - 1], &all[*cut]);
        let is_alike =
            low.kind == high.kind && low.name == high.name && low.amounts[0] == high.amounts[0];
        let gap = Some(high.address.saturating_sub(low.end())).filter(|&gap| gap >= HUGE);
        (gap, if is_alike { 0 } else { weight(low).max(weight(high)) })
    };
    let mut cuts = Vec::from_iter((1..all.len()).filter(|cut| worth(cut) != (None, 0)));
    cuts.sort_by_cached_key(|cut| std::cmp::Reverse(worth(cut)));
    // Of equal cuts it takes all or none, since a few of them would tell nothing.
    if let Some(too_little) = cuts.get(ROWS - 1).map(worth) {
        cuts.retain(|cut| worth(cut) > too_little);
    }
    cuts.extend([0, all.len()]);
    cuts.sort_unstable();
    cuts.windows(2).map(|ends| &all[ends[0]..ends[1]]).filter(|row| !row.is_empty()).collect()
}

fn row(y: usize, parts: &[Allocation], largest: u64) -> String {
    // Lengths go by the logarithm, so that a page and a terabyte both show. Within one, shares are true.
    let whole = sum(parts.iter());
    let width = BAR * ((whole[0] as f64).log2() - 10.0) / ((largest as f64).log2() - 10.0);
    let (mut drawn, mut x) = (
        text(8.0, y + 11, "font-family=\"monospace\"", &format!("{:012x}", parts[0].address)),
        LEFT,
    );
    for kind in Kind::ALL {
        let widths = sum(parts.iter().filter(|part| part.kind == kind)).map(|bytes| {
            if bytes == 0 { 0.0 } else { (width * bytes as f64 / whole[0] as f64).max(1.0) }
        });
        drawn.extend(
            widths
                .iter()
                .zip(SHADES)
                .filter(|layer| *layer.0 > 0.0)
                .map(|(&width, shade)| block(x, y, width, colour(kind), shade)),
        );
        x += widths[0];
    }
    drawn.extend((1..).zip(whole).map(|(column, bytes)| {
        text(LEFT + BAR + 78.0 * f64::from(column), y + 11, "text-anchor=\"end\"", &size(bytes))
    }));
    let named = parts
        .iter()
        .filter(|part| part.name.is_some())
        .max_by_key(|part| part.amounts[0])
        .and_then(|part| part.name.as_deref());
    let name = named.map(|name| {
        String::from_iter(
            name.rsplit_once('/')
                .filter(|_| name.starts_with('/'))
                .map_or(name, |path| path.1)
                .chars()
                .take(32),
        )
    });
    let label = match (parts.len(), name) {
        (1, name) => name.unwrap_or_default(),
        (count, None) => format!("{count} allocations"),
        (count, Some(name)) => format!("{count} allocations, with {name}"),
    };
    drawn + &text(LEFT + BAR + 248.0, y + 11, "", &label)
}

pub fn draw(pid: u32, all: &[Allocation]) -> String {
    let ([reserved, committed, resident], rows) = (sum(all.iter()).map(size), rows(all));
    let mut drawn = text(
        8.0,
        20,
        "font-size=\"14\" font-weight=\"bold\"",
        &format!(
            "Process {pid}: {} allocations, {reserved} reserved, {committed} committed, {resident} resident",
            all.len()
        ),
    );
    let shades = ["reserved", "committed", "resident"]
        .into_iter()
        .zip(SHADES)
        .map(|(name, shade)| (name, "#444", shade));
    for (index, (name, fill, shade)) in
        (0..).zip(Kind::ALL.map(|kind| (kind.name(), colour(kind), 1.0)).into_iter().chain(shades))
    {
        let x = 8.0 + 105.0 * f64::from(index);
        drawn += &(block(x, 34, 18.0, fill, shade) + &text(x + 23.0, 45, "", name));
    }
    drawn += &(text(8.0, TOP - 8, "font-weight=\"bold\"", "Address")
        + &text(LEFT, TOP - 8, "font-weight=\"bold\"", "Size, by its logarithm"));
    drawn.extend((1..).zip(["Size", "Committed", "Resident"]).map(|(column, name)| {
        text(
            LEFT + BAR + 78.0 * f64::from(column),
            TOP - 8,
            "text-anchor=\"end\" font-weight=\"bold\"",
            name,
        )
    }));
    let (largest, mut y, mut end) =
        (rows.iter().map(|row| sum(row.iter())[0]).max().unwrap_or(0), TOP, 0);
    for parts in rows {
        if parts[0].address.saturating_sub(end) >= HUGE {
            drawn += &text(
                LEFT,
                y + 11,
                "fill=\"#777\" font-style=\"italic\"",
                &format!("{} free", size(parts[0].address - end)),
            );
            y += ROW;
        }
        drawn += &row(y, parts, largest);
        (y, end) = (y + ROW, parts[parts.len() - 1].end());
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"1040\" height=\"{}\" font-family=\"sans-serif\" font-size=\"11\">\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{drawn}</svg>\n",
        y + 8
    )
}
