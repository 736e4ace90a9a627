//! Laying a PE file out as it would lie in memory.
//!
//! The parts of a PE file are not page-aligned on disk, so they are copied, once, into a memfd.
//! Nothing is relocated and no import is bound.

use super::layout::{Backing, Layout};
use super::object::{Object, Open};
use super::{create, usage::Usage};
use crate::model::{
    Error, ErrorKind, GRANULARITY, Protection, Result, SectionKind, SectionRequest,
};
use crate::sys::linux::kernel::{file, machine, syscall::os_error};
use object::read::pe::{ImageNtHeaders, ImageOptionalHeader, optional_header_magic};
use object::{LittleEndian as LE, pe};
use rustix::{fd::AsFd, fs::MemfdFlags};
use std::{fs::File, ops::Range, os::unix::fs::FileExt};

/// The headers and the section table must lie within this many bytes.
const HEADER_LIMIT: u64 = 1 << 20;
/// Windows maps no larger image.
const IMAGE_LIMIT: u64 = 0x7700_0000;
/// The loader reads whole sectors.
const SECTOR: u64 = 512;
/// The page that the format has in mind. The machine's may be larger.
const IMAGE_PAGE: u64 = 4096;

const fn bad(why: &'static str) -> Error {
    Error::new(ErrorKind::BadImage, why)
}

/// Pages of the image, and the bytes of the file that their start is filled from.
struct Part {
    pages: Range<u64>,
    source: Range<u64>,
    protection: Protection,
}

struct Plan {
    len: u64,
    base: u64,
    parts: Vec<Part>,
}

fn protection_of(flags: u32) -> Protection {
    let has = |flag| flags & flag != 0;
    let (execute, shared) = (has(pe::IMAGE_SCN_MEM_EXECUTE), has(pe::IMAGE_SCN_MEM_SHARED));
    match (has(pe::IMAGE_SCN_MEM_WRITE), has(pe::IMAGE_SCN_MEM_READ), execute) {
        (true, _, true) if shared => Protection::ExecuteReadWrite,
        (true, _, false) if shared => Protection::ReadWrite,
        (true, _, true) => Protection::ExecuteWriteCopy,
        (true, _, false) => Protection::WriteCopy,
        (false, true, true) => Protection::ExecuteRead,
        (false, true, false) => Protection::ReadOnly,
        (false, false, true) => Protection::Execute,
        (false, false, false) => Protection::NoAccess,
    }
}

/// Writes are copied unless each section that allows them is shared.
fn union(a: Protection, b: Protection) -> Protection {
    let flag = |has: fn(Protection) -> bool, flag| if has(a) || has(b) { flag } else { 0 };
    let reads = |one: Protection| one.is_readable() && one != Protection::Execute;
    protection_of(
        flag(reads, pe::IMAGE_SCN_MEM_READ)
            | flag(Protection::is_writable, pe::IMAGE_SCN_MEM_WRITE)
            | flag(Protection::is_executable, pe::IMAGE_SCN_MEM_EXECUTE)
            | flag(Protection::is_copy_on_write, pe::IMAGE_SCN_MEM_SHARED)
                ^ pe::IMAGE_SCN_MEM_SHARED,
    )
}

fn without_execute(protection: Protection) -> Protection {
    match protection {
        Protection::Execute | Protection::ExecuteRead => Protection::ReadOnly,
        Protection::ExecuteWriteCopy => Protection::WriteCopy,
        Protection::ExecuteReadWrite => Protection::ReadWrite,
        other => other,
    }
}

fn plan<Headers: ImageNtHeaders>(head: &[u8], file_len: u64) -> Result<Plan> {
    let malformed = |_| bad("the PE headers are cut or malformed");
    let mut offset = pe::ImageDosHeader::parse(head).map_err(malformed)?.nt_headers_offset().into();
    let (headers, _) = Headers::parse(head, &mut offset).map_err(malformed)?;
    let sections = headers.sections(head, offset).map_err(malformed)?;
    let optional = headers.optional_header();
    let page = IMAGE_PAGE;
    let (align, header_len) =
        (u64::from(optional.section_alignment()), u64::from(optional.size_of_headers()));
    let len = u64::from(optional.size_of_image()).next_multiple_of(page);
    let runnable =
        headers.file_header().characteristics.get(LE) & pe::IMAGE_FILE_EXECUTABLE_IMAGE != 0;
    if !runnable || !align.is_power_of_two() || !optional.file_alignment().is_power_of_two() {
        return Err(bad("the file is not an executable image with valid alignments"));
    }
    let machines = if headers.is_type_64() {
        [pe::IMAGE_FILE_MACHINE_AMD64, pe::IMAGE_FILE_MACHINE_ARM64]
    } else {
        [pe::IMAGE_FILE_MACHINE_I386, pe::IMAGE_FILE_MACHINE_ARMNT]
    };
    if !machines.contains(&headers.file_header().machine.get(LE)) {
        return Err(bad("the image is for an unknown machine, or for one of another width"));
    }
    let file_align = u64::from(optional.file_alignment());
    if file_align > align || file_align != align && (align < page || file_align < SECTOR) {
        return Err(bad("the image's two alignments do not go together"));
    }
    if len > IMAGE_LIMIT || header_len == 0 || header_len > len {
        return Err(bad("the image's size or header size is impossible"));
    }
    let mut end = header_len.next_multiple_of(align.max(page)).min(len);
    let mut parts = vec![Part {
        pages: 0..end,
        source: 0..header_len.min(file_len),
        protection: Protection::ReadOnly,
    }];
    // With less than page alignment, the file is mapped whole, as it is.
    let flat = align < page;
    for section in sections.iter() {
        let [address, size, at, stored] = [
            section.virtual_address,
            section.virtual_size,
            section.pointer_to_raw_data,
            section.size_of_raw_data,
        ]
        .map(|field| u64::from(field.get(LE)));
        let stored = if at == 0 { 0 } else { stored };
        if stored != 0 && at + stored > file_len {
            return Err(bad("a section's data lies beyond the end of the file"));
        }
        if flat {
            if stored != 0 && at != address {
                return Err(bad("sections aligned to less than a page must lie as in the file"));
            }
            continue;
        }
        let size = if size == 0 { stored } else { size };
        if address < end || address % align != 0 || address + size > len {
            return Err(bad("a section overlaps another, or lies outside the image"));
        }
        end = (address + size).next_multiple_of(align).min(len);
        let from = at - at % SECTOR;
        let to = if stored == 0 {
            from
        } else {
            (at + stored).next_multiple_of(SECTOR).min(file_len).min(from + (end - address))
        };
        let protection = protection_of(section.characteristics.get(LE));
        parts.push(Part { pages: address..end, source: from..to, protection });
    }
    if flat {
        parts = vec![Part {
            pages: 0..len,
            source: 0..len.min(file_len),
            protection: Protection::ExecuteWriteCopy,
        }];
    }
    // Sections may share data, but not so much that a small file takes a great deal of memory.
    if parts.iter().map(|part| part.source.end - part.source.start).sum::<u64>()
        > 4 * file_len + 96 * SECTOR
    {
        return Err(bad("the sections repeat the file's data too often"));
    }
    Ok(Plan { len, base: optional.image_base(), parts })
}

pub fn create(file: &File, request: &SectionRequest) -> Result<Open> {
    create::check_access(file.as_fd(), request)?;
    let cut = |_| bad("the file could not be read to its end");
    let stat = rustix::fs::fstat(file).map_err(os_error)?;
    let file_len = stat.st_size as u64;
    let mut buffer = vec![0; file_len.min(HEADER_LIMIT) as usize];
    file.read_exact_at(&mut buffer, 0).map_err(cut)?;
    let plan = match optional_header_magic(&buffer[..]) {
        Ok(pe::IMAGE_NT_OPTIONAL_HDR32_MAGIC) => plan::<pe::ImageNtHeaders32>(&buffer, file_len),
        Ok(pe::IMAGE_NT_OPTIONAL_HDR64_MAGIC) => plan::<pe::ImageNtHeaders64>(&buffer, file_len),
        _ => Err(ErrorKind::BadImage.into()),
    }?;
    if request.len > plan.len {
        return Err(Error::new(
            ErrorKind::FileTooShort,
            "a section cannot be longer than its image",
        )
        .beyond(request.len, plan.len));
    }
    let (executable, page) = (request.kind == SectionKind::Image, machine::page_size() as u64);
    let backing = if executable { Backing::Image } else { Backing::ImageNoExecute };
    let mut layout = Layout::new(backing, plan.len.next_multiple_of(page), request.protection);
    let limit = machine::system().highest_address as u64 - layout.len;
    if plan.base % GRANULARITY as u64 == 0 && plan.base <= limit {
        layout.image_base = plan.base as usize;
    }
    let mut object =
        Object::of_new_memory(create::memory_file(&layout, MemfdFlags::empty())?, layout)?;
    object.usage = Some(Usage::image(file::identity_of(&stat))?);
    let mut previous = (0, Protection::NoAccess);
    for Part { pages, source, protection } in plan.parts {
        for at in source.clone().step_by(buffer.len()) {
            let len = buffer.len().min((source.end - at) as usize);
            file.read_exact_at(&mut buffer[..len], at).map_err(cut)?;
            let to = pages.start + (at - source.start);
            file::write_all_at(object.fd()?, &buffer[..len], to)?;
        }
        let protection = if executable { protection } else { without_execute(protection) };
        let (start, end) = (pages.start - pages.start % page, pages.end.next_multiple_of(page));
        object.set_state(start, (end - start) as usize, protection as u8)?;
        // A page that sections share allows what any of them does.
        let first = if start < previous.0 { union(previous.1, protection) } else { protection };
        if start < end {
            object.set_state(start, page as usize, first as u8)?;
            previous = (end, if end - start == page { first } else { protection });
        }
    }
    object.open()
}
