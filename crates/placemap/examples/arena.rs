//! Threads build lists in one arena, which is then reset. Another arena is the global allocator.
#![forbid(unsafe_code)]

use placemap::{Arena, Result};

#[global_allocator]
static HEAP: Arena = Arena::new(1 << 32);

struct Node<'a>(u64, Option<&'a Node<'a>>);

fn sum_of_list(arena: &Arena, len: u64) -> Result<u64> {
    let mut head = None;
    for value in 1..=len {
        head = Some(&*arena.alloc(Node(value, head))?);
    }
    Ok(std::iter::successors(head, |node| node.1).map(|node| node.0).sum())
}

fn main() -> Result<()> {
    let mut arena = Arena::new(1 << 34);
    for round in 1..=2 {
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| assert_eq!(sum_of_list(&arena, 100_000), Ok(5_000_050_000)));
            }
        });
        assert_eq!(arena.used(), 400_000 * size_of::<Node>());
        println!("round {round}: {} bytes in use", arena.used());
        arena.reset()?;
        assert_eq!(arena.committed(), 0);
    }
    assert!(HEAP.used() > 0);
    Ok(())
}
