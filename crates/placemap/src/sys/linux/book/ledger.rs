//! The ordered map of runs.

use super::{Allocation, Marks, Pages, Run, pool::Pool};
use crate::model::{Error, ErrorKind, GRANULARITY, Result, Span};
use intrusive_collections::{Bound, KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};
use std::cell::Cell;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// The link comes first, since the pool overwrites the first word of a free node.
#[repr(C)]
struct Node {
    link: RBTreeLink,
    /// Its span is empty once the node is free.
    run: Cell<Run>,
}

const _: () = assert!(size_of::<Node>() <= 96);

intrusive_adapter!(ByStart = UnsafeRef<Node>: Node { link => RBTreeLink });

impl KeyAdapter<'_> for ByStart {
    type Key = usize;

    fn get_key(&self, node: &Node) -> usize {
        node.run.get().span.start
    }
}

/// The node last seen in each 64 KiB of address space, modulo 4 GiB. A hint may be stale or free,
/// so its span is checked. It spares most look-ups the walk down the tree.
static HINTS: [AtomicPtr<Node>; 1 << 16] = [const { AtomicPtr::new(ptr::null_mut()) }; 1 << 16];

fn hint(address: usize) -> &'static AtomicPtr<Node> {
    &HINTS[address / GRANULARITY % HINTS.len()]
}

fn pointer_to(node: UnsafeRef<Node>) -> Option<NonNull<Node>> {
    NonNull::new(UnsafeRef::into_raw(node))
}

/// The most nodes that one step of the engine adds.
const SPARE_NODES: usize = 6;

/// Every run of every allocation. Runs never overlap, the runs of an allocation cover it, and
/// neighbours in one allocation differ in state.
///
/// Call [`prepare`](Self::prepare) before changing the kernel's mappings: recording the change
/// then cannot fail. The process has one ledger, to which `HINTS` belongs.
pub(crate) struct Ledger {
    tree: RBTree<ByStart>,
    pool: Pool<Node>,
    len: usize,
    charged: usize,
}

impl Ledger {
    pub const fn new() -> Self {
        Self { tree: RBTree::new(ByStart::NEW), pool: Pool::new(), len: 0, charged: 0 }
    }

    /// The number of runs.
    pub fn len(&self) -> usize {
        self.len
    }

    /// The bytes that count against the commit limit.
    pub fn charged(&self) -> usize {
        self.charged
    }

    #[inline]
    pub fn prepare(&mut self) -> Result<()> {
        self.pool.prepare(SPARE_NODES)
    }

    #[inline]
    fn node(&self, address: usize) -> Option<NonNull<Node>> {
        let holds = |node: NonNull<Node>| {
            // SAFETY: hints and the tree point into the pool, whose nodes stay readable.
            let span = unsafe { (*node.as_ptr()).run.get().span };
            (span.start..span.end).contains(&address)
        };
        let hinted = NonNull::new(hint(address).load(Relaxed));
        hinted.filter(|&node| holds(node)).or_else(|| {
            let found = self.tree.upper_bound(Bound::Included(&address)).clone_pointer()?;
            let node = pointer_to(found).filter(|&node| holds(node))?;
            hint(address).store(node.as_ptr(), Relaxed);
            Some(node)
        })
    }

    /// The run that holds `address`.
    #[inline]
    pub fn get(&self, address: usize) -> Option<Run> {
        // SAFETY: the node is in the tree, which is borrowed.
        self.node(address).map(|node| unsafe { node.as_ref() }.run.get())
    }

    /// The allocation that holds all of `span`.
    #[inline]
    pub fn allocation(&self, span: Span) -> Result<Allocation> {
        let found = self.get(span.start).map(|run| run.allocation);
        let why = "the range is not inside one allocation";
        found
            .filter(|allocation| span.end <= allocation.span.end)
            .ok_or(Error::new(ErrorKind::InvalidAddress, why).with_value(span.start))
    }

    /// The last run that starts below `address`.
    pub fn before(&self, address: usize) -> Option<Run> {
        Some(self.tree.upper_bound(Bound::Excluded(&address)).get()?.run.get())
    }

    /// The first run that starts at or above `address`.
    pub fn from(&self, address: usize) -> Option<Run> {
        Some(self.tree.lower_bound(Bound::Included(&address)).get()?.run.get())
    }

    /// Takes the first run off `rest`, clipped to it. It gives `None` at the end, or at a gap.
    #[inline]
    pub fn take_run(&self, rest: &mut Span) -> Option<Run> {
        let mut run = (rest.start < rest.end).then(|| self.get(rest.start))??;
        run.span = Span::new(rest.start, run.span.end.min(rest.end));
        rest.start = run.span.end;
        Some(run)
    }

    /// The runs of `span`, clipped to it, as far as the first gap.
    #[inline]
    pub fn runs(&self, mut span: Span) -> impl Iterator<Item = Run> {
        std::iter::from_fn(move || self.take_run(&mut span))
    }

    /// Records a new allocation, in place of any whole runs in its range.
    #[inline]
    pub fn put(&mut self, allocation: Allocation, pages: Pages) {
        let span = allocation.span;
        let run = Run { span, allocation, pages };
        let Some(first) = self.node(span.start) else { return self.insert(allocation, pages) };
        // SAFETY: the node is in the tree, and stays there while the later ones go.
        let first = unsafe { first.as_ref() };
        self.remove(Span::new(first.run.get().span.end, span.end));
        self.set(first, run);
    }

    /// Records a new allocation in a range that has none.
    #[inline]
    pub fn insert(&mut self, allocation: Allocation, pages: Pages) {
        self.add(Run { span: allocation.span, allocation, pages }, None);
    }

    /// Forgets `span`, which begins and ends where runs do.
    #[inline]
    pub fn remove(&mut self, mut span: Span) {
        while span.start < span.end
            && let Some(node) = self.node(span.start)
        {
            span.start = self.delete(node).span.end;
        }
    }

    /// Changes every run in `span`, which lies in one allocation.
    #[inline]
    pub fn update(&mut self, span: Span, mut change: impl FnMut(&mut Run)) {
        let Some(mut node) = self.node(span.start).filter(|_| span.len() > 0) else { return };
        // SAFETY: each node is in the tree until it is joined to the one below, which then takes
        // its place here.
        unsafe {
            let first = node.as_ref().run.get();
            if first.span.start < span.start {
                node = self.cut(node, span.start);
            }
            loop {
                let mut run = node.as_ref().run.get();
                if span.end < run.span.end {
                    self.cut(node, span.end);
                    run.span.end = span.end;
                }
                change(&mut run);
                self.set(node.as_ref(), run);
                // Runs of different allocations never join, and their nodes are seldom in cache.
                if run.span.start > first.allocation.span.start {
                    node = self.join(node);
                }
                if run.span.end == first.allocation.span.end {
                    return;
                }
                let next = self.tree.cursor_from_ptr(node.as_ptr()).peek_next().clone_pointer();
                let Some(next) = next.and_then(pointer_to) else { return };
                if run.span.end == span.end {
                    self.join(next);
                    return;
                }
                node = next;
            }
        }
    }

    /// Takes `marks` off every run that `select` picks. It needs no node.
    pub fn unmark_all(&mut self, marks: Marks, select: impl Fn(&Run) -> bool) {
        let mut at = 0;
        while let Some(run) = self.from(at) {
            if run.has(marks) && select(&run) {
                self.update(run.span, |run| run.pages.marks -= marks);
            }
            at = run.span.end;
        }
    }

    #[inline]
    fn set(&mut self, node: &Node, run: Run) {
        self.charged = self.charged - node.run.replace(run).charge() + run.charge();
    }

    /// Cuts a run in two at `address`, and gives the upper node.
    ///
    /// # Safety
    /// The node is in the tree, and `address` is inside its run.
    #[inline]
    unsafe fn cut(&mut self, lower: NonNull<Node>, address: usize) -> NonNull<Node> {
        // SAFETY: passed on to the caller.
        let node = unsafe { lower.as_ref() };
        let run = node.run.get();
        self.set(node, Run { span: Span::new(run.span.start, address), ..run });
        self.add(Run { span: Span::new(address, run.span.end), ..run }, Some(lower))
    }

    /// Merges a run into the one below if nothing tells them apart, and gives the node that then
    /// holds it.
    ///
    /// # Safety
    /// The node is in the tree.
    #[inline]
    unsafe fn join(&mut self, upper: NonNull<Node>) -> NonNull<Node> {
        // SAFETY: the caller vouches for one node, and the tree gives the other. Runs are only
        // ever copied out of their cells, so nothing borrows them.
        unsafe {
            let below = self.tree.cursor_from_ptr(upper.as_ptr()).peek_prev().clone_pointer();
            let Some(lower) = below.and_then(pointer_to) else { return upper };
            let (low, high) = (lower.as_ref().run.as_ptr(), upper.as_ref().run.as_ptr());
            if (*low).pages != (*high).pages || (*low).allocation.span != (*high).allocation.span {
                return upper;
            }
            // The charge moves with the pages.
            (*low).span.end = (*high).span.end;
            hint((*high).span.start).store(lower.as_ptr(), Relaxed);
            self.unlink(upper);
            lower
        }
    }

    fn add(&mut self, run: Run, after: Option<NonNull<Node>>) -> NonNull<Node> {
        let node = self.pool.take(Node { link: RBTreeLink::new(), run: Cell::new(run) });
        hint(run.span.start).store(node.as_ptr(), Relaxed);
        // SAFETY: the node lives until `delete`; `after` is in the tree, just below it.
        unsafe {
            let node = UnsafeRef::from_raw(node.as_ptr());
            match after {
                Some(after) => self.tree.cursor_mut_from_ptr(after.as_ptr()).insert_after(node),
                None => _ = self.tree.insert(node),
            }
        }
        self.len += 1;
        self.charged += run.charge();
        node
    }

    #[inline]
    fn delete(&mut self, node: NonNull<Node>) -> Run {
        // SAFETY: the node is in the tree.
        let run = unsafe { node.as_ref() }.run.get();
        self.charged -= run.charge();
        self.unlink(node);
        run
    }

    fn unlink(&mut self, node: NonNull<Node>) {
        // SAFETY: the node is in the tree, and is not used after it goes back to the pool.
        unsafe {
            self.tree.cursor_mut_from_ptr(node.as_ptr()).remove();
            (*node.as_ref().run.as_ptr()).span = Span::new(0, 0);
            self.pool.give(node);
        }
        self.len -= 1;
    }
}
