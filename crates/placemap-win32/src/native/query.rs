//! `NtQueryVirtualMemory`, and its classes.

use super::answer::{Outcome, Refusal, Status, answer, demand, in_process};
use super::export::natives;
use super::names::CountedString;
use crate::abi::{argument::Pointer, text::Unit};
use crate::memory::{facts, query};
use crate::objects::object::Handle;
use placemap::raw::{PageProtection, Process};
use placemap::{Info, Kind, State};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Threading::PROCESS_QUERY_LIMITED_INFORMATION;

natives!(; wide NtQueryVirtualMemory);

const BASIC: u32 = 0;
const MAPPED_FILE_NAME: u32 = 2;
const REGION: u32 = 3;
const WORKING_SET_EX: u32 = 4;
const IMAGE: u32 = 6;

/// Where the caller wants the answer.
#[derive(Clone, Copy)]
struct Buffer {
    start: Pointer<u8>,
    room: usize,
}

impl Buffer {
    /// Stores as many of `words` as fit, which must be three or more. It gives their length.
    fn fill(self, words: &[usize]) -> Outcome<usize> {
        let words = &words[..words.len().min(self.room / size_of::<usize>())];
        demand(words.len() >= 3, STATUS_INFO_LENGTH_MISMATCH)?;
        let out = self.start.cast::<usize>(0).output(words.len())?;
        for (index, &word) in words.iter().enumerate() {
            out.set(index, word);
        }
        Ok(size_of_val(words))
    }
}

/// The run at `address`, which must be in an allocation.
fn allocated(process: &Process, address: usize) -> Outcome<Info> {
    let run = process.outline(address)?;
    demand(run.state != State::Free, STATUS_INVALID_ADDRESS).map(|()| run)
}

/// A `MEMORY_REGION_INFORMATION`. Its type, its partition and its node are 0.
fn region(process: &Process, address: usize) -> Outcome<[usize; 6]> {
    let run = allocated(process, address)?;
    let protection = run.allocation_protection.map_or(0, PageProtection::bits);
    let extent = query::extent(process, &run);
    Ok([run.allocation_base, protection as usize, extent.len, extent.committed, 0, 0])
}

/// A `MEMORY_IMAGE_INFORMATION`, with no flags. It is all zeros for memory of another kind.
fn image(process: &Process, address: usize) -> Outcome<[usize; 3]> {
    let run = allocated(process, address)?;
    if run.kind != Some(Kind::Image) {
        return Ok([0; 3]);
    }
    Ok([run.allocation_base, query::extent(process, &run).len, 0])
}

/// Stores a counted string, and behind it its terminated text. `needed` gets the length of both,
/// even if they do not fit.
fn give_path<U: Unit>(path: &str, out: Buffer, needed: Pointer<usize>) -> Outcome<usize> {
    let (mut text, header) = (U::encode(path), size_of::<CountedString<U>>());
    // A path has at most 4,096 units.
    let bytes = size_of_val(&text[..]) as u16;
    text.push(U::default());
    let room = size_of_val(&text[..]);
    needed.set_if_given(header + room)?;
    demand(out.room >= header, STATUS_INFO_LENGTH_MISMATCH)?;
    demand(out.room >= header + room, STATUS_BUFFER_OVERFLOW)?;
    let (string, units) = (out.start.cast(0).output(1)?, out.start.cast::<U>(header));
    units.fill(text.len(), &text)?;
    string.put(CountedString { bytes, room: room as u16, units });
    Ok(header + room)
}

extern "C" fn NtQueryVirtualMemory<U: Unit>(
    process: Handle,
    address: usize,
    class: u32,
    start: Pointer<u8>,
    room: usize,
    written: Pointer<usize>,
) -> Status {
    let out = Buffer { start, room };
    answer(|| {
        let length = written.optional_output()?;
        length.put(in_process(process, PROCESS_QUERY_LIMITED_INFORMATION, |found| match class {
            BASIC => Ok(query::query(process, address, start.cast(0), room)?),
            MAPPED_FILE_NAME => {
                let kind = allocated(found, address)?.kind;
                demand(kind != Some(Kind::Private), STATUS_INVALID_ADDRESS)?;
                match facts::mapped_file_name(process, address) {
                    Ok(path) => give_path::<U>(&path, out, written),
                    Err(error) if error.win32_code() == ERROR_FILE_INVALID => {
                        Err(Refusal(STATUS_FILE_INVALID))
                    }
                    Err(error) => Err(error.into()),
                }
            }
            REGION => out.fill(&region(found, address)?),
            WORKING_SET_EX => Ok(query::working_set(process, start.cast(0), room).map(|()| room)?),
            IMAGE => out.fill(&image(found, address)?),
            _ => Err(Refusal(STATUS_INVALID_INFO_CLASS)),
        })?);
        Ok(())
    })
}
