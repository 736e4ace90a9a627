//! What a call is about to do, posted in its slot for readers and for a forked child.
//!
//! The kernel changes before the ledger does. In between, only the kernel knows whether the change
//! has happened. Whoever finds that it has marks the intent as done, and from then on everybody
//! reads the pages as edited.

use super::page::Edit;
use super::sync::Zeroed;
use crate::model::Span;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub span: Span,
    pub edit: Edit,
}

/// The pages that the kernel changes, and what is left of an allocation at each end of them.
const MOST_PIECES: usize = 3;

struct PostedPiece {
    start: AtomicUsize,
    end: AtomicUsize,
    clear: AtomicU64,
    set: AtomicU64,
}

const PENDING: u64 = 1;
const DONE: u64 = 2;
const PHASES: u64 = 4;

#[repr(C)]
pub struct Notes {
    /// 0, or the phase below the ledger's version at the posting. A slot never posts twice in one
    /// version, and the pieces do not change while this is not 0.
    posted: AtomicU64,
    len: AtomicUsize,
    pieces: [PostedPiece; MOST_PIECES],
    /// The ends of the last change through this slot that left a node of the table needless.
    pub(super) untidy: [AtomicUsize; 2],
}

// SAFETY: it holds only numbers, and zeros mean that nothing is posted.
unsafe impl Zeroed for Notes {}

impl Notes {
    /// Writes the pieces down. Nobody else sees them yet.
    #[inline(always)]
    pub(super) fn draft(&self, main: Piece, remainders: &[Piece]) {
        debug_assert!(self.posted.load(Relaxed) == 0, "changes do not nest");
        let write = |posted: &PostedPiece, piece: &Piece| {
            posted.start.store(piece.span.start, Release);
            posted.end.store(piece.span.end, Release);
            posted.clear.store(piece.edit.clear, Release);
            posted.set.store(piece.edit.set, Release);
        };
        write(&self.pieces[0], &main);
        for (posted, piece) in self.pieces[1..].iter().zip(remainders) {
            write(posted, piece);
        }
        self.len.store(1 + remainders.len(), Release);
    }

    pub(super) fn piece(&self, index: usize) -> Piece {
        let posted = &self.pieces[index];
        Piece {
            span: Span::new(posted.start.load(Acquire), posted.end.load(Acquire)),
            edit: Edit { clear: posted.clear.load(Acquire), set: posted.set.load(Acquire) },
        }
    }

    fn len(&self) -> usize {
        self.len.load(Acquire)
    }

    pub(super) fn pieces(&self) -> impl Iterator<Item = Piece> {
        (0..self.len()).map(|index| self.piece(index))
    }

    /// A reader that sees the effect of the system call sees this too, through the kernel's locks.
    pub(super) fn post(&self, version: u64) {
        self.posted.store(version * PHASES + PENDING, Release);
    }

    pub(super) fn is_posted(&self) -> bool {
        self.posted.load(Acquire) != 0
    }

    pub(super) fn mark_done(&self) {
        self.posted.store(self.posted.load(Relaxed) / PHASES * PHASES + DONE, Release);
    }

    pub(super) fn withdraw(&self) {
        self.posted.store(0, Release);
    }

    pub(super) fn read(&'static self) -> Option<Intent> {
        loop {
            let posted = Some(self.posted.load(Acquire)).filter(|&posted| posted != 0)?;
            let (pieces, len) = (std::array::from_fn(|at| self.piece(at)), self.len());
            if self.posted.load(Acquire) == posted {
                return Some(Intent { home: self, posted, pieces, len });
            }
        }
    }
}

/// A posted change, as it was when it was read.
pub struct Intent {
    home: &'static Notes,
    posted: u64,
    pieces: [Piece; MOST_PIECES],
    len: usize,
}

impl Intent {
    /// The piece that the kernel changes.
    pub fn main(&self) -> Piece {
        self.pieces[0]
    }

    pub fn pieces(&self) -> &[Piece] {
        &self.pieces[..self.len]
    }

    pub fn is_done(&self) -> bool {
        self.posted % PHASES == DONE
    }

    /// Whether it was posted after the ledger had left `version` behind.
    pub fn is_later_than(&self, version: u64) -> bool {
        self.posted / PHASES > version
    }

    /// A number that tells this posting from others.
    pub(super) fn fingerprint(&self) -> u64 {
        let home = std::ptr::from_ref(self.home).addr() as u64;
        (self.posted.wrapping_mul(0x9E37_79B9_7F4A_7C15) ^ home).wrapping_mul(0xFF51_AFD7_ED55_8CCD)
    }

    /// Tells everybody that the kernel has made the change.
    pub fn confirm(&self) {
        let done = self.posted / PHASES * PHASES + DONE;
        // If it fails, somebody else has done this, or the change has ended.
        _ = self.home.posted.compare_exchange(self.posted, done, SeqCst, Relaxed);
    }
}
