//! Which files this process's sections and their views use.

use crate::model::Result;
use crate::sys::linux::kernel::file::Identity;
use crate::sys::linux::ledger::sparse::{self, Sparse};

/// Three counts for each file, in the order of [`of`].
static COUNTS: Sparse = Sparse::new(63);

/// One object's part in the counts.
#[derive(Debug)]
pub struct Usage(usize);

/// Files on one device never collide, and others by a chance of 2^-61.
fn first_index((device, inode): Identity) -> usize {
    ((inode ^ device.wrapping_mul(0x9E37_79B9_7F4A_7C15)) % (1 << 61) * 4) as usize
}

impl Usage {
    fn new(index: usize) -> Result<Self> {
        sparse::prepare()?;
        COUNTS.update(index, |count| count + 1);
        Ok(Self(index))
    }

    pub fn data(file: Identity, writes: bool) -> Result<Self> {
        Self::new(first_index(file) + usize::from(writes))
    }

    #[cfg(feature = "image")]
    pub fn image(file: Identity) -> Result<Self> {
        Self::new(first_index(file) + 2)
    }
}

impl Drop for Usage {
    fn drop(&mut self) {
        COUNTS.update(self.0, |count| count - 1);
    }
}

/// Whether the file has a read-only section, a writable one, and an image.
pub fn of(file: Identity) -> [bool; 3] {
    std::array::from_fn(|kind| COUNTS.get(first_index(file) + kind) != 0)
}

/// How many sections map the file's bytes.
pub fn data_sections(file: Identity) -> usize {
    (COUNTS.get(first_index(file)) + COUNTS.get(first_index(file) + 1)) as usize
}
