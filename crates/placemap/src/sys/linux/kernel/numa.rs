//! NUMA nodes and preferences.

use super::machine::Probed;
use super::proc::{self, ShortPath};
use super::syscall::{abi, syscall};
use crate::model::Span;
use rustix::fd::AsFd;

const MAX_NODES: usize = 1024;
const MPOL_PREFERRED: usize = 1;

type Mask = [u64; MAX_NODES / 64];

/// The kernel ignores the last bit that it is told of.
const MASK_BITS: usize = MAX_NODES + 1;

fn exists(path: std::fmt::Arguments) -> bool {
    rustix::fs::access(ShortPath::new(path).get(), rustix::fs::Access::EXISTS).is_ok()
}

pub fn highest_node() -> u32 {
    static HIGHEST: Probed = Probed::new();
    HIGHEST.get(|| {
        let last = |line: &[u8]| proc::parse(line.rsplit(|byte| b",-".contains(byte)).next()?, 10);
        let file = proc::open(c"/sys/devices/system/node/online");
        let found = file.and_then(|file| proc::find_in_lines(file.as_fd(), last));
        found.ok().flatten().unwrap_or(0).min(MAX_NODES - 1)
    }) as u32
}

pub fn has_node(node: u32) -> bool {
    node == highest_node()
        || node < highest_node() && exists(format_args!("/sys/devices/system/node/node{node}"))
}

pub fn processor_node(processor: u32) -> Option<u32> {
    // SAFETY: `sysconf` takes any name.
    let count = unsafe { libc::sysconf(libc::_SC_NPROCESSORS_CONF) };
    let on = |node: &u32| exists(format_args!("/sys/devices/system/cpu/cpu{processor}/node{node}"));
    (0..=highest_node()).find(on).or((i64::from(processor) < count).then_some(0))
}

fn mask_of(node: u32) -> Option<Mask> {
    let mut mask = [0; MAX_NODES / 64];
    *mask.get_mut(node as usize / 64)? = 1 << (node % 64);
    Some(mask)
}

/// Makes pages of `span` come from `node` while it has room. Gives the node if the kernel agrees.
#[inline]
pub fn prefer(span: Span, node: Option<u32>) -> Option<u16> {
    let node = node?;
    let mask = mask_of(node)?;
    let arguments =
        [span.start, span.len(), MPOL_PREFERRED, mask.as_ptr().expose_provenance(), MASK_BITS, 0];
    // SAFETY: the mask has `MAX_NODES` bits, and a policy changes no contents.
    unsafe { syscall(abi::__NR_mbind, arguments) }.ok().map(|_| node as u16)
}

/// Runs `work` while this thread prefers `node`, where the kernel allows that.
pub fn with_thread_preference<T>(node: Option<u32>, work: impl FnOnce() -> T) -> T {
    let set = |mode: usize, mask: &Mask| {
        // SAFETY: the mask has `MAX_NODES` bits.
        unsafe {
            syscall(
                abi::__NR_set_mempolicy,
                [mode, mask.as_ptr().expose_provenance(), MASK_BITS, 0, 0, 0],
            )
        }
    };
    let Some(wanted) = node.and_then(mask_of) else { return work() };
    let (mut mode, mut mask): (i32, Mask) = (0, [0; MAX_NODES / 64]);
    let out = [
        (&raw mut mode).expose_provenance(),
        mask.as_mut_ptr().expose_provenance(),
        MAX_NODES,
        0,
        0,
        0,
    ];
    // SAFETY: both results point to locals of the sizes that the call fills.
    let changed =
        unsafe { syscall(abi::__NR_get_mempolicy, out) }.and_then(|_| set(MPOL_PREFERRED, &wanted));
    let result = work();
    if changed.is_ok() {
        // The kernel gave this policy just now. Should it refuse it, only a preference is wrong.
        set(mode as usize, &mask).unwrap_or(0);
    }
    result
}

/// The node of a resident page.
pub fn node_of(address: usize) -> Option<u32> {
    if highest_node() == 0 {
        return Some(0);
    }
    let mut status = -1_i32;
    let arguments = [
        0,
        1,
        (&raw const address).expose_provenance(),
        0,
        (&raw mut status).expose_provenance(),
        0,
    ];
    // SAFETY: with no target nodes the call moves nothing; it reads one address and fills one `int`.
    unsafe { syscall(abi::__NR_move_pages, arguments) }.ok()?;
    u32::try_from(status).ok()
}
