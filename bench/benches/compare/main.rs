//! Runs each job beside its peers, and prints a table. `cargo bench -- GROUP...` runs a part.
#![allow(unsafe_code, reason = "it makes plain system calls")]

mod calls;
mod pages;
mod plain;
mod race;
mod rings;
mod scale;
mod win32;

const GROUPS: [(&str, fn()); 12] = [
    ("private", calls::private),
    ("views", calls::views),
    ("decommit", calls::other_decommits),
    ("watch", pages::write_watch),
    ("large", pages::large_pages),
    ("reads", pages::safe_reads),
    ("vector", pages::vector),
    ("threads", rings::between_threads),
    ("processes", rings::between_processes),
    ("parallel", scale::two_threads),
    ("live", scale::live_allocations),
    ("size", scale::size),
];

fn main() {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let names = GROUPS.map(|group| group.0);
    assert!(wanted.iter().all(|word| names.contains(&word.as_str())), "the groups are {names:?}");
    println!("| Job | Against | placemap | Other | Speed | Target | Result |");
    println!("|---|---|--:|--:|--:|--:|---|");
    for (name, group) in GROUPS {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            // No group meets another's handlers, mappings or heap.
            plain::beside_child(group, || ());
        }
    }
}
