//! The addresses of the process heap's live blocks. Only `malloc` knows its own, and it cannot be asked.
//!
//! It is a radix tree over bits, which takes no lock. Nodes are never freed.

use crate::abi::argument::pointer;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

const FAN_BITS: u32 = 9;
const FAN: usize = 1 << FAN_BITS;
/// Every allocator aligns a block to this many bytes.
const STEP: usize = 8;
/// The levels above the leaves. They tell 54 bits of an address apart.
const LEVELS: u32 = 4;
/// The bits that no block's address has. On AArch64 the top byte may be an allocator's tag.
const NEVER: usize = if cfg!(target_arch = "aarch64") { 3 << 54 } else { !0 << 54 } | (STEP - 1);

/// A leaf's words are bits. Another node's are 0, or the addresses of its children.
type Node = [AtomicU64; FAN];

static ROOT: Node = [const { AtomicU64::new(0) }; FAN];

/// The word and the bit of a block. `fill` is asked for each node that is missing.
fn place(block: usize, fill: fn(&AtomicU64) -> Option<u64>) -> Option<(&'static AtomicU64, u64)> {
    let (word, bit) = (block / STEP / 64, block / STEP % 64);
    let mut node = &ROOT;
    for level in (1..=LEVELS).rev() {
        let link = &node[(word >> (level * FAN_BITS)) % FAN];
        let child = match link.load(SeqCst) {
            0 => fill(link)?,
            child => child,
        };
        // SAFETY: only `make_child` sets a link, to zeroed memory of this size that is never freed.
        node = unsafe { &*pointer::<Node>(child as usize) };
    }
    (block & NEVER == 0).then_some((&node[word % FAN], 1 << bit))
}

fn make_child(link: &AtomicU64) -> Option<u64> {
    // SAFETY: `calloc` takes any size.
    let made = unsafe { libc::calloc(1, size_of::<Node>()) };
    let address = Some(made.expose_provenance() as u64).filter(|&address| address != 0)?;
    Some(match link.compare_exchange(0, address, SeqCst, SeqCst) {
        Ok(_) => address,
        Err(first) => {
            // SAFETY: nobody else has seen it.
            unsafe { libc::free(made) };
            first
        }
    })
}

/// It fails only for lack of memory.
pub fn insert(block: usize) -> bool {
    place(block, make_child).map(|(word, bit)| word.fetch_or(bit, SeqCst)).is_some()
}

pub fn contains(block: usize) -> bool {
    place(block, |_| None).is_some_and(|(word, bit)| word.load(SeqCst) & bit != 0)
}

pub fn remove(block: usize) {
    if let Some((word, bit)) = place(block, |_| None) {
        word.fetch_and(!bit, SeqCst);
    }
}
