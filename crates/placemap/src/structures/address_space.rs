//! Guest memory for emulators and hypervisors.
#![allow(unsafe_code, reason = "a safe owner over the raw calls")]

use crate::owners::range::{self, Extent};
use crate::raw::{self, AllocationKind, AllocationRequest, Placement, ViewRequest};
use crate::{Error, ErrorKind, Placeholder, Protection, Result, Section};
use std::ops::{Range, RangeBounds};
use std::{collections::BTreeMap, sync::Arc};

/// One mapping: private memory, or a view of a section from some offset.
#[derive(Clone, Debug)]
struct Piece {
    end: usize,
    view: Option<(Arc<Section>, u64)>,
    copy_on_write: bool,
}

/// One large reserved range, in which sections and private memory are mapped at any page offset.
///
/// Ranges are whole pages. What is not mapped faults, and stays reserved.
///
/// ```
/// use placemap::{AddressSpace, Protection, Section};
///
/// let ram = Section::new(1 << 16)?;
/// let mut guest = AddressSpace::reserve(1 << 32)?;
/// guest.map(0..0x1_0000, &ram, 0, Protection::ReadWrite)?;
/// guest.map(0x8000_0000..0x8001_0000, &ram, 0, Protection::ReadOnly)?;
/// guest.write_at(0x10, &[7])?;
/// let mut byte = [0];
/// guest.read_at(0x8000_0010, &mut byte)?;
/// assert_eq!(byte, [7]);
/// assert!(guest.read_at(0x4000_0000, &mut byte).is_err());
/// # Ok::<(), placemap::Error>(())
/// ```
#[derive(Debug)]
pub struct AddressSpace {
    extent: Extent,
    /// By start offset. Each piece is exactly one allocation, and each gap exactly one placeholder.
    pieces: BTreeMap<usize, Piece>,
}

/// Uses a placeholder that was placed as the caller likes.
impl From<Placeholder> for AddressSpace {
    fn from(placeholder: Placeholder) -> Self {
        let extent =
            Extent { address: placeholder.as_ptr().expose_provenance(), len: placeholder.len() };
        std::mem::forget(placeholder);
        Self { extent, pieces: BTreeMap::new() }
    }
}

impl AddressSpace {
    /// Reserves `len` bytes, rounded up to whole pages. This takes no RAM.
    pub fn reserve(len: usize) -> Result<Self> {
        Placeholder::reserve(len).map(Self::from)
    }

    /// The host address of offset 0. It never changes.
    pub fn as_ptr(&self) -> *mut u8 {
        self.extent.as_ptr()
    }

    /// The length in bytes.
    #[allow(clippy::len_without_is_empty, reason = "an address space is never empty")]
    pub fn len(&self) -> usize {
        self.extent.len
    }

    /// Maps `section`, from the page boundary `offset` on, into an unmapped range.
    ///
    /// [`protect`](Self::protect) can later give all that the section allows. With a copy-on-write
    /// protection the mapping is private for good, and can be unmapped only as a whole.
    pub fn map(
        &mut self,
        range: impl RangeBounds<usize>,
        section: &Section,
        offset: u64,
        protection: Protection,
    ) -> Result<()> {
        use Protection::*;
        let copy_on_write = protection.is_copy_on_write();
        let limits: &[_] = if copy_on_write {
            &[ExecuteWriteCopy, WriteCopy]
        } else {
            &[ExecuteReadWrite, ReadWrite, ExecuteRead, ReadOnly]
        };
        let piece =
            Piece { end: 0, view: Some((Arc::new(section.try_clone()?), offset)), copy_on_write };
        self.fill(range, piece, protection, |address, len| {
            let mut request = ViewRequest::new(protection);
            (request.placement, request.offset, request.len) =
                (Placement::replacing(address), offset, len);
            // The last page of a file may be partly beyond the section.
            let rest = section.len().saturating_sub(offset) as usize;
            if rest.next_multiple_of(crate::page_size()) == len {
                request.len = rest;
            }
            // The section may allow less than the handle claims, and a mount may forbid execution.
            let wider = limits.iter().filter(|limit| {
                limit.view_may_become(protection) && section.access().covers(limit.access_needed())
            });
            let mut attempts = wider.map(|&limit| Some(limit)).chain([None]).map(|limit| {
                // SAFETY: `fill` has made the range a placeholder of ours, which nothing borrows.
                (limit, unsafe { raw::map(section, &ViewRequest { limit, ..request }) }.map(drop))
            });
            let is_refusal = |error: Error| {
                matches!(error.kind(), ErrorKind::AccessDenied | ErrorKind::InvalidParameter)
            };
            attempts
                .find(|(limit, result)| limit.is_none() || !result.is_err_and(is_refusal))
                .map_or(Ok(()), |last| last.1)
        })
    }

    /// Commits private zeros in an unmapped range.
    pub fn map_private(
        &mut self,
        range: impl RangeBounds<usize>,
        protection: Protection,
    ) -> Result<()> {
        self.fill(
            range,
            Piece { end: 0, view: None, copy_on_write: false },
            protection,
            |address, len| {
                let mut request =
                    AllocationRequest::new(AllocationKind::Committed, len, protection);
                request.placement = Placement::replacing(address);
                // SAFETY: `fill` has made the range a placeholder of ours.
                unsafe { raw::allocate(&request) }.map(drop)
            },
        )
    }

    /// Cuts a placeholder for `range` out of its gap, and lets `replace` take it.
    fn fill(
        &mut self,
        range: impl RangeBounds<usize>,
        piece: Piece,
        protection: Protection,
        replace: impl FnOnce(usize, usize) -> Result<()>,
    ) -> Result<()> {
        raw::check_code_generation(protection)?;
        let range = range::whole_pages(range, self.len())?;
        if range.is_empty() {
            return Ok(());
        }
        if let Some((start, _)) = self.overlapping(&range).next() {
            let why = "a part of the range is mapped; unmap it first";
            return Err(Error::new(ErrorKind::InvalidAddress, why)
                .with_offset(start.max(range.start) as u64));
        }
        let (gap, address) = (self.with_gaps(&range), self.extent.address + range.start);
        // SAFETY: the gap is ours, and holds nothing but what this call puts there.
        unsafe {
            if gap != range {
                raw::split(address, range.len())?;
            }
            if let Err(error) = replace(address, range.len()) {
                // Joining placeholders takes nothing that could have run out.
                let joined = if gap == range {
                    Ok(())
                } else {
                    raw::coalesce(self.extent.address + gap.start, gap.len())
                };
                return joined.and(Err(error));
            }
        }
        self.pieces.insert(range.start, Piece { end: range.end, ..piece });
        Ok(())
    }

    /// The pieces that overlap `range`, which is not empty, lowest first.
    fn overlapping(
        &self,
        range: &Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (usize, &Piece)> {
        let first = self
            .pieces
            .range(..range.start)
            .next_back()
            .filter(|(_, piece)| piece.end > range.start);
        first
            .into_iter()
            .chain(self.pieces.range(range.clone()))
            .map(|(&start, piece)| (start, piece))
    }

    /// `range`, widened over the gaps on both sides.
    fn with_gaps(&self, range: &Range<usize>) -> Range<usize> {
        let start = self.pieces.range(..range.start).next_back().map_or(0, |(_, piece)| piece.end);
        let next = self.pieces.range(range.end..).next().map_or(self.len(), |(&start, _)| start);
        let straddled =
            self.overlapping(range).next_back().is_some_and(|(_, piece)| piece.end > range.end);
        start.min(range.start)..if straddled { range.end } else { next }
    }

    /// Unmaps whatever is in `range`. What stays mapped keeps its data and protection.
    ///
    /// A part of a copy-on-write mapping is refused, since Windows would lose the copies in the
    /// rest. On Windows the rest of a view faults for a moment while it is mapped anew.
    pub fn unmap(&mut self, range: impl RangeBounds<usize>) -> Result<()> {
        let range = range::whole_pages(range, self.len())?;
        if range.is_empty() || self.overlapping(&range).next().is_none() {
            return Ok(());
        }
        let is_cut =
            |&(start, piece): &(usize, &Piece)| start < range.start || piece.end > range.end;
        if self.overlapping(&range).filter(is_cut).any(|(_, piece)| piece.copy_on_write) {
            return Err(Error::invalid("a copy-on-write mapping can be unmapped only as a whole"));
        }
        self.cut_view(range.start)?;
        self.cut_view(range.end)?;
        let whole = self.with_gaps(&range);
        // SAFETY: the range is ours, its views are whole, and `&mut self` excludes any access.
        unsafe { raw::vacate(self.extent.address + whole.start, whole.len()) }?;
        let hit: Vec<_> =
            self.overlapping(&range).map(|(start, piece)| (start, piece.clone())).collect();
        for (start, piece) in hit {
            self.pieces.remove(&start);
            if start < range.start {
                self.pieces.insert(start, Piece { end: range.start, ..piece.clone() });
            }
            if piece.end > range.end {
                self.pieces.insert(range.end, piece);
            }
        }
        Ok(())
    }

    /// If a view lies across `at`, makes it two. No access can tell the difference.
    fn cut_view(&mut self, at: usize) -> Result<()> {
        let Some((&start, piece)) = self.pieces.range_mut(..at).next_back() else { return Ok(()) };
        let Some((section, offset)) = piece.view.clone().filter(|_| piece.end > at) else {
            return Ok(());
        };
        let base = self.extent.address;
        // SAFETY: the piece is exactly that view, and `&mut self` excludes any access.
        unsafe { raw::split_view(&section, base + start..base + piece.end, offset, base + at) }?;
        let view = Some((section, offset + (at - start) as u64));
        let upper =
            Piece { end: std::mem::replace(&mut piece.end, at), view, copy_on_write: false };
        self.pieces.insert(at, upper);
        Ok(())
    }

    /// Changes the protection of a range that is all mapped, across any number of mappings.
    /// In a copy-on-write mapping, a writable protection stays copy-on-write.
    pub fn protect(
        &mut self,
        range: impl RangeBounds<usize>,
        protection: Protection,
    ) -> Result<()> {
        raw::check_code_generation(protection)?;
        let range = range::whole_pages(range, self.len())?;
        if range.is_empty() {
            return Ok(());
        }
        let mut covered = range.start;
        for (start, piece) in self.overlapping(&range) {
            if start > covered {
                break;
            }
            covered = piece.end;
            if protection.is_copy_on_write() && !piece.copy_on_write {
                return Err(Error::invalid("a shared mapping cannot become copy-on-write"));
            }
        }
        if covered < range.end {
            return Err(Error::new(ErrorKind::InvalidAddress, "the page is not mapped")
                .with_offset(covered as u64));
        }
        // SAFETY: the pages are ours, and nothing borrows them.
        unsafe { raw::protect_all(self.extent.address + range.start, range.len(), protection) }
    }

    /// Fills `buffer` from `offset`. At a byte that is unmapped or unreadable it stops, and the
    /// error has that [offset](Error::offset).
    #[inline]
    pub fn read_at(&self, offset: usize, buffer: &mut [u8]) -> Result<()> {
        // SAFETY: the source is in our range, of which safe code can have no reference.
        self.extent.copy(offset, buffer.len(), |address| unsafe { raw::read(address, buffer) })
    }

    /// Copies `bytes` to `offset`. It fails like [`read_at`](Self::read_at).
    #[inline]
    pub fn write_at(&self, offset: usize, bytes: &[u8]) -> Result<()> {
        // SAFETY: the destination is in our range, of which safe code can have no reference.
        self.extent.copy(offset, bytes.len(), |address| unsafe { raw::write(address, bytes) })
    }
}

impl Drop for AddressSpace {
    fn drop(&mut self) {
        // SAFETY: this value owns the whole range, and nothing borrows it.
        unsafe { self.extent.dispose() };
    }
}
