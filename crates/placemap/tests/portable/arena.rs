use crate::support::*;
use placemap::{Arena, ErrorKind, raw};
use std::alloc::Layout;

#[test]
fn threads_get_separate_aligned_blocks() {
    let arena = Arena::new(1 << 30);
    std::thread::scope(|scope| {
        for seed in 1..=4 {
            let arena = &arena;
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed.into());
                let blocks = Vec::from_iter((0..3000).map(|_| {
                    let layout = Layout::from_size_align(8, 1 << random.usize(..14)).unwrap();
                    assert!(
                        arena
                            .alloc_layout(layout)
                            .unwrap()
                            .addr()
                            .get()
                            .is_multiple_of(layout.align())
                    );
                    arena.alloc_slice(&vec![seed; random.usize(..900)]).unwrap()
                }));
                assert!(
                    blocks.iter().flat_map(|block| block.iter()).all(|&byte: &u8| byte == seed)
                );
            });
        }
    });
    assert!((arena.used()..2 * arena.used()).contains(&arena.committed()));
}

#[test]
fn a_full_arena_refuses_and_a_reset_frees_its_ram() {
    let mut arena = Arena::new(100_000);
    let first = arena.alloc_slice(&[1_u8; 100_000]).unwrap().as_ptr().addr();
    assert_eq!(kind(arena.alloc(1_u8)), ErrorKind::OutOfAddressSpace);
    arena.reset().unwrap();
    assert!(peek(first).is_none() && !raw::page_info(first).unwrap().resident);
    assert_eq!(std::ptr::from_mut(arena.alloc(1_u8).unwrap()).addr(), first);
}

#[cfg(feature = "allocator-api2")]
#[test]
fn a_vector_grows_in_place() {
    let arena = Arena::new(1 << 30);
    let mut vector = allocator_api2::vec::Vec::new_in(&arena);
    (0..100_000_u32).for_each(|value| vector.push(value));
    assert!(vector.iter().copied().eq(0..100_000) && arena.used() == 4 * vector.capacity());
}

#[test]
fn an_empty_block_needs_no_room_whatever_its_alignment() {
    let arena = Arena::new(0);
    for align in [1, 4096, 1 << 40] {
        let block = arena.alloc_layout(Layout::from_size_align(0, align).unwrap()).unwrap();
        assert!(block.addr().get().is_multiple_of(align));
    }
    assert_eq!((arena.alloc(()), arena.used()), (Ok(&mut ()), 0));
}

/// Each live block is filled with a byte of its own, which must last.
#[cfg(feature = "allocator-api2")]
#[test]
fn any_sequence_of_calls_keeps_the_contract_of_an_allocator() {
    use allocator_api2::alloc::Allocator;
    use std::ptr::NonNull;
    let mut random = fastrand::Rng::with_seed(1);
    let layout = |random: &mut fastrand::Rng| {
        let size = if random.bool() { 0 } else { random.usize(..300) };
        Layout::from_size_align(size, 1 << random.usize(..8)).unwrap()
    };
    for _ in 0..rounds(2000) {
        let (arena, mut live) = (&Arena::new(1 << 20), Vec::<(NonNull<u8>, Layout, u8)>::new());
        for mark in 1..50 {
            let new = layout(&mut random);
            let old = (!live.is_empty() && random.bool())
                .then(|| live.swap_remove(random.usize(..live.len())));
            // SAFETY: each block is live, or else empty and aligned, and is given with its layout.
            unsafe {
                let block = match old {
                    // Collections make up such a block without asking.
                    None if new.size() == 0 && random.bool() => {
                        NonNull::new(new.align() as *mut u8).unwrap()
                    }
                    None => arena.allocate(new).unwrap().cast(),
                    Some((block, old, _)) if random.bool() => {
                        arena.deallocate(block, old);
                        continue;
                    }
                    Some((block, old, _)) if new.size() < old.size() => {
                        arena.shrink(block, old, new).unwrap().cast()
                    }
                    Some((block, old, _)) => arena.grow(block, old, new).unwrap().cast(),
                };
                let bytes = std::slice::from_raw_parts_mut(block.as_ptr(), new.size());
                assert!(block.addr().get().is_multiple_of(new.align()));
                assert!(old.is_none_or(|(_, old, was)| {
                    bytes.iter().take(old.size()).all(|&it| it == was)
                }));
                bytes.fill(mark);
                live.push((block, new, mark));
                for &(block, layout, mark) in &live {
                    assert!(
                        std::slice::from_raw_parts(block.as_ptr(), layout.size())
                            .iter()
                            .all(|&it| it == mark)
                    );
                }
            }
        }
    }
}

#[cfg(feature = "allocator-api2")]
#[test]
fn a_full_arena_can_shrink_a_block() {
    let arena = Arena::new(1000);
    let mut vector = allocator_api2::vec::Vec::<u8, _>::with_capacity_in(1000, &arena);
    vector.push(7);
    vector.shrink_to_fit();
    assert_eq!((vector[0], arena.used()), (7, 1));
}
