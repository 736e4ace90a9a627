//! Runs each job beside its peers, and prints a table. `cargo bench -- GROUP...` runs a part.
#![allow(unsafe_code, reason = "it makes plain system calls")]

mod calls;
mod copies;
mod decommit;
mod faults;
mod objects;
mod pages;
mod plain;
mod race;
mod rings;
mod scale;
mod win32;

const GROUPS: [(&str, fn()); 21] = [
    ("private", calls::private),
    ("views", calls::views),
    ("decommit", decommit::fast),
    ("guard", faults::guard_page),
    ("watch", pages::write_watch),
    ("large", pages::large_pages),
    ("reads", pages::safe_reads),
    ("vector", pages::vector),
    ("threads", rings::between_threads),
    ("processes", rings::between_processes),
    ("parallel", scale::two_threads),
    ("live", scale::live_allocations),
    ("size", scale::size),
    ("copies", copies::sweep),
    ("remote", copies::remote),
    ("names", objects::names),
    ("waits", objects::waits),
    ("crowd", objects::crowd),
    ("async", objects::async_ring),
    ("append", objects::append),
    ("independence", objects::query_beside_a_free),
];

fn main() {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let names = GROUPS.map(|group| group.0);
    assert!(wanted.iter().all(|word| names.contains(&word.as_str())), "the groups are {names:?}");
    if std::thread::available_parallelism().is_ok_and(|count| count.get() > 1) {
        println!(
            "A cache line takes {:.0} ns from one core to another.\n",
            objects::core_latency() * 1e9
        );
    }
    println!("| Job | Against | placemap | Other | Speed | Target | Result |");
    println!("|---|---|--:|--:|--:|--:|---|");
    for (name, group) in GROUPS {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            // No group meets another's handlers, mappings or heap.
            plain::beside_child(group, || ());
        }
    }
}
