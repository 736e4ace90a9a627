//! Timing. The runners of a job take short turns, so that a change in the machine's speed falls
//! on all alike. Criterion runs one after another, which blurs ratios near 1.

use std::time::Instant;

/// Does a job this many times, and gives the seconds that took.
pub type Runner<'a> = Box<dyn FnMut(usize) -> f64 + 'a>;

pub fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

pub fn repeat<'a>(mut job: impl FnMut() + 'a) -> Runner<'a> {
    Box::new(move |count| seconds(|| (0..count).for_each(|_| job())))
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The median seconds per job of each runner, over `turns` turns of `count` jobs.
pub fn race<const N: usize>(turns: usize, count: usize, mut runners: [Runner; N]) -> [f64; N] {
    let mut times = [const { Vec::new() }; N];
    runners.iter_mut().for_each(|runner| _ = runner(count));
    let (mut order, mut random) = (Vec::from_iter(0..N), fastrand::Rng::with_seed(1));
    for _ in 0..turns {
        random.shuffle(&mut order);
        for &index in &order {
            times[index].push(runners[index](count) / count as f64);
        }
    }
    times.map(median)
}

fn figure(value: f64) -> String {
    let decimals = [100.0, 10.0].iter().filter(|&&bound| value < bound).count();
    format!("{value:.decimals$}")
}

fn time(seconds: f64) -> String {
    let units = [(1e-3, "ms"), (1e-6, "µs")];
    let (unit, name) = units.into_iter().find(|unit| seconds >= unit.0).unwrap_or((1e-9, "ns"));
    format!("{} {name}", figure(seconds / unit))
}

/// Prints a row. The speed is the other's time over ours, and `target` is the least that will do.
pub fn report(job: &str, ours: f64, against: &str, theirs: f64, target: impl Into<Option<f64>>) {
    row(job, against, [time(ours), time(theirs)], theirs / ours, target.into());
}

pub fn row(job: &str, against: &str, [ours, theirs]: [String; 2], speed: f64, target: Option<f64>) {
    let verdict = target.map_or(" |".into(), |target| {
        format!("{} | {}", figure(target), if speed >= target { "met" } else { "**missed**" })
    });
    println!("| {job} | {against} | {ours} | {theirs} | {} | {verdict} |", figure(speed));
}
