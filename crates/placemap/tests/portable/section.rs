use crate::support::*;
use placemap::{Access, Kind, Protection::*, Section, SectionKind, State};

fn first_byte(section: &Section) -> u8 {
    let view = section.view().map().unwrap();
    peek(view.as_ptr().addr()).unwrap()
}

#[test]
fn rights_limit_views() {
    let section = Section::new(5).unwrap();
    let reader = section.with_access(Access::READ).unwrap();
    assert_eq!((section.len(), reader.access()), (page_size() as u64, Access::READ));
    assert_eq!(code(reader.view().protection(ReadWrite).map()), 5);
    assert_eq!(code(section.view().protection(ExecuteRead).map()), 5);
    assert_eq!(code(section.with_access(Access::NONE).unwrap().view().map()), 5);
    assert_eq!(code(reader.view().map().unwrap().write_at(0, &[1])), 998);
    assert_eq!(
        [code(Section::new(0)), code(Section::options().protection(NoAccess).create(1))],
        [87; 2]
    );
}

#[test]
fn a_section_grows_its_file_only_if_it_can_write() {
    let file = file_with(b"abc");
    assert_eq!(code(Section::options().file(&file).protection(ReadOnly).create(9)), 8);
    assert_eq!(Section::options().file(&file).create(9).unwrap().len(), 9);
    assert_eq!(file.metadata().unwrap().len(), 9);
}

#[test]
fn names_are_text() {
    let long = "x".repeat(200);
    for (index, text) in
        ["/", "..", "../../etc/passwd", "a b", "A b", "é世😀\n", &long].into_iter().enumerate()
    {
        let name = format!("{text}{}", unique_name());
        let section = Section::options().name(&name).create(1).unwrap();
        section.view().map().unwrap().write_at(0, &[index as u8 + 1]).unwrap();
        assert_eq!(
            first_byte(&Section::open(&format!("Local\\{name}"), Access::READ).unwrap()),
            index as u8 + 1
        );
        assert_eq!(code(Section::open(&name.to_uppercase(), Access::READ)), 2);
        assert_eq!(code(Section::options().name(&name).create(1)), 183);
    }
    let refused = ["a\\b", "", "a\0", &"x".repeat(1025)]
        .map(|name| code(Section::options().name(name).create(1)));
    assert_eq!(refused, [3, 87, 87, 206]);
}

#[test]
fn a_name_outlives_its_creator() {
    if let Some(name) = role() {
        let section = Section::options().name(&name).create(1).unwrap();
        section.view().map().unwrap().write_at(0, &[7]).unwrap();
        tell("made");
        listen();
        return;
    }
    let name = unique_name();
    let mut creator = Helper::start(&name);
    creator.hear();
    let (held, existed) = Section::options().name(&name).open_or_create(1 << 20).unwrap();
    drop(creator);
    assert_eq!((existed, held.len()), (true, page_size() as u64));
    assert_eq!(first_byte(&Section::open(&name, Access::READ).unwrap()), 7);
    drop(held);
    assert_eq!(code(Section::open(&name, Access::READ)), 2);
}

#[test]
fn a_commit_shows_in_another_process() {
    if let Some(name) = role() {
        let view = Section::open(&name, Access::READ).unwrap().view().map().unwrap();
        tell(format!("{:?}", view.query(page_size()).unwrap().state));
        listen();
        return tell(format!(
            "{:?} {:?}",
            peek(view.as_ptr().addr() + page_size()),
            view.query(page_size()).unwrap().len
        ));
    }
    let name = unique_name();
    let section =
        Section::options().name(&name).kind(SectionKind::Reserved).create(1 << 36).unwrap();
    let (mut view, mut other) = (section.view().map().unwrap(), Helper::start(&name));
    assert_eq!(other.hear(), "Reserved");
    view.commit(page_size()..3 * page_size(), ReadWrite)
        .and_then(|()| view.write_at(page_size(), &[7]))
        .unwrap();
    assert_eq!(other.ask(""), format!("Some(7) {}", 2 * page_size()));
    assert_eq!(view.query(0).unwrap().state, State::Reserved);
}

fn image(bytes: &[u8], kind: SectionKind) -> placemap::Result<placemap::View> {
    Section::options()
        .file(&file_with(bytes))
        .kind(kind)
        .protection(ReadOnly)
        .create(0)?
        .view()
        .map()
}

#[test]
fn an_image_is_laid_out_and_protected_as_it_asks() {
    let page = page_size();
    for is_64_bit in [true, false] {
        let view = image(&pe::build(is_64_bit), SectionKind::Image).unwrap();
        let runs = [0, page, 2 * page].map(|at| view.query(at).unwrap());
        assert_eq!(
            runs.map(|run| (run.len, run.protection.unwrap().base())),
            [(page_size(), ReadOnly), (page_size(), ExecuteRead), (3 * page_size(), WriteCopy)]
        );
        assert_eq!(runs[1].kind, Some(Kind::Image));
        let mut bytes = vec![1; view.len()];
        view.read_at(0, &mut bytes).unwrap();
        assert!(bytes[page..].starts_with(pe::CODE) && bytes[2 * page..].starts_with(pe::DATA));
        assert!(bytes.len() == 5 * page && bytes[2 * page + 0x200..].iter().all(|&byte| byte == 0));
        assert_eq!(
            (code(view.write_at(page, &[1])), code(view.write_at(4 * page, &[1]))),
            (998, 0)
        );
    }
    assert_eq!(code(image(&pe::build(true)[..100], SectionKind::Image)), 193);
}

/// The usual alignment is 4 KiB, which is less than a page on some machines.
#[test]
fn a_page_of_an_image_allows_what_any_of_its_sections_does() {
    let view = image(&pe::build_aligned(true, 0x1000), SectionKind::Image).unwrap();
    let mut bytes = vec![1; view.len()];
    view.read_at(0, &mut bytes).unwrap();
    assert!(bytes[0x1000..].starts_with(pe::CODE) && bytes[0x2000..].starts_with(pe::DATA));
    assert!(bytes.starts_with(b"MZ") && bytes[0x2200..].iter().all(|&byte| byte == 0));
    assert_eq!(view.len(), 0x5000usize.next_multiple_of(page_size()));
    for start in (0..view.len()).step_by(page_size()) {
        let (has_code, has_data) =
            ((start..start + page_size()).contains(&0x1000), start + page_size() > 0x2000);
        let found = view.query(start).unwrap().protection.unwrap().base();
        assert_eq!((found.is_executable(), found.is_copy_on_write()), (has_code, has_data));
        assert_eq!(view.write_at(start, &[1]).is_ok(), has_data);
    }
}

#[test]
fn an_image_can_be_mapped_without_execute() {
    let view = image(&pe::build(true), SectionKind::ImageNoExecute).unwrap();
    assert_eq!(view.query(page_size()).unwrap().protection, Some(ReadOnly.into()));
}

/// Whether Windows reports a null DACL, which lets everybody in.
#[cfg(windows)]
fn has_null_dacl(section: &Section) -> bool {
    use std::os::windows::io::{AsHandle, AsRawHandle};
    use windows_sys::Win32::Security::*;
    let (mut found, mut needed) = ([SECURITY_DESCRIPTOR_RELATIVE::default(); 50], 0);
    let (handle, room) = (section.as_handle().as_raw_handle(), size_of_val(&found) as u32);
    // SAFETY: the handle is open, and the call is told the local's size.
    let is_read = unsafe {
        GetKernelObjectSecurity(
            handle,
            DACL_SECURITY_INFORMATION,
            found.as_mut_ptr().cast(),
            room,
            &mut needed,
        )
    };
    is_read != 0 && found[0].Control & SE_DACL_PRESENT != 0 && found[0].Dacl == 0
}

#[test]
fn only_a_global_name_can_be_for_all_users() {
    isolated(|| {
        let (local, global) = (unique_name(), format!("Global\\{}", unique_name()));
        assert_eq!(code(placemap::Event::open_or_create_for_all_users(&local)), 87);
        assert_eq!(code(placemap::Ring::create_for_all_users(&local, 1)), 87);
        let ring = placemap::Ring::create_for_all_users(&global, 1).unwrap();
        #[cfg(windows)]
        assert!(
            has_null_dacl(ring.section())
                && !has_null_dacl(&Section::options().name(&local).create(1).unwrap())
        );
        let mut consumer = placemap::Ring::open(&global).unwrap().consumer().unwrap();
        let mut message = Vec::new();
        ring.producer().unwrap().send(b"for all").unwrap();
        assert!(consumer.recv(&mut message).unwrap() && message == b"for all");
    });
}
