//! Incremental snapshots of a heap: each one holds only the pages that were written since the last.

use placemap::{Protection, Region, Result};

const HEAP_LEN: usize = 64 << 20;

/// Offsets in the heap, and the bytes there.
type Snapshot = Vec<(usize, Vec<u8>)>;

fn take_snapshot(heap: &Region) -> Result<Snapshot> {
    heap.take_written(..)?.map(|pages| Ok((pages.start, heap.bytes(pages)?.to_vec()))).collect()
}

fn restore(snapshots: &[Snapshot]) -> Result<Region> {
    let mut heap = Region::new(HEAP_LEN)?;
    for (offset, bytes) in snapshots.iter().flatten() {
        heap.bytes_mut(*offset..offset + bytes.len())?.copy_from_slice(bytes);
    }
    Ok(heap)
}

fn main() -> Result<()> {
    let mut heap = Region::options().write_watch().commit(HEAP_LEN, Protection::ReadWrite)?;
    let mut snapshots = Vec::new();
    for (round, stores) in [(1, 2000), (2, 50), (3, 0), (4, 300)] {
        let bytes = heap.bytes_mut(..)?;
        (0..stores).for_each(|store| bytes[(store * 7919 * 131 + round) % HEAP_LEN] = round as u8);
        let snapshot = take_snapshot(&heap)?;
        let saved: usize = snapshot.iter().map(|(_, bytes)| bytes.len()).sum();
        println!(
            "snapshot {round}: {stores} stores, {} of {} KiB saved",
            saved >> 10,
            HEAP_LEN >> 10
        );
        snapshots.push(snapshot);
    }
    println!("the restored heap is equal: {}", restore(&snapshots)?.bytes(..)? == heap.bytes(..)?);
    Ok(())
}
