#![cfg(feature = "image")]

use crate::{kernel::*, support::*};
use placemap::{Protection::*, Section, SectionKind};
use std::os::unix::fs::FileExt;

#[test]
fn a_damaged_image_is_refused_or_maps_in_bounded_memory() {
    isolated(|| {
        let (mut random, file) = (fastrand::Rng::with_seed(5), file_with(&[]));
        let (mut refused, mut mapped, peak) = (0, 0, status("VmHWM:"));
        let total = rounds(10_000) as usize;
        for _ in 0..total {
            let mut bytes = pe::build(random.bool());
            for _ in 0..random.usize(1..5) {
                let at = random.usize(..0x1A0 / 4) * 4;
                let word =
                    [0, u32::MAX, 1 << random.u32(..32), random.u32(..), random.u32(..0x6000)]
                        [random.usize(..5)];
                bytes[at..at + 4].copy_from_slice(&word.to_le_bytes());
            }
            bytes.truncate(random.usize(..4 * bytes.len()));
            file.set_len(0).and_then(|()| file.write_all_at(&bytes, 0)).unwrap();
            match Section::options()
                .file(&file)
                .kind(SectionKind::Image)
                .protection(ReadOnly)
                .create(0)
            {
                Ok(section) => {
                    assert_eq!(peek(section.view().map().unwrap().as_ptr().addr()), Some(b'M'));
                    assert!(rustix::fs::fstat(&section).unwrap().st_blocks < 2048);
                    mapped += 1;
                }
                Err(error) => refused += usize::from(error.win32_code() == 193),
            }
        }
        assert!(
            refused.min(mapped) > total / 10 && refused + mapped == total,
            "{refused}, {mapped}"
        );
        assert!(status("VmHWM:") < peak + (8 << 20));
    });
}
