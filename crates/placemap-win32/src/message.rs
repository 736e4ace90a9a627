//! The text of error codes.

use crate::argument::Pointer;
use crate::error::{self, fail, require};
use crate::{heap, text::Unit};
use placemap::{Error, Result};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Diagnostics::Debug::*;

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
        _ => return None,
    })
}

fn text_of(code: u32) -> Option<String> {
    let error = Error::from_win32_code(code);
    let engine = (Error::from(error.kind()) == error).then(|| error.to_string());
    own_text(code).map(|text| format!("{text} (Win32 error {code})")).or(engine)
}

/// `FormatMessage`, for system messages.
///
/// # Safety
/// The buffer has `room` units, or is a place for a pointer if the flags ask for an allocation.
pub unsafe fn format<U: Unit>(flags: u32, code: u32, buffer: Pointer<U>, room: u32) -> Result<u32> {
    const WIDTH: u32 = 0xFF;
    require(flags & FORMAT_MESSAGE_FROM_STRING == 0, ERROR_NOT_SUPPORTED)?;
    require(flags & FORMAT_MESSAGE_FROM_SYSTEM != 0 && !buffer.is_null(), ERROR_INVALID_PARAMETER)?;
    // A failure `HRESULT` of the Win32 facility holds a code.
    let code = if code >> 16 == 0x8007 { code & 0xFFFF } else { code };
    let Some(mut text) = text_of(code) else { return fail(ERROR_MR_MID_NOT_FOUND) };
    text[..1].make_ascii_uppercase();
    let units = U::encode(&(text + if flags & WIDTH == 0 { ".\r\n\0" } else { ". \0" }));
    // SAFETY: the caller vouches for the buffer, and a new block is as long as the text or longer.
    unsafe {
        if flags & FORMAT_MESSAGE_ALLOCATE_BUFFER == 0 {
            buffer.fill(room as usize, &units)?;
        } else {
            buffer
                .check()?
                .cast()
                .set(heap::zeroed(units.len().max(room as usize) * size_of::<U>())?)?;
            buffer.cast::<Pointer<U>>().get()?.fill(units.len(), &units)?;
        }
    }
    Ok(units.len() as u32 - 1)
}

/// `PlacemapDescribeLastError`. It cuts the text to fit, and gives the full length.
///
/// # Safety
/// The buffer has `room` bytes.
pub unsafe fn describe_last(buffer: Pointer<u8>, room: usize) -> usize {
    let code = error::last();
    let detail = error::detail().filter(|&detail| detail != Error::from_win32_code(code));
    let text = detail.map(|detail| detail.to_string()).or_else(|| text_of(code));
    let text = text.unwrap_or_else(|| format!("Win32 error {code}"));
    if let Some(most) = room.checked_sub(1) {
        // SAFETY: passed on to the caller.
        _ = unsafe {
            buffer.fill(room, &[&text.as_bytes()[..most.min(text.len())], b"\0"].concat())
        };
    }
    text.len()
}
