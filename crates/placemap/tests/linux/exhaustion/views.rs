//! Pages of a reserved view that another process has committed.

use super::*;

pub(super) fn commit_in_child(pages: &Pages) {
    // SAFETY: the page only gains access.
    let commit = |page| unsafe { raw::commit(page, page_size(), ReadWrite.into()) };
    in_child(|| pages.iter().try_for_each(commit).map_err(|error| error.to_string())).unwrap();
}

#[test]
fn a_store_to_a_page_that_another_process_has_committed_works_at_a_limit_on_bytes() {
    isolated(|| {
        at_each(&[Limit::Data, Limit::AddressSpace], &[Scatter::Wide], |mut ballast, scatter| {
            let (len, stride) = (scatter.count() * scatter.stride(), scatter.stride());
            let section =
                Section::options().kind(SectionKind::Reserved).create(len as u64).unwrap();
            // SAFETY: it replaces nothing.
            let base = unsafe { raw::map(&section, &ViewRequest::new(ReadWrite)) }.unwrap().address;
            let pages = Pages { base, len, stride };
            commit_in_child(&pages);
            ballast.fill();
            pages.iter().for_each(|page| store(page, 7));
            ballast.lift();
            assert!(
                pages.iter().all(|page| (state(page), peek(page)) == (State::Committed, Some(7)))
            );
        });
    });
}

/// What else may hold when a process is at the mapping limit.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Besides {
    Nothing,
    HugeView,
    NoAddressSpace,
    AllLocked,
}

#[test]
fn a_store_to_a_page_that_another_process_has_committed_works_at_the_mapping_limit() {
    let test = |mut ballast: Ballast, besides: Besides| {
        let len = if besides == Besides::HugeView { 16 << 30 } else { 256 << 20 };
        let section = Section::options().kind(SectionKind::Reserved).create(len).unwrap();
        let mut view = section.view().map().unwrap();
        // Without markers, the stores live on the mappings that the library keeps in reserve.
        let has_markers = available("markers-in-files", has_markers_in_files());
        let count = if has_markers { 500 } else { 2 };
        let (base, stride) = (view.as_ptr().addr(), Scatter::Wide.stride());
        let pages = Pages { base: base + stride, len: count * stride, stride };
        commit_in_child(&pages);
        match besides {
            Besides::Nothing | Besides::HugeView => {}
            _ if !has_markers => return,
            Besides::NoAddressSpace => set_limit(Resource::As, status("VmSize:")),
            Besides::AllLocked if !available("root", is_root()) => return,
            Besides::AllLocked => {
                // SAFETY: locking changes no contents.
                check(unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_ONFAULT) })
            }
        }
        for page in pages.iter() {
            ballast.fill();
            store(page, 7);
        }
        // It splits a mapping, so it is refused, and must leave the marker.
        assert!(!has_markers || view.commit(..1, ReadOnly).is_err());
        ballast.lift();
        set_limit(Resource::As, hard_limit(Resource::As));
        assert_eq!(peek(base), None);
        commit_in_child(&Pages { base, len: 1, stride });
        store(base, 7);
        for page in pages.iter() {
            assert_eq!((state(page), peek(page)), (State::Committed, Some(7)));
            let next = page + page_size();
            assert_eq!((state(next), peek(next)), (State::Reserved, None));
        }
        // SAFETY: the page only gains access.
        unsafe { raw::commit(base + page_size(), page_size(), WriteCopy.into()) }.unwrap();
        assert_eq!([0, 1, 2].map(|page| peek(base + page * page_size())), [Some(7), Some(0), None]);
    };
    use Besides::*;
    let cases = [Nothing, HugeView, NoAddressSpace, AllLocked];
    isolated(|| at_each(&[Limit::Mappings], &cases, test));
}

/// So it is when another thread frees a mapping just after the refusal.
#[test]
fn a_page_that_another_process_has_committed_opens_although_any_one_call_is_refused() {
    isolated(|| {
        if !crate::intercept::start() {
            return;
        }
        let touch = |victim| {
            let section = Section::options().kind(SectionKind::Reserved).create(1 << 20).unwrap();
            let view = section.view().map().unwrap();
            let page = view.as_ptr().addr() + BLOCK;
            commit_in_child(&Pages { base: page, len: 1, stride: 1 });
            crate::intercept::failing(victim, || placemap::os::probe(page, 1, true))
        };
        // The last two ask whether the page is open, and give the signals back.
        for victim in 0..touch(usize::MAX).1 - 2 {
            assert_eq!(touch(victim).0, Ok(()), "call {victim}");
        }
    });
}

fn has_markers_in_files() -> bool {
    const MADV_GUARD_INSTALL: i32 = 102;
    let page = map(page_size(), libc::PROT_READ, libc::MAP_SHARED).unwrap();
    // SAFETY: the page is the test's, and holds nothing.
    unsafe { libc::madvise(page as *mut _, page_size(), MADV_GUARD_INSTALL) };
    peek(page).is_none()
}
