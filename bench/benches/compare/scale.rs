//! How cost grows with threads, with the number of allocations, and with their size.

use crate::calls::{our_decommit, plain_decommit, plain_protect};
use crate::plain::{BLOCK, Mapping, PAGE};
use crate::race::{Runner, median, race, repeat, report, row, seconds};
use placemap::{Protection, Region, raw};
use std::hint::black_box;

/// Shares the jobs out, to one thread for each of `subjects`.
pub fn in_parallel<'a, T: Send + 'a>(mut subjects: Vec<T>, job: fn(&mut T)) -> Runner<'a> {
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
    let ours = regions(2);
    let theirs = ours.iter().map(|region| Mapping::borrow(region.as_ptr(), BLOCK)).collect();
    let [ours, theirs] = race(
        51,
        4000,
        [in_parallel(ours, our_decommit), in_parallel(theirs, |mapping| plain_decommit(mapping))],
    );
    report("Two threads commit, touch, decommit", ours, "system calls", theirs, 0.95);
    let [two, one] = race(51, 2_000_000, [2, 1].map(|count| in_parallel(regions(count), query)));
    report("Two threads query", two, "one thread", one, 1.7);
}

/// Allocations of one committed page each, 64 KiB apart, so that the kernel cannot merge them.
struct Live {
    regions: Vec<Region>,
    /// Picking from these disturbs the processor's cache less than picking from the regions.
    addresses: Vec<usize>,
    random: fastrand::Rng,
}

impl Live {
    fn resize(&mut self, count: usize) {
        self.regions.resize_with(count, || Region::new(PAGE).unwrap());
        self.addresses = self.regions.iter().map(|region| region.as_ptr().addr()).collect();
    }

    /// The seconds that `job` takes, on allocations that are picked at random.
    fn time(&mut self, count: usize, job: fn(usize)) -> f64 {
        let len = self.addresses.len();
        repeat(|| job(self.addresses[self.random.usize(..len)]))(count) / count as f64
    }
}

fn query_at(address: usize) {
    black_box(raw::query(address).unwrap());
}

fn recommit(address: usize) {
    // SAFETY: the page is never used, and ends as it began.
    unsafe {
        raw::decommit(address, PAGE).unwrap();
        raw::commit(address, PAGE, Protection::ReadWrite.into()).unwrap();
    }
}

fn protect(address: usize) {
    for protection in [Protection::ReadOnly, Protection::ReadWrite] {
        // SAFETY: the page is never used, and ends as it began.
        unsafe { raw::protect(address, PAGE, protection.into()) }.unwrap();
    }
}

pub fn live_allocations() {
    let random = fastrand::Rng::with_seed(1);
    let mut live = Live { regions: Vec::new(), addresses: Vec::new(), random };
    let target = Some(1.0 / 1.5);
    let jobs = [
        ("Allocate, release", 10_000, (|_| _ = Region::new(PAGE).unwrap()) as fn(usize), target),
        ("Decommit, commit", 10_000, recommit, target),
        ("Protect, and back", 10_000, protect, target),
        (
            "Plain `mprotect`, and back",
            10_000,
            |at| plain_protect(&Mapping::borrow(at as _, PAGE)),
            None,
        ),
        ("Query", 1_000_000, query_at, target),
    ];
    let mut times = jobs.map(|_| [Vec::new(), Vec::new()]);
    for turn in 0..30 {
        live.resize([30_000, 3_000][turn % 2]);
        for (times, (_, count, job, _)) in times.iter_mut().zip(jobs) {
            times[turn % 2].push(live.time(count, job));
        }
    }
    for (times, (name, _, _, target)) in times.into_iter().zip(jobs) {
        let [many, few] = times.map(median);
        report(&format!("{name}, 30,000 live"), many, "3,000 live", few, target);
    }

    live.resize(10_000);
    let ours = live.time(1_000_000, query_at);
    let theirs = live.time(200, |address| _ = region::query(address as *const u8).unwrap());
    report("Query, 10,000 live", ours, "region", theirs, 10_000.0);
}

fn resident() -> usize {
    let pages = std::fs::read_to_string("/proc/self/statm").unwrap();
    pages.split(' ').nth(1).unwrap().parse::<usize>().unwrap() * PAGE
}

pub fn size() {
    let cycle = |len| repeat(move || query(&mut Region::reserve(len).unwrap()));
    let plain = repeat(|| _ = Mapping::new(16 << 40, libc::PROT_NONE, None));
    let [huge, small, plain] = race(101, 200, [cycle(16 << 40), cycle(BLOCK), plain]);
    report("Reserve, query, release 16 TiB", huge, "system calls", plain, None);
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
