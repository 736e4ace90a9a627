//! `placemap sections`.

use super::{Report, text};
use serde_json::json;

pub fn report() -> std::io::Result<Report> {
    let mut sections = placemap::os::named_sections()?;
    sections.sort_by_cached_key(|section| section.name.to_string());
    let mut lines = format!("{:>10}  {:<16}  Name\n", "Size", "Holders");
    let mut entries = Vec::new();
    for section in &sections {
        let name = section.name.to_string();
        let (size, holders) = (text::size(section.len), text::list(&section.holders));
        lines += &format!("{size:>10}  {holders:<16}  {}\n", text::escape(&name));
        entries.push(json!({ "name": name, "size": section.len, "holders": section.holders }));
    }
    if sections.is_empty() {
        lines = "This user has no named sections.\n".to_owned();
    }
    Ok(Report { text: lines, json: json!({ "sections": entries }), is_healthy: true })
}
