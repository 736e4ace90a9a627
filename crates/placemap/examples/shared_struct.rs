//! Two processes share a structure of atomics, and one wakes the other with a named event.
#![forbid(unsafe_code)]

use placemap::{Access, Event, Section};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::{env, error::Error, process::Command, time::Duration};

placemap::shareable! {
    struct Tally {
        total: AtomicU64,
        workers: AtomicU32,
        seen: [AtomicU8; 4],
    }
}

const STEPS: u64 = 100_000;

fn work(tally: &Tally) {
    tally.seen[tally.workers.fetch_add(1, Relaxed) as usize].store(1, Relaxed);
    (0..STEPS).for_each(|_| _ = tally.total.fetch_add(1, Relaxed));
}

fn main() -> Result<(), Box<dyn Error>> {
    if let Ok(name) = env::var("SHARED_STRUCT_NAME") {
        let section = Section::open(&name, Access::READ | Access::WRITE)?;
        work(&*section.view().map()?.into_shared()?);
        return Ok(Event::open(&format!("{name}-done"))?.set()?);
    }
    // The name lasts while `section` does. A view alone would not keep it.
    let name = format!("tally-{}", std::process::id());
    let section = Section::options().name(&name).create(size_of::<Tally>() as u64)?;
    let (tally, done) =
        (section.view().map()?.into_shared::<Tally>()?, Event::create(&format!("{name}-done"))?);
    let mut child = Command::new(env::current_exe()?).env("SHARED_STRUCT_NAME", &name).spawn()?;
    work(&tally);
    assert!(done.wait_timeout(Duration::from_secs(120))?);
    assert_eq!(tally.seen.each_ref().map(|flag| flag.load(Relaxed)), [1, 1, 0, 0]);

    let total: u64 = Section::open(&name, Access::READ)?.view().map()?.load(0)?;
    assert!(total == 2 * STEPS && child.wait()?.success());
    println!("two processes counted to {total}");
    Ok(())
}
