//! How cost grows with threads, with the number of allocations, and with their size.

use crate::calls::{our_decommit, plain_decommit};
use crate::plain::{BLOCK, Mapping, PAGE};
use crate::race::{Runner, median, race, repeat, report, row, seconds};
use placemap::{Protection, Region};
use std::hint::black_box;

/// Shares the jobs out, to one thread for each of `subjects`.
fn in_parallel<'a, T: Send + 'a>(mut subjects: Vec<T>, job: fn(&mut T)) -> Runner<'a> {
    Box::new(move |count| {
        let share = count / subjects.len();
        seconds(|| {
            std::thread::scope(|scope| {
                for subject in &mut subjects {
                    scope.spawn(move || (0..share).for_each(|_| job(subject)));
                }
            })
        })
    })
}

fn query(region: &mut Region) {
    black_box(region.query(0).unwrap());
}

pub fn two_threads() {
    let regions = |count| Vec::from_iter((0..count).map(|_| Region::reserve(BLOCK).unwrap()));
    let mappings = Vec::from([BLOCK; 2].map(|len| Mapping::new(len, libc::PROT_NONE, None)));
    let [ours, theirs] = race(
        51,
        4000,
        [
            in_parallel(regions(2), our_decommit),
            in_parallel(mappings, |mapping| plain_decommit(mapping)),
        ],
    );
    report("Two threads commit, touch, decommit", ours, "system calls", theirs, 0.9);
    let [two, one] = race(51, 2_000_000, [2, 1].map(|count| in_parallel(regions(count), query)));
    report("Two threads query", two, "one thread", one, 1.7);
}

/// One committed page in each 64 KiB, so that the kernel cannot merge them.
fn resize(live: &mut Vec<Region>, count: usize) {
    live.resize_with(count, || Region::new(PAGE).unwrap());
}

pub fn live_allocations() {
    let (mut live, mut random) = (Vec::new(), fastrand::Rng::with_seed(1));
    let jobs: [(&str, fn(&mut Region)); 4] = [
        ("Allocate, release", |_| _ = Region::new(PAGE).unwrap()),
        ("Decommit, commit", |region| {
            region.decommit(..).and_then(|()| region.commit(.., Protection::ReadWrite)).unwrap()
        }),
        ("Protect, and back", |region| {
            for protection in [Protection::ReadOnly, Protection::ReadWrite] {
                region.protect(.., protection).unwrap();
            }
        }),
        ("Query", query),
    ];
    let mut times = [const { [const { Vec::new() }; 2] }; 4];
    for turn in 0..30 {
        resize(&mut live, [30_000, 3_000][turn % 2]);
        for (times, (name, job)) in times.iter_mut().zip(jobs) {
            let count = if name == "Query" { 1_000_000 } else { 10_000 };
            let len = live.len();
            let time = repeat(|| job(&mut live[random.usize(..len)]))(count);
            times[turn % 2].push(time / count as f64);
        }
    }
    for (times, (name, _)) in times.into_iter().zip(jobs) {
        let [many, few] = times.map(median);
        report(&format!("{name}, 30,000 live"), many, "3,000 live", few, 1.0 / 1.5);
    }

    resize(&mut live, 10_000);
    let addresses = Vec::from_iter(live.iter().map(|region| region.as_ptr()));
    let mut any = || addresses[random.usize(..addresses.len())];
    let [ours] =
        race(11, 100_000, [repeat(|| _ = black_box(placemap::raw::query(any().addr()).unwrap()))]);
    let [theirs] = race(11, 20, [repeat(|| _ = region::query(any()).unwrap())]);
    report("Query, 10,000 live", ours, "region", theirs, 10_000.0);
}

fn resident() -> usize {
    let pages = std::fs::read_to_string("/proc/self/statm").unwrap();
    pages.split(' ').nth(1).unwrap().parse::<usize>().unwrap() * PAGE
}

pub fn size() {
    let cycle = |len| repeat(move || query(&mut Region::reserve(len).unwrap()));
    let [huge, large, small] = race(101, 200, [16 << 40, 1 << 40, BLOCK].map(cycle));
    report("Reserve, query, release 16 TiB", huge, "1 TiB", large, None);
    report("Reserve, query, release 16 TiB", huge, "64 KiB", small, None);

    const PAIRS: usize = 1_000_000;
    if placemap::mechanisms().scattered_commits.is_none() {
        return eprintln!("SKIPPED size: this kernel has no guard markers");
    }
    let (mut region, before) = (Region::reserve(2 * PAIRS * PAGE).unwrap(), resident());
    for offset in (0..region.len()).step_by(2 * PAGE) {
        region.commit(offset..=offset, Protection::ReadWrite).unwrap();
    }
    let each = (resident() - before) as f64 / (2 * PAIRS) as f64;
    let sizes = [each, 128.0].map(|bytes| format!("{bytes:.0} B"));
    row("Ledger for each of 2 million runs", "the allowance", sizes, 128.0 / each, Some(1.0));
}
