//! The last error, and the text of error codes.

use crate::abi::argument::{Pointer, pointer};
use crate::abi::error::{self, fail, reply, require};
use crate::abi::headroom;
use crate::abi::{export::exports, text::Unit};
use crate::heaps::process::ProcessHeap;
use placemap::{Error, Result};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Diagnostics::Debug::*;

exports!(GetLastError, SetLastError, PlacemapDescribeLastError; text FormatMessage);

extern "C" fn GetLastError() -> u32 {
    error::last()
}

extern "C" fn SetLastError(code: u32) {
    error::set_last(code);
}

/// For system messages. The buffer is a place for a pointer if the flags ask for an allocation.
extern "C" fn FormatMessage<U: Unit>(
    flags: u32,
    _source: usize,
    code: u32,
    _language: u32,
    buffer: Pointer<U>,
    room: u32,
    _inserts: usize,
) -> u32 {
    reply(|| format(flags, code, buffer, room))
}

/// The codes that only this crate gives, or that mean more here than in the engine.
fn own_text(code: u32) -> Option<&'static str> {
    Some(match code {
        ERROR_SUCCESS => "nothing went wrong",
        ERROR_FILE_NOT_FOUND => "no file or section has that name",
        ERROR_PATH_NOT_FOUND => {
            "a folder on the path is missing, or the name has a stray backslash"
        }
        ERROR_BAD_LENGTH => "the buffer is too short for the structure",
        ERROR_SHARING_VIOLATION => {
            "another handle or section uses the file in a way that is not shared"
        }
        ERROR_HANDLE_EOF => "the offset is at the end of the file",
        ERROR_FILE_EXISTS => "the file exists already",
        ERROR_NO_DATA => "the pipe has no reader, or the call would have to wait",
        ERROR_INSUFFICIENT_BUFFER => "the buffer is too short for the result",
        ERROR_INVALID_NAME => "the path is not valid Unicode",
        ERROR_MOD_NOT_FOUND => "placemap stands in for no library of that name",
        ERROR_PROC_NOT_FOUND => "placemap has no function of that name",
        ERROR_NEGATIVE_SEEK => "the position would lie before the start of the file",
        ERROR_PARTIAL_COPY => "only a part of the memory could be copied",
        ERROR_MR_MID_NOT_FOUND => "placemap has no text for that code",
        ERROR_INVALID_FLAGS => "a flag is not valid for this call",
        ERROR_NO_UNICODE_TRANSLATION => "the text is not valid Unicode",
        ERROR_NOT_ALL_ASSIGNED => "the process does not hold every privilege that was named",
        ERROR_NO_SUCH_PRIVILEGE => "no privilege has that name",
        ERROR_LOCK_VIOLATION => "another lock covers that part of the file",
        ERROR_ENVVAR_NOT_FOUND => "no environment variable has that name",
        ERROR_NO_MORE_ITEMS => "the list has no more entries",
        ERROR_INVALID_USER_BUFFER => "a page of the buffer cannot be read",
        _ => return None,
    })
}

/// More bytes than all the copies of a message take.
const LONGEST: usize = 4096;

fn text_of(code: u32) -> Option<String> {
    let error = Error::from_win32_code(code);
    let engine = (Error::from(error.kind()) == error).then(|| error.to_string());
    own_text(code).map(|text| format!("{text} (Win32 error {code})")).or(engine)
}

fn format<U: Unit>(flags: u32, code: u32, buffer: Pointer<U>, room: u32) -> Result<u32> {
    const WIDTH: u32 = 0xFF;
    require(flags & FORMAT_MESSAGE_FROM_STRING == 0, ERROR_NOT_SUPPORTED)?;
    require(flags & FORMAT_MESSAGE_FROM_SYSTEM != 0 && !buffer.is_null(), ERROR_INVALID_PARAMETER)?;
    // A failure `HRESULT` of the Win32 facility holds a code.
    let code = if code >> 16 == 0x8007 { code & 0xFFFF } else { code };
    headroom::of(LONGEST)?;
    let Some(mut text) = text_of(code) else { return fail(ERROR_MR_MID_NOT_FOUND) };
    text[..1].make_ascii_uppercase();
    let units = U::encode(&(text + if flags & WIDTH == 0 { ".\r\n\0" } else { ". \0" }));
    if flags & FORMAT_MESSAGE_ALLOCATE_BUFFER == 0 {
        buffer.fill(room as usize, &units)?;
    } else {
        let out = buffer.cast::<usize>(0).output(1)?;
        let block = ProcessHeap::allocate(units.len().max(room as usize) * size_of::<U>())?;
        // SAFETY: the block is new, and as long as the text or longer.
        unsafe { pointer::<U>(block).copy_from(units.as_ptr(), units.len()) };
        out.put(block);
    }
    Ok(units.len() as u32 - 1)
}

/// It cuts the text to fit, and gives the full length.
extern "C" fn PlacemapDescribeLastError(buffer: Pointer<u8>, room: usize) -> usize {
    if headroom::of(LONGEST).is_err() {
        let mut text = *b"there is no memory left\0";
        let end = room.clamp(1, text.len());
        text[end - 1] = 0;
        // As below, a bad buffer changes no error.
        _ = buffer.fill(room, &text[..end]);
        return text.len() - 1;
    }
    let code = error::last();
    let detail = error::detail().filter(|&detail| {
        detail != Error::from_win32_code(code) || detail.raw_os_error().is_some()
    });
    let text = detail.map(|detail| detail.to_string()).or_else(|| text_of(code));
    let text = text.unwrap_or_else(|| format!("Win32 error {code}"));
    // A bad buffer must not change the error that is being described.
    buffer.fill_cut(room, &text).unwrap_or(text.len())
}
