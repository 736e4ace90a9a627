//! Views and memory in a place that is given.

use crate::stepping::stepper::{self, Next, Stop};
use crate::{kernel::*, support::*};
use placemap::raw::{self, ViewRequest};
use placemap::{LargePages, Placeholder, Protection::*, Region, Section, View};
use rustix::process::Resource;

#[test]
fn replacing_a_placeholder_needs_no_more_address_space() {
    const LEN: usize = 64 << 20;
    isolated(|| {
        let file = file_with(b"x");
        file.set_len(LEN as u64).unwrap();
        let reader = std::fs::File::open(format!(
            "/proc/self/fd/{}",
            std::os::fd::AsRawFd::as_raw_fd(&file)
        ));
        let (reader, section) = (reader.unwrap(), Section::from_file(&file, ReadWrite).unwrap());
        let mut place = Placeholder::reserve(LEN).unwrap();
        assert_eq!(section.view().map().unwrap().load(0), Ok(b'x'));
        for slack in [1 << 20, 0] {
            set_limit(Resource::As, status("VmSize:") + slack);
            place = View::options(&reader)
                .protection(ReadWrite)
                .replace(place)
                .unwrap_err()
                .into_inner();
            assert!(is_mapped(place.as_ptr().addr()));
            for protection in [ReadOnly, ReadWrite, WriteCopy] {
                let view = section.view().protection(protection).replace(place).unwrap();
                assert_eq!(view.load(0), Ok(b'x'));
                place = view.into_placeholder().unwrap();
            }
        }
    });
}

/// The kernel takes the old mapping away before it asks the file, and another thread could map there.
#[test]
fn a_file_that_refuses_a_view_leaves_no_hole_at_the_limit_on_address_space() {
    isolated(|| {
        let file = std::fs::File::open("/sys/devices/system/cpu/online");
        if !(available("sysfs", file.is_ok()) && stepper::is_available()) {
            return;
        }
        let (file, place) = (file.unwrap(), Placeholder::reserve(page_size()).unwrap());
        let address = place.as_ptr().addr();
        assert_eq!(code(View::options(&file).map()), 1006);
        set_limit(Resource::As, status("VmSize:"));
        let mut holes = 0;
        let look = |stop: Stop| {
            holes += usize::from(stop.is_by_system_call && !is_mapped(address));
            Next::Step
        };
        let refused = stepper::step(|| View::options(&file).replace(place), look);
        set_limit(Resource::As, hard_limit(Resource::As));
        assert_eq!((code(refused), holes), (1006, 0));
    });
}

#[test]
fn a_placeholder_can_be_replaced_again_after_other_code_has_taken_the_trials_page() {
    isolated(|| {
        if !stepper::is_available() {
            return;
        }
        let (file, mut place) = (file_with(b"x"), Placeholder::reserve(page_size()).unwrap());
        let replace = |place| match View::options(&file).replace(place) {
            Ok(view) => (view.into_placeholder().unwrap(), true),
            Err(refused) => (refused.into_inner(), false),
        };
        place = replace(place).0;
        set_limit(Resource::As, status("VmSize:"));
        let take_all = |stop: Stop| {
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
            // SAFETY: the kernel chooses free space.
            let take = || unsafe { libc::mmap(std::ptr::null_mut(), 1, 0, flags, -1, 0) };
            while stop.is_by_system_call && take() != libc::MAP_FAILED {}
            Next::Step
        };
        place = stepper::step(|| replace(place), take_all).0;
        let is_replaced = replace(place).1;
        set_limit(Resource::As, hard_limit(Resource::As));
        assert!(is_replaced);
    });
}

#[test]
fn large_pages_replace_a_placeholder_at_the_limit_on_address_space() {
    isolated(|| {
        let Some(len) = placemap::large_page_size() else { return };
        let is_transparent = placemap::mechanisms().large_pages == Some("transparent huge pages");
        if !available("transparent-huge-pages", is_transparent) {
            return;
        }
        let mut request =
            raw::AllocationRequest::new(raw::AllocationKind::Placeholder, len, NoAccess);
        request.placement.align = len;
        // SAFETY: it replaces nothing.
        let address = unsafe { raw::allocate(&request) }.unwrap().address;
        let mut request =
            raw::AllocationRequest::new(raw::AllocationKind::Committed, len, ReadWrite);
        (request.placement, request.large_pages) =
            (raw::Placement::replacing(address), LargePages::Require);
        drop(Region::new(1).unwrap());
        set_limit(Resource::As, status("VmSize:") + len / 2);
        // SAFETY: the placeholder is the test's.
        unsafe { raw::allocate(&request) }.unwrap();
        assert_eq!(smaps(address, "AnonHugePages:"), len);
    });
}

#[test]
fn a_view_of_the_rest_meets_the_same_checks_as_one_of_that_length() {
    let section = Section::new(3 * BLOCK as u64).unwrap();
    let end = raw::system_info().highest_address + 1;
    for (address, offset) in [(end - BLOCK, 0), (end - 2 * BLOCK, 0), (end - BLOCK, BLOCK)] {
        let map = |len| {
            let mut request = ViewRequest::new(ReadWrite);
            (request.placement.address, request.offset, request.len) =
                (address, offset as u64, len);
            // SAFETY: it replaces nothing.
            code(unsafe { raw::map(&section, &request) })
        };
        assert_eq!([map(0), map(3 * BLOCK - offset)], [87; 2]);
    }
}
