use crate::support::*;
use placemap::{Frame, LargePages, Protection::*, Region, Section, Window, raw};

#[test]
fn required_large_pages_are_whole_and_resident() {
    if !available("large-pages", placemap::mechanisms().large_pages.is_some()) {
        return;
    }
    let (size, options) =
        (placemap::large_page_size().unwrap(), Region::options().large_pages(LargePages::Require));
    assert_eq!(
        [code(options.reserve(size)), code(options.commit(size + page_size(), ReadWrite))],
        [87; 2]
    );
    let region = options.commit(2 * size, ReadWrite).unwrap();
    assert!(region.has_large_pages() && region.page_info(2 * size - 1).unwrap().large);
}

#[test]
fn preferred_large_pages_are_aligned_and_committed_on_demand() {
    let size = placemap::large_page_size().unwrap_or(BLOCK);
    let mut region = Region::options().large_pages(LargePages::Prefer).reserve(4 * size).unwrap();
    region.commit(..size, ReadWrite).unwrap();
    assert_eq!((region.as_ptr().addr() % size, peek(region.as_ptr().addr() + size)), (0, None));
}

#[test]
fn pages_come_from_the_preferred_node_even_after_a_decommit() {
    if !available("mbind", placemap::mechanisms().numa.is_some()) {
        return;
    }
    for node in 0..=placemap::highest_node() {
        let mut region = Region::options().node(node).reserve(BLOCK).unwrap();
        for _ in 0..2 {
            region.commit(.., ReadWrite).unwrap();
            assert!(poke(region.as_ptr().addr(), 1));
            assert_eq!(
                (region.node(), region.page_info(0).unwrap().node),
                (Some(node), Some(node))
            );
            region.decommit(..).unwrap();
        }
        let by_section = Section::options().node(node).create(1).unwrap().view().map().unwrap();
        for view in [by_section, Section::new(1).unwrap().view().node(node).map().unwrap()] {
            view.write_at(0, &[1]).unwrap();
            assert_eq!(view.page_info(0).unwrap().node, Some(node));
        }
    }
}

#[test]
fn data_follows_its_frame() {
    let mut windows = [(); 2].map(|()| Window::reserve(BLOCK).unwrap());
    assert!(windows[0].map(0, Frame::allocate(3, None).unwrap()).unwrap().is_empty());
    windows[0].bytes_mut(..3 * page_size()).unwrap().copy_from_slice(&pattern(3 * page_size()));
    let mut frames = windows[0].unmap(page_size()..).unwrap();
    assert_eq!(peek(windows[0].as_ptr().addr() + page_size()), None);
    assert_eq!(failure(windows[0].bytes(..)).offset(), Some(page_size() as u64));
    frames.reverse();
    let frames = windows[1].map(BLOCK - page_size(), frames).unwrap_err().into_inner();
    windows[1].map(0, frames).unwrap();
    assert_eq!(
        windows[1].bytes(page_size()..2 * page_size()).unwrap(),
        &pattern(2 * page_size())[page_size()..]
    );
    assert_eq!(windows[1].map(0, Frame::allocate(1, Some(0)).unwrap()).unwrap().len(), 1);
    assert_eq!(windows[1].bytes(..page_size()).unwrap(), vec![0; page_size()]);
}

#[test]
fn code_generation_can_be_given_up() {
    isolated(|| {
        let section = Section::options().protection(ExecuteReadWrite).create(1).unwrap();
        let mut region = Region::options().commit(1, ExecuteRead).unwrap();
        raw::give_up_code_generation();
        assert_eq!(
            [code(region.protect(.., Execute)), code(section.view().protection(ExecuteRead).map())],
            [5; 2]
        );
        region.protect(.., ReadWrite).unwrap();
    });
}
