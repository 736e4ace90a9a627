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
