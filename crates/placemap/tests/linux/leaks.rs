use crate::{kernel::*, support::*};
use placemap::{
    AddressSpace, Frame, Placeholder, Protection::*, Region, Ring, Section, SectionKind, StableVec,
    View, Window,
};

fn assert_no_leak(cycle: impl Fn()) {
    isolated(|| {
        // The kernel could otherwise fill a stack or the heap up to a large page at any moment.
        rustix::thread::disable_transparent_huge_pages(true).unwrap();
        let counts = || (descriptors(), mappings().len(), status("VmSize:"));
        (0..100).for_each(|_| cycle());
        // The counters in `status` lag behind on older kernels, and these do not.
        let used = || number_in(&read("/proc/self/smaps_rollup"), "Rss:") + status("VmPTE:");
        used();
        let (before, ram) = (counts(), used());
        (0..rounds(100_000)).for_each(|_| cycle());
        assert_eq!(counts(), before);
        // One leaked word for each cycle would be three times this.
        assert!(used() < ram + 4 * BLOCK, "{} bytes became {}", ram, used());
    });
}

#[test]
fn private_memory_leaves_nothing_behind() {
    assert_no_leak(|| {
        let mut region = Region::options().write_watch().commit(BLOCK, ReadWrite).unwrap();
        region.bytes_mut(..).unwrap()[page_size()] = 1;
        let mut region = Region::new(BLOCK).unwrap();
        region.zero(..page_size()).and_then(|()| region.reset(..page_size())).unwrap();
        Placeholder::reserve(BLOCK).unwrap().split_at(page_size()).unwrap();
        StableVec::new(100).unwrap().push(1);
    });
}

#[test]
fn sections_and_views_leave_nothing_behind() {
    let file = file_with(b"abc");
    assert_no_leak(|| {
        let section = Section::new(BLOCK as u64).unwrap();
        let mut space = AddressSpace::reserve(2 * BLOCK).unwrap();
        space
            .map(..BLOCK, &section, 0, ReadWrite)
            .and_then(|()| space.unmap(page_size()..2 * page_size()))
            .unwrap();
        section.view().map().unwrap().write_at(0, &[1]).unwrap();
        Section::options().kind(SectionKind::Reserved).create(1).unwrap().view().map().unwrap();
        Section::from_file(&file, ReadOnly)
            .unwrap()
            .view()
            .map()
            .and(View::from_file(&file))
            .unwrap();
    });
}

#[test]
fn names_leave_nothing_behind() {
    assert_no_leak(|| drop(Section::options().name(&unique_name()).create(1).unwrap()));
}

#[test]
fn rings_and_frames_leave_nothing_behind() {
    assert_no_leak(|| {
        Ring::pair(1).unwrap();
        Window::reserve(1).unwrap().map(0, Frame::allocate(1, None).unwrap()).unwrap();
    });
}
