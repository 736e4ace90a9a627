//! The slots, the pool and the tree, compiled once more over loom's atomics and with tiny nodes.
#![allow(clippy::absurd_extreme_comparisons, reason = "the model never spins")]
#![allow(dead_code, clippy::duplicate_mod, reason = "the checks use a part of each module")]

#[path = "leaf.rs"]
mod leaf;
#[path = "pool.rs"]
mod pool;
#[path = "slots.rs"]
mod slots;
#[path = "tree.rs"]
mod tree;

mod sync {
    pub use loom::sync::atomic::{AtomicU32, AtomicU64, fence};
    use std::{sync::atomic::Ordering::Relaxed, time::Duration};

    pub const LEAF: usize = 2;
    pub const BRANCH: usize = 4;
    pub const SLOT_WORDS: usize = 1;
    pub const SLOTS: usize = 3;
    pub const SPINS: u32 = 0;

    /// # Safety
    /// The model never makes a value from zeros.
    pub unsafe trait Zeroed {}

    pub struct Table<T, const FIRST: usize>(pub Vec<T>);

    impl<T, const FIRST: usize> Table<T, FIRST> {
        pub fn get(&self, index: usize) -> Option<&T> {
            self.0.get(index)
        }

        pub fn make(&self, index: usize) -> crate::Result<&T> {
            Ok(&self.0[index])
        }
    }

    /// Patience runs out at once, which a real wait may do too.
    pub fn wait(word: &AtomicU32, expected: u32, patience: Option<Duration>) -> bool {
        while patience.is_none() && word.load(Relaxed) == expected {
            pause();
        }
        patience.is_none()
    }

    pub fn wake_all(_: &AtomicU32) {}

    pub fn pause() {
        loom::thread::yield_now();
    }

    pub fn this_thread() -> u64 {
        use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
        BuildHasherDefault::<DefaultHasher>::new().hash_one(loom::thread::current().id())
    }
}

use crate::model::Span;
use loom::{cell::UnsafeCell, sync::Arc, thread};
use slots::{Slot, Slots};
use tree::{Entry, Node, Nodes, Tree};

fn model(preemptions: usize, test: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    (builder.preemption_bound, builder.max_branches) = (Some(preemptions), 20_000);
    builder.check(test);
}

#[test]
fn overlapping_claims_exclude_each_other_and_others_never_wait() {
    model(3, || {
        let slot = |_| Slot {
            state: 0.into(),
            start: 0.into(),
            end: 0.into(),
            thread: 0.into(),
            note: 0.into(),
            scratch: Default::default(),
        };
        let slots =
            Slots { busy: [0.into()], last_word: 0.into(), slots: std::array::from_fn(slot) };
        let shared = Arc::new((slots, UnsafeCell::new(0)));
        let add = |shared: &(Slots, UnsafeCell<u32>), span| {
            let _ticket = shared.0.claim(span).ok().unwrap();
            // SAFETY: loom fails the test if the access races.
            shared.1.with_mut(|count| unsafe { *count += 1 });
        };
        let other = shared.clone();
        let other = thread::spawn(move || add(&other, Span::new(0, 2)));
        add(&shared, Span::new(1, 3));
        assert!(shared.0.try_claim(Span::new(2, 4)).is_ok());
        other.join().unwrap();
    });
}

#[test]
fn a_reader_sees_a_whole_version_while_its_nodes_are_reused() {
    model(2, || {
        let node = |_| Node {
            stamp: 0.into(),
            link: 0.into(),
            shape: 0.into(),
            words: std::array::from_fn(|_| 0.into()),
        };
        let nodes = Nodes {
            cells: sync::Table((0..12).map(node).collect()),
            free: 0.into(),
            used: 0.into(),
        };
        let nodes = std::ptr::from_mut(Box::leak(Box::new(nodes)));
        // SAFETY: the nodes are freed below, after the last use of the tree.
        let tree = Arc::new(Tree { nodes: unsafe { &*nodes }, root: 0.into() });
        let put = |tree: &Tree, key, value, spare: &sync::AtomicU32| {
            let (keys, new) = (key..key + 1, [Entry { key, value: [value; 6] }]);
            tree.with(|version| {
                // Each way of changing the tree meets the other.
                let Some(leaf) = leaf::Leaf::find(version, key)?.filter(|_| value == 11) else {
                    return version.replace(keys.clone(), &new, &mut drop);
                };
                let entry = |at| if at == 0 { new[0] } else { leaf.node.entry(at) };
                leaf.rewrite(leaf.len, spare, |made| {
                    (0..leaf.len).for_each(|at| made.put(at, entry(at)))
                })
            })
        };
        let get = |tree: &Tree, key| tree.with(|version| version.at_or_before(key)).unwrap();
        let [own, others] = [0.into(), 0.into()];
        put(&tree, 1, 10, &own);
        let other = tree.clone();
        let writer =
            thread::spawn(move || (11..13).for_each(|value| put(&other, 1, value, &others)));
        let seen = get(&tree, 1).value;
        assert!((10..13).contains(&seen[0]) && seen == [seen[0]; 6]);
        put(&tree, 2, 20, &own);
        writer.join().unwrap();
        assert_eq!((get(&tree, 1).value, get(&tree, 2).value), ([12; 6], [20; 6]));
        // SAFETY: the box was leaked above, and the tree is not used again.
        drop(unsafe { Box::from_raw(nodes) });
    });
}
