//! Text for a terminal.

use clap::builder::styling::AnsiColor;
use std::io::IsTerminal;

/// Control characters, and those that reorder the text around them.
fn misleads(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{200E}' | '\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// Makes a name or path safe to print on one line.
pub fn escape(text: &str) -> String {
    let one = |c: char| if misleads(c) { c.escape_default().to_string() } else { c.to_string() };
    text.chars().map(one).collect()
}

/// JSON allows some misleading characters in its strings, so this escapes those too.
pub fn json(value: &serde_json::Value) -> String {
    let one = |c: char| match c {
        c if c != '\n' && misleads(c) => format!("\\u{:04x}", u32::from(c)),
        c => c.to_string(),
    };
    format!("{value:#}\n").chars().map(one).collect()
}

/// Colours `text` if the output is a terminal, and `NO_COLOR` is not set.
pub fn paint(colour: AnsiColor, text: &str) -> String {
    static WANTED: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
        std::io::stdout().is_terminal()
            && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
            && std::env::var_os("TERM").is_none_or(|value| value != "dumb")
    });
    let style = colour.on_default();
    if *WANTED { format!("{style}{text}{style:#}") } else { text.to_owned() }
}

/// A size in the largest unit that it reaches.
pub fn size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10) as usize;
    let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power];
    let one = 1 << (10 * power);
    if bytes.is_multiple_of(one) {
        format!("{} {unit}", bytes / one)
    } else {
        format!("{:.1} {unit}", bytes as f64 / one as f64)
    }
}

pub fn list(numbers: &[u32]) -> String {
    numbers.iter().map(u32::to_string).collect::<Vec<_>>().join(",")
}
