use crate::support::*;
use placemap::{
    Access, AddressSpace, ErrorKind, Event, Protection, Section, SectionKind, View, raw,
};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

#[test]
fn only_lasting_aligned_writable_bytes_are_shared() {
    let section = Section::new(4096).unwrap();
    let share = |view: placemap::ViewOptions| view.map().unwrap().into_shared::<AtomicU32>();
    assert_eq!(code(share(section.view().range(2..))), 87);
    assert_eq!(code(share(section.view().range(..3))), 87);
    assert_eq!(kind(share(section.view().protection(Protection::ReadOnly))), ErrorKind::NoAccess);
    assert_eq!(kind(share(View::options(&file_with(&[0; 8])))), ErrorKind::MappedFile);
    share(section.view().range(4..)).unwrap().store(0x0403_0201, SeqCst);
    let reader = section.with_access(Access::READ).unwrap().view().map().unwrap();
    assert_eq!(
        (reader.load(7), reader.load(6), reader.load(0)),
        (Ok(4_u8), Ok(0x403_u16), Ok(0x0403_0201_u64 << 32))
    );
    assert_eq!(code(reader.load::<u32>(1)), 87);
    let hidden =
        section.view().protection(Protection::NoAccess).limit(Protection::ReadOnly).map().unwrap();
    assert_eq!(failure(hidden.load::<u8>(9)).offset(), Some(9));
}

#[test]
fn a_named_event_wakes_another_process_and_goes_with_its_handles() {
    if let Some(name) = role() {
        let event = Event::open(&name).unwrap();
        tell("waiting");
        return event.wait().unwrap();
    }
    let name = unique_name();
    let event = Event::create(&name).unwrap();
    assert_eq!(kind(Event::create(&name)), ErrorKind::AlreadyExists);
    assert_eq!(kind(Section::open(&name, Access::READ)), ErrorKind::InvalidHandle);
    let mut child = Helper::start(&name);
    child.hear();
    event.set().unwrap();
    assert!(child.finish().success() && event.wait_timeout(Duration::ZERO) == Ok(false));
    drop(event);
    assert_eq!(kind(Event::open(&name)), ErrorKind::NotFound);
}

#[test]
fn a_task_awaits_an_event_and_a_dropped_wait_loses_no_signal() {
    use std::task::{Context, Poll, Wake, Waker};
    struct Sender(std::sync::mpsc::SyncSender<()>);
    impl Wake for Sender {
        fn wake(self: std::sync::Arc<Self>) {
            self.0.send(()).unwrap();
        }
    }
    let (sender, wakes) = std::sync::mpsc::sync_channel(1);
    let (waker, event) = (Waker::from(std::sync::Arc::new(Sender(sender))), Event::new().unwrap());
    let mut context = Context::from_waker(&waker);
    for (is_set, is_finished) in [(true, true), (true, false), (false, false)] {
        let mut wait = Box::pin(event.wait_async());
        assert!(wait.as_mut().poll(&mut context).is_pending());
        if is_set {
            event.set().unwrap();
            wakes.recv().unwrap();
        }
        if is_finished {
            assert_eq!(wait.as_mut().poll(&mut context), Poll::Ready(Ok(())));
        }
        drop(wait);
        assert_eq!(event.wait_timeout(Duration::ZERO), Ok(is_set && !is_finished));
    }
}

/// Windows does not tell when a thread has begun its wait.
#[cfg(target_os = "linux")]
#[test]
fn a_pending_wait_sees_a_set_that_is_reset_at_once() {
    let (event, mut context) =
        (Event::new().unwrap(), std::task::Context::from_waker(std::task::Waker::noop()));
    for _ in 0..20 {
        let mut wait = Box::pin(event.wait_async());
        assert!(wait.as_mut().poll(&mut context).is_pending());
        event.set().and(event.reset()).unwrap();
        let start = std::time::Instant::now();
        while wait.as_mut().poll(&mut context).is_pending() {
            assert!(start.elapsed() < Duration::from_secs(20));
            std::thread::yield_now();
        }
    }
}

#[test]
fn an_address_space_raises_a_mapping_as_far_as_its_section_allows() {
    let (mut space, len) = (AddressSpace::reserve(1 << 20).unwrap(), 1 << 16);
    space.map(..len, &Section::new(len as u64).unwrap(), 0, Protection::ReadOnly).unwrap();
    assert!(!poke(space.as_ptr().addr(), 1));
    space.protect(..page_size(), Protection::ReadWrite).unwrap();
    assert!(poke(space.as_ptr().addr(), 1));
}

#[test]
fn an_address_space_maps_a_reserved_section_read_only() {
    let (mut space, len) = (AddressSpace::reserve(1 << 20).unwrap(), 1 << 16);
    let reserved = Section::options().kind(SectionKind::Reserved).create(len as u64).unwrap();
    space.map(len..2 * len, &reserved, 0, Protection::ReadOnly).unwrap();
    assert_eq!(peek(space.as_ptr().addr() + len), None);
}

#[test]
fn a_commit_through_another_view_makes_no_read_only_view_writable() {
    use Protection::*;
    let (mut space, page) = (AddressSpace::reserve(1 << 20).unwrap(), page_size());
    let section = Section::options().kind(SectionKind::Reserved).create(2 * BLOCK as u64).unwrap();
    space.map(..2 * BLOCK, &section, 0, ReadOnly).unwrap();
    let mut limited = section.view().protection(ReadOnly).limit(ReadWrite).map().unwrap();
    let mut plain = section.view().protection(ReadOnly).map().unwrap();
    let mut writer = section.view().map().unwrap();
    assert_eq!(code(plain.commit(..page, ReadWrite)), 87);
    space.unmap(BLOCK..2 * BLOCK).unwrap();
    writer.commit(..2 * page, ReadWrite).and_then(|()| writer.write_at(0, &[7])).unwrap();
    let views = [space.as_ptr(), limited.as_ptr(), plain.as_ptr()].map(<*mut u8>::addr);
    assert_eq!(views.map(|at| (peek(at), poke(at, 1))), [(Some(7), false); 3]);
    let widest = raw::query(views[1]).unwrap().allocation_protection;
    assert_eq!(widest, Some(ReadWrite.into()));

    // Each can still be given as much as its limit allows.
    space.protect(page..2 * page, ReadWrite).unwrap();
    limited.commit(2 * page..3 * page, ReadWrite).unwrap();
    assert!(poke(views[0] + page, 8) && poke(views[1] + 2 * page, 9));
    assert_eq!(views.map(|at| (peek(at + page), poke(at, 1))), [(Some(8), false); 3]);
}

#[test]
fn a_private_view_of_a_reserved_section_keeps_its_copies_when_it_gets_more() {
    use Protection::*;
    let options = Section::options().kind(SectionKind::Reserved).protection(ExecuteReadWrite);
    let (section, page) = (options.create(BLOCK as u64).unwrap(), page_size());
    section.view().protection(ReadWrite).map().unwrap().commit(..page, ReadWrite).unwrap();
    for first in [ReadOnly, WriteCopy] {
        let mut view = section.view().protection(first).limit(ExecuteWriteCopy).map().unwrap();
        view.protect(..page, WriteCopy).and_then(|()| view.write_at(0, &[7])).unwrap();
        view.protect(..page, ExecuteWriteCopy).unwrap();
        assert_eq!(view.load(0), Ok(7_u8));
    }
}

#[test]
fn traps_nest_and_tell_the_access() {
    let region = placemap::Region::reserve(1).unwrap();
    // SAFETY: the closures own nothing, and touch only the reservation.
    let (inner, outer) = unsafe {
        let mut inner = None;
        let outer = raw::catch(|| {
            inner = raw::catch(|| region.as_ptr().read_volatile()).unwrap().err();
            region.as_ptr().add(5).write_volatile(1);
        });
        (inner.unwrap(), outer.unwrap().unwrap_err())
    };
    assert_eq!((inner.access, outer.access), (raw::FaultAccess::Read, raw::FaultAccess::Write));
    assert_eq!(outer.address, inner.address + 5);
}

#[test]
fn a_shareable_structure_may_have_any_attributes() {
    placemap::shareable! {
        /// A structure.
        #[derive(Debug, Default)]
        #[repr(align(8))]
        struct Mixed {
            /// A field.
            #[allow(dead_code)]
            /// It is first.
            first: AtomicU32,
            /// It has an attribute that no pattern may have.
            /// And two lines.
            #[doc(hidden)]
            #[must_use]
            #[cfg(any())]
            #[allow(dead_code)]
            absent: AtomicU32,
            #[cfg(not(any()))]
            pub(crate) last: [AtomicU32; 1],
        }

        #[allow(dead_code)]
        struct Empty {}
    }
    let section = Section::new(4096).unwrap();
    section.view().map().unwrap().into_shared::<Mixed>().unwrap().last[0].store(7, SeqCst);
    assert_eq!(section.view().map().unwrap().load(4), Ok(7_u32));
}

/// It is enough that this compiles.
#[deny(warnings, deprecated)]
mod with_a_deprecated_field {
    placemap::shareable! {
        #[allow(dead_code)]
        struct Old {
            #[deprecated]
            count: std::sync::atomic::AtomicU8,
            #[cfg_attr(all(), cfg(any()))]
            absent: std::sync::atomic::AtomicU8,
            #[cfg_attr(all(), cfg(any()), allow(unused))]
            gone: std::sync::atomic::AtomicU8,
            #[cfg_attr(all(), allow(unused), doc = "Its condition is the last.", cfg(any()))]
            missing: std::sync::atomic::AtomicU8,
            #[cfg_attr(all(), cfg(all()), cfg(any()))]
            second: std::sync::atomic::AtomicU8,
            #[cfg_attr(all(), cfg_attr(all(), cfg(any())), allow(unused))]
            nested: std::sync::atomic::AtomicU8,
        }
    }
}

/// And this.
#[forbid(deprecated)]
mod wrapped_in_a_macro {
    macro_rules! wrapper {
        ($($(#[$attribute:meta])* $field:ident)*) => {
            placemap::shareable! {
                #[allow(dead_code)]
                struct Wrapped { $($(#[$attribute])* $field: std::sync::atomic::AtomicU8),* }
            }
        };
    }
    wrapper!(#[cfg(any())] absent #[doc = "It is there."] #[doc(alias = "here")] #[allow(dead_code)] present);

    macro_rules! many {
        ($($field:ident)*) => {
            const _: () = { wrapper!($(#[doc = "One."] #[doc = "Two."] $field)*); };
            placemap::shareable! {
                #[allow(dead_code)]
                struct Conditional {
                    $(#[doc = "One."] #[doc = "Two."] #[doc(hidden)] #[cfg(all())] $field: std::sync::atomic::AtomicU8),*
                }

                #[allow(dead_code)]
                struct Others { $(#[doc = "A field."] #[doc(hidden)] $field: std::sync::atomic::AtomicU8),* }

                #[allow(dead_code)]
                struct Lints { $(#[cfg_attr(all(), allow(unused), allow(dead_code))] $field: std::sync::atomic::AtomicU8),* }

                #[allow(dead_code)]
                struct Many { $(#[doc = "A field."] #[allow(dead_code)] $field: std::sync::atomic::AtomicU8),* }
            }
        };
    }
    many!(a b c d e f g h i j k l m n o p q r s t u v w x y z aa ab ac ad ae af ag ah ai aj ak al am an ao ap aq ar
        at au av aw ax ay az ba bb bc bd be bf bg bh bi bj bk bl bm bn bo bp bq br bs bt bu bv bw bx by bz);
}
