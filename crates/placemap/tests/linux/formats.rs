//! Version 1 of each shared format, as the first release wrote it. These bytes must never change.

use crate::{kernel::*, support::*};
use placemap::{Access, Ring, Section, SectionKind};
use rustix::fs::{MemfdFlags, SealFlags};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketAddrUnix, SocketType};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::{fs::File, os::fd::AsFd, os::fd::AsRawFd, os::fd::OwnedFd};

fn bytes(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn memory_file(name: &str, len: usize, content: &[(usize, &[u8])]) -> placemap::Result<Section> {
    let file = File::from(rustix::fs::memfd_create(name, MemfdFlags::ALLOW_SEALING).unwrap());
    file.set_len(len as u64).unwrap();
    content.iter().for_each(|(at, part)| file.write_all_at(part, *at as u64).unwrap());
    rustix::fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)
        .unwrap();
    Section::try_from(OwnedFd::from(file))
}

#[test]
fn a_sections_memory_file() {
    let (name, pages) = ("placemap:1:10004:100000:0:0", (1 << 20) / page_size());
    let made = Section::options().kind(SectionKind::Reserved).create(1 << 20).unwrap();
    let link = std::fs::read_link(format!("/proc/self/fd/{}", made.as_fd().as_raw_fd())).unwrap();
    assert_eq!(link.to_str().unwrap(), format!("/memfd:{name} (deleted)"));
    // One byte for each page follows the contents, and is 1 once that is committed.
    let section = memory_file(name, (1 << 20) + pages, &[(0, b"x"), (1 << 20, &[1])]).unwrap();
    assert_eq!(rustix::fs::fstat(&made).unwrap().st_size as usize, (1 << 20) + pages);
    let view = section.view().map().unwrap();
    assert!(view.load(0) == Ok(b'x') && view.load::<u8>(page_size()).is_err());
}

#[test]
fn what_was_made_for_smaller_pages_is_refused() {
    let (page, small) = (page_size(), page_size() / 4);
    let reserved = memory_file("placemap:1:10004:100000:0:0", (1 << 20) + (1 << 20) / small, &[]);
    let header = bytes(&[0x1_676E_6972, (2 * page - small) as u64, 99]);
    let name = format!("placemap:1:4:{:x}:0:0", 2 * page);
    let ring = Ring::from_section(memory_file(&name, 2 * page, &[(0, &header)]).unwrap());
    for error in [reserved.unwrap_err(), ring.unwrap_err()] {
        assert!(error.to_string().contains("another page size"), "{error}");
    }
}

#[test]
fn a_rings_header() {
    let page = page_size();
    let header = bytes(&[0x1_676E_6972, page as u64, 99, 2]);
    let section = memory_file(
        &format!("placemap:1:4:{:x}:0:0", 2 * page),
        2 * page,
        &[(0, &header), (128, &[3]), (page, b"old")],
    )
    .unwrap();
    let (view, mut text) = (section.view().map().unwrap(), String::new());
    std::io::Read::read_to_string(
        &mut Ring::from_section(section).unwrap().consumer().unwrap(),
        &mut text,
    )
    .unwrap();
    assert_eq!((&*text, view.load(256), view.load(28)), ("old", Ok(3_u64), Ok(2_u32)));
}

#[test]
fn a_names_record() {
    isolated(|| {
        let (folder, section) = (
            crate::names::private_directory(),
            Section::options().name("frozen").create(65_536).unwrap(),
        );
        let stat = rustix::fs::fstat(&section).unwrap();
        let record = std::fs::read(folder.path().join("550e7e13dc1a02531d6f40a1d3896b11")).unwrap();
        assert_eq!(
            record,
            [
                bytes(&[0x7061_6D65_6361_6C70, 1, stat.st_dev, stat.st_ino, 4, 65_536, 0, 0, 6]),
                b"f\0r\0o\0z\0e\0n\0".to_vec(),
                vec![0; 2052]
            ]
            .concat()
        );
        assert!(Section::open("frozen", Access::READ).is_ok());
    });
}

#[test]
fn a_request_and_its_reply() {
    isolated(|| {
        let child = Forked::holding(|| placemap::raw::serve().unwrap());
        let space = std::fs::metadata("/proc/self/ns/pid").unwrap().ino();
        let socket = net::socket(AddressFamily::UNIX, SocketType::SEQPACKET, None).unwrap();
        net::connect(
            &socket,
            &SocketAddrUnix::new_abstract_name(format!("placemap/{space}/{}", child.0).as_bytes())
                .unwrap(),
        )
        .unwrap();
        // Commit 1 MiB, read-write, anywhere.
        let (request, mut reply) =
            (bytes(&[0x1_706D_6C70, 0, 0, 0, 0, 0, 0, 1, 1 << 20, 4, 0, 0, 0, 0, 0, 0]), [0; 200]);
        net::send(&socket, &request, SendFlags::empty()).unwrap();
        assert_eq!(net::recv(&socket, &mut reply, RecvFlags::empty()).unwrap().0, 128);
        assert_eq!((&reply[..16], &reply[24..32]), (&request[..16], &request[64..72]));
    });
}

#[test]
fn a_wait_objects_page_is_read_in_version_2_and_refused_in_version_1() {
    use placemap::os::{Waitable, WaitableKind};
    let open = |len: usize, version: u64| {
        let name = format!("placemap:1:60004:{len:x}:0:0");
        let file = File::from(rustix::fs::memfd_create(name, MemfdFlags::ALLOW_SEALING).unwrap());
        file.set_len(len as u64).unwrap();
        file.write_all_at(&bytes(&[version << 32 | 0x7469_6177, 9 << 32 | 4, 3]), 0).unwrap();
        rustix::fs::fcntl_add_seals(&file, SealFlags::SHRINK).unwrap();
        Waitable::from_descriptor(file.as_fd()).map(|object| object.kind())
    };
    assert_eq!(open(128 << 10, 2), Ok(WaitableKind::Semaphore { count: 3, maximum: 9 }));
    assert_eq!((code(open(page_size(), 1)), code(open(128 << 10, 3))), (1306, 1306));
    assert_eq!(kind(open(page_size(), 2)), placemap::ErrorKind::Corrupt);
}
