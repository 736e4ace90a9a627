use crate::support::*;
use placemap::raw::{self, AllocationKind, AllocationRequest, Placement, Process, ViewRequest};
use placemap::{Access, Kind, Protection::*, Section, State};

/// Serves, and answers questions about its own memory.
fn be_target() {
    raw::serve().unwrap();
    tell("ready");
    while let Some((verb, number)) = listen().split_once(' ') {
        let number = number.parse().unwrap();
        match verb {
            "peek" => tell(format!("{:?}", peek(number))),
            "poke" => tell(poke(number, 9)),
            _ => {
                // SAFETY: the test sends a value that `give_section` gave it, once.
                let section = unsafe { raw::take_section(number) }.unwrap();
                let view = section.view().map().unwrap();
                tell(format!(
                    "{:?} {}",
                    peek(view.as_ptr().addr()),
                    section.access() == Access::READ
                ));
            }
        }
    }
}

#[test]
fn memory_of_another_process_is_allocated_mapped_and_freed() {
    if role().is_some() {
        return be_target();
    }
    let mut target = Helper::start("target");
    target.hear();
    let process = Process::open(target.0.id()).unwrap();
    let section = Section::new(BLOCK as u64).unwrap();
    let local = section.view().map().unwrap();
    // SAFETY: the memory is in a process that touches it only by fault-safe copies.
    unsafe {
        let base = process
            .allocate(&AllocationRequest::new(AllocationKind::Reserved, 4 * BLOCK, NoAccess))
            .unwrap()
            .address;
        assert_eq!(target.ask(format!("peek {base}")), "None");
        process.commit(base, 2 * BLOCK, ReadWrite.into()).unwrap();
        process.write_memory(base, &pattern(2 * BLOCK)).unwrap();
        assert_eq!(target.ask(format!("peek {}", base + 250)), "Some(250)");
        assert_eq!(process.protect(base, 1, ReadOnly.into()), Ok(ReadWrite.into()));
        assert_eq!(target.ask(format!("poke {base}")), "false");
        let mut bytes = vec![0; 2 * BLOCK];
        process.read_memory(base, &mut bytes).unwrap();
        assert_eq!(bytes, pattern(2 * BLOCK));
        assert_eq!(code(process.release(base + page_size())), 487);
        process.release(base).unwrap();
        assert_eq!(process.query(base).unwrap().state, State::Free);

        let base = process
            .allocate(&AllocationRequest::new(AllocationKind::Placeholder, BLOCK, NoAccess))
            .unwrap()
            .address;
        let mut request = ViewRequest::new(ReadWrite);
        request.placement = Placement::replacing(base);
        process.map(&section, &request).unwrap();
        assert_eq!(process.query(base).unwrap().kind, Some(Kind::Mapped));
        assert_eq!(target.ask(format!("poke {base}")), "true");
        assert_eq!(peek(local.as_ptr().addr()), Some(9));
        process.unmap_to_placeholder(base).unwrap();
        assert_eq!(target.ask(format!("peek {base}")), "None");

        let base = process.map(&section, &ViewRequest::new(WriteCopy)).unwrap().address;
        assert_eq!(target.ask(format!("poke {base}")), "true");
        let outline = process.outline(base).unwrap();
        assert_eq!((outline.allocation_base, outline.kind), (base, Some(Kind::Mapped)));
        // Wine does not tell the written page from the rest, and Windows' outline does.
        if cfg!(target_os = "linux") {
            assert_eq!(process.query(base).unwrap().protection, Some(ReadWrite.into()));
            assert_eq!(outline.len, BLOCK);
        }
    }
    let handle = process.give_section(&section.with_access(Access::READ).unwrap()).unwrap();
    assert_eq!(target.ask(format!("take {handle}")), "Some(9) true");
}

#[test]
fn an_unknown_process_is_an_invalid_parameter() {
    assert_eq!(code(Process::open(0x7FFF_FFF0)), 87);
}
