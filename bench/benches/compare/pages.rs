//! Jobs on many pages.

use crate::plain::{Mapping, PAGE, READ_WRITE, touch};
use crate::race::{Runner, race, repeat, report, seconds};
use placemap::{LargePages, Protection, Region, StableVec, View};
use std::hint::black_box;
use std::io::Write;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

const HEAP: usize = 256 << 20;

fn touch_every(step: usize, base: *mut u8) {
    (0..HEAP).step_by(step).for_each(|offset| touch(base.wrapping_add(offset)));
}

static WATCHED: AtomicUsize = AtomicUsize::new(0);
static DIRTY: [AtomicBool; HEAP / PAGE] = [const { AtomicBool::new(false) }; HEAP / PAGE];

extern "C" fn note_write(_: i32, info: &libc::siginfo_t, _: usize) {
    // SAFETY: the signal is a fault, and the index is checked before the page is opened.
    unsafe {
        let page = info.si_addr().addr() & !(PAGE - 1);
        DIRTY[(page - WATCHED.load(Relaxed)) / PAGE].store(true, Relaxed);
        libc::mprotect(page as _, PAGE, READ_WRITE);
    }
}

pub fn write_watch() {
    let theirs = Mapping::new(HEAP, READ_WRITE, None);
    WATCHED.store(theirs.0.addr(), Relaxed);
    // SAFETY: the handler has the signature that the flag asks for.
    unsafe {
        let (sa_sigaction, sa_flags) = (note_write as *const () as usize, libc::SA_SIGINFO);
        let action = libc::sigaction { sa_sigaction, sa_flags, ..std::mem::zeroed() };
        libc::sigaction(libc::SIGSEGV, &action, std::ptr::null_mut());
    }
    let ours = Region::options().write_watch().commit(HEAP, Protection::ReadWrite).unwrap();
    [ours.as_ptr(), theirs.0].into_iter().for_each(|base| touch_every(PAGE, base));
    ours.take_written(..).unwrap();
    theirs.protect(HEAP, libc::PROT_READ);
    let [ours, theirs] = race(
        31,
        1,
        [
            repeat(|| {
                touch_every(16 * PAGE, ours.as_ptr());
                assert_eq!(ours.take_written(..).unwrap().count(), HEAP / PAGE / 16);
            }),
            repeat(|| {
                touch_every(16 * PAGE, theirs.0);
                theirs.protect(HEAP, libc::PROT_READ);
                let dirty = DIRTY.iter().filter(|page| page.load(Relaxed));
                assert_eq!(
                    dirty.inspect(|page| page.store(false, Relaxed)).count(),
                    HEAP / PAGE / 16
                );
            }),
        ],
    );
    report("Write watch: 1/16 of 256 MiB", ours, "`mprotect` and a handler", theirs, 6.0);
}

/// Times `make` alone, without dropping what it gives.
fn making<'a, T>(mut make: impl FnMut() -> T + 'a) -> Runner<'a> {
    Box::new(move |_| {
        let mut made = None;
        seconds(|| made = Some(black_box(make())))
    })
}

pub fn large_pages() {
    let first_touch = |size| {
        making(move || {
            let region = Region::options().large_pages(size).commit(HEAP, Protection::ReadWrite);
            region.inspect(|region| touch_every(PAGE, region.as_ptr())).unwrap()
        })
    };
    let sizes = [LargePages::Require, LargePages::Prefer, LargePages::No];
    let [required, preferred, small] = race(15, 1, sizes.map(first_touch));
    report("First touch of 256 MiB, large pages required", required, "small pages", small, 5.0);
    report("First touch of 256 MiB, large pages preferred", preferred, "small pages", small, 5.0);
}

pub fn safe_reads() {
    // The small file stays in the processor's cache, and the large one does not.
    for (len, step, what) in [
        (256 << 10, PAGE, "4 KiB, cached"),
        (256 << 10, 64 << 10, "64 KiB, cached"),
        (HEAP, PAGE, "4 KiB, from RAM"),
        (HEAP, 1 << 20, "1 MiB, from RAM"),
    ] {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&vec![7; len]).unwrap();
        let view = View::from_file(&file).unwrap();
        // SAFETY: no other process can reach the file.
        let map = unsafe { memmap2::Mmap::map(&file) }.unwrap();
        let buffer = std::cell::RefCell::new(vec![0; step]);
        let offsets = || (0..len).step_by(step).cycle();
        let (mut ours, mut theirs) = (offsets(), offsets());
        let [ours, theirs] = race(
            31,
            HEAP / step,
            [
                repeat(|| view.read_at(ours.next().unwrap(), &mut buffer.borrow_mut()).unwrap()),
                repeat(|| {
                    let source = &map[theirs.next().unwrap()..][..step];
                    black_box(&mut **buffer.borrow_mut()).copy_from_slice(source);
                }),
            ],
        );
        report(&format!("Safe read of {what}"), ours, "memmap2", theirs, 0.9);
    }
}

pub fn vector() {
    const COUNT: usize = 64_000_000;
    macro_rules! pushing {
        ($empty:expr) => {
            making(|| {
                let mut numbers = $empty;
                for number in 0..black_box(COUNT as u64) {
                    numbers.push(number);
                }
                numbers
            })
        };
    }
    let [ours, vec, buffer] = race(
        9,
        1,
        [
            pushing!(StableVec::new(COUNT).unwrap()),
            pushing!(Vec::new()),
            pushing!(virtual_buffer::vec::Vec::new(COUNT)),
        ],
    );
    report("Push 64 million `u64`", ours, "`Vec`", vec, 1.5);
    report("Push 64 million `u64`", ours, "virtual-buffer", buffer, 1.5);
}
