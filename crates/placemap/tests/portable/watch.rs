use crate::support::*;
use placemap::{Protection::*, Region, raw};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

fn watched(len: usize) -> Region {
    Region::options().write_watch().commit(len, ReadWrite).unwrap()
}

fn pages(ranges: placemap::Written) -> Vec<(usize, usize)> {
    ranges.map(|range| (range.start / page_size(), range.end / page_size())).collect()
}

#[test]
fn exactly_the_written_pages_are_reported() {
    let mut heap = watched(2000 * page_size());
    let base = heap.as_ptr().addr();
    assert_eq!(peek(base), Some(0));
    // Windows may count the first touch of a page, even a read. Linux never does.
    let first_touch = pages(heap.take_written(..).unwrap());
    assert!(first_touch.is_empty() || cfg!(windows) && first_touch == [(0, 1)]);
    assert_eq!(peek(base), Some(0));
    // More separate ranges than one scan holds.
    let mut wanted: Vec<_> = (10..1999).step_by(3).map(|page| (page, page + 2)).collect();
    wanted.iter().for_each(|&(first, _)| {
        assert!(poke(base + first * page_size(), 0) && poke(base + (first + 1) * page_size(), 1))
    });
    heap.protect(.., ReadOnly).unwrap();
    assert_eq!(pages(heap.written(..).unwrap()), wanted);
    assert_eq!(pages(heap.take_written(..12 * page_size()).unwrap()), [wanted.remove(0)]);
    assert_eq!(pages(heap.take_written(..).unwrap()), wanted);
    heap.decommit(..).and_then(|()| heap.commit(.., ReadWrite)).unwrap();
    heap.bytes_mut(5 * page_size()..).unwrap()[0] = 1;
    assert_eq!(pages(heap.written(..).unwrap()), [(5, 6)]);
}

#[test]
fn a_limited_reset_clears_only_what_it_reports() {
    let mut heap = watched(16 * page_size());
    heap.bytes_mut(..).unwrap().fill(1);
    let mut reported = 0;
    raw::written(heap.as_ptr().addr(), heap.len(), true, 3, |range| reported += range.len())
        .unwrap();
    assert_eq!((reported, pages(heap.written(..).unwrap())), (3 * page_size(), vec![(3, 16)]));
}

#[test]
fn a_copy_made_from_dirty_pages_alone_ends_equal() {
    const WORDS: usize = (1 << 20) / 8;
    let heap = watched(WORDS * 8);
    // SAFETY: the pages are committed and writable, and are used only as atomics.
    let words = unsafe { std::slice::from_raw_parts(heap.as_ptr().cast::<AtomicU64>(), WORDS) };
    let mut copy = vec![0; WORDS];
    let mut catch_up = || {
        for range in heap.take_written(..).unwrap() {
            (range.start / 8..range.end / 8)
                .for_each(|index| copy[index] = words[index].load(SeqCst));
        }
        copy.clone()
    };
    // Short rounds, so that a later write to the same page cannot hide a lost one.
    for round in 0..rounds(100) {
        std::thread::scope(|scope| {
            let writers = [0, 1].map(|writer| {
                let mut random = fastrand::Rng::with_seed(round * 2 + writer);
                scope.spawn(move || {
                    (0..150).for_each(|_| _ = words[random.usize(..WORDS)].fetch_add(1, SeqCst))
                })
            });
            while !writers.iter().all(|writer| writer.is_finished()) {
                catch_up();
            }
        });
        assert!(
            words.iter().map(|word| word.load(SeqCst)).eq(catch_up()),
            "round {round} lost a write"
        );
    }
}
