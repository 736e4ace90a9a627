//! `printf` and `scanf` with formats as Microsoft's C library reads them. For the headers only.
//!
//! Each call rewrites its format in the standard form, and passes it to the C library.

use crate::abi::headroom;
use crate::abi::{
    export::companions,
    text::{Unit, characters},
};
use libc::{FILE, c_char, c_int, c_void, wchar_t};
use std::ptr::null_mut;

companions!(PrintToBuffer, PrintToStream, ScanText, ScanStream);

/// A `va_list`, which both processors pass by its address.
#[repr(transparent)]
struct Values(*mut c_void);

/// What that address holds. Copying it is all that `va_copy` does on either processor.
type List = [usize; if cfg!(target_arch = "x86_64") { 3 } else { 4 }];

unsafe extern "C" {
    static stdin: *mut FILE;
    static stdout: *mut FILE;
    fn fwide(stream: *mut FILE, mode: c_int) -> c_int;
    fn vsnprintf(to: *mut c_char, room: usize, format: *const c_char, values: Values) -> c_int;
    fn vfprintf(stream: *mut FILE, format: *const c_char, values: Values) -> c_int;
    fn vswprintf(to: *mut wchar_t, room: usize, format: *const wchar_t, values: Values) -> c_int;
    fn vfwprintf(stream: *mut FILE, format: *const wchar_t, values: Values) -> c_int;
    fn vswscanf(text: *const wchar_t, format: *const wchar_t, values: Values) -> c_int;
    fn vfwscanf(stream: *mut FILE, format: *const wchar_t, values: Values) -> c_int;
    fn open_wmemstream(text: *mut *mut wchar_t, len: *mut usize) -> *mut FILE;
}

/// What the header knows of a call's values. Each of the first 32 has a bit.
#[repr(C)]
#[derive(Clone, Copy)]
struct Marks {
    /// It is an integer of 32 bits, or points to one.
    ints: u32,
    /// The same for 64 bits.
    longs: u32,
    /// It is narrow text, whatever the format says, as a `std::filesystem::path` gives.
    narrow_texts: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    /// With the bytes that a `long` of unknown type has.
    Print {
        usual_long: usize,
    },
    Scan,
}

impl Purpose {
    /// The size of an integer's conversion, where Windows takes an `int` and a `long` for the same.
    fn size_for(self, written: &str, marks: Marks, bit: u32) -> &str {
        let (is_int, is_long) = (marks.ints & bit != 0, marks.longs & bit != 0);
        match (self, written) {
            (Self::Print { usual_long: 4 }, "l") if !is_long => "",
            (Self::Scan, "l") if is_int => "",
            (Self::Scan, "") if is_long => "l",
            _ => written,
        }
    }
}

/// A format in the standard form.
struct Format {
    /// With a terminator.
    units: Vec<u32>,
    /// Whether it has a string or a character of the other width.
    converts: bool,
}

fn utf8(units: &[u32]) -> Option<Vec<u8>> {
    headroom::collect(4 * units.len(), characters(units).flat_map(u8::units_of)).ok()
}

impl Format {
    /// It gives `None` if `malloc` has no room for the copies.
    ///
    /// # Safety
    /// `text` is a terminated string, whose units have `unit` bytes.
    unsafe fn read(
        text: *const c_void,
        unit: usize,
        purpose: Purpose,
        marks: Marks,
    ) -> Option<Self> {
        // SAFETY: no unit after the terminator is read.
        let units = (0..).map(|index| unsafe {
            match unit {
                1 => text.cast::<u8>().add(index).read().into(),
                2 => text.cast::<u16>().add(index).read().into(),
                _ => text.cast::<u32>().add(index).read(),
            }
        });
        let units = units.take_while(|&unit| unit != 0);
        Self::rewrite(
            &headroom::collect(units.clone().count(), units).ok()?,
            unit > 1,
            purpose,
            marks,
        )
    }

    /// The sizes `I`, `I32` and `I64` become standard ones. `%s`, `%c` and `%[` have the format's own
    /// width, and `%S` and `%C` the other, unless `h` makes them narrow, or `l` or `w` wide.
    fn rewrite(mut rest: &[u32], is_wide: bool, purpose: Purpose, marks: Marks) -> Option<Self> {
        // A conversion has at least two units, and gains at most one.
        let mut made =
            Self { units: headroom::collect(2 * rest.len() + 1, []).ok()?, converts: false };
        let mut values = 0;
        while let Some(start) = rest.iter().position(|&unit| unit == '%'.into()) {
            let flags =
                rest[start + 1..].iter().take_while(|&&unit| is_in("-+ #0123456789.*$'", unit));
            let stars = flags.clone().filter(|&&unit| unit == '*'.into()).count();
            let position = position_in(&rest[start + 1..]);
            made.copy(&mut rest, start + 1 + flags.count());
            let sizes =
                [("I64", "ll"), ("I32", ""), ("I", "z"), ("w", "l"), ("l", "l"), ("h", "h")];
            let size = sizes.into_iter().find(|(written, _)| skip(&mut rest, written));
            let size = size.map_or("", |(_, standard)| standard);
            let Some(&kind) = rest.first() else { break };
            // A star takes a width to print, and leaves out a place to scan to.
            values += if purpose == Purpose::Scan { 0 } else { stars as u32 };
            let bit = 1_u32.checked_shl(position.unwrap_or(values)).unwrap_or(0);
            let takes_value = match purpose {
                Purpose::Print { .. } => !is_in("%m", kind),
                Purpose::Scan => !is_in("%", kind) && stars == 0,
            };
            values += u32::from(takes_value);
            if !is_in("scSC[", kind) {
                let is_integer = is_in("diouxXn", kind);
                made.push(if is_integer { purpose.size_for(size, marks, bit) } else { size });
                made.copy(&mut rest, 1);
                continue;
            }
            let takes_wide =
                if size.is_empty() { is_wide != is_in("SC", kind) } else { size == "l" };
            let takes_wide = takes_wide && marks.narrow_texts & bit == 0;
            made.converts |= takes_wide != is_wide;
            made.push(if takes_wide { "l" } else { "" });
            made.units.push((kind as u8).to_ascii_lowercase().into());
            rest = &rest[1..];
            if kind == '['.into() {
                // A bracket that comes first is a member of the set.
                let first = 1 + usize::from(rest.first() == Some(&'^'.into()));
                let members = rest.iter().skip(first).take_while(|&&unit| unit != ']'.into());
                made.copy(&mut rest, first + members.count());
            }
        }
        made.units.extend(rest);
        made.units.push(0);
        Some(made)
    }

    fn copy(&mut self, rest: &mut &[u32], most: usize) {
        let (copied, after) = rest.split_at(most.min(rest.len()));
        self.units.extend(copied);
        *rest = after;
    }

    fn push(&mut self, text: &str) {
        self.units.extend(text.chars().map(u32::from));
    }

    fn wide(&self) -> *const wchar_t {
        self.units.as_ptr().cast()
    }

    fn narrow(&self) -> Option<Vec<c_char>> {
        headroom::collect(self.units.len(), self.units.iter().map(|&unit| unit as c_char)).ok()
    }

    /// Runs `call` with narrow text as UTF-8, whatever the program's locale says of it.
    fn in_utf8(&self, call: impl FnOnce() -> c_int) -> c_int {
        if self.converts { in_utf8(call) } else { call() }
    }
}

fn in_utf8(call: impl FnOnce() -> c_int) -> c_int {
    // SAFETY: the copy goes to `newlocale`, which frees or returns it only if it succeeds. The
    // thread has its earlier locale back before the new one is freed.
    unsafe {
        let copy = libc::duplocale(libc::uselocale(null_mut()));
        let own = libc::newlocale(libc::LC_CTYPE_MASK, c"C.UTF-8".as_ptr(), copy);
        let before = libc::uselocale(own);
        let result = call();
        libc::uselocale(before);
        if let Some(made) = [own, copy].into_iter().find(|locale| !locale.is_null()) {
            libc::freelocale(made);
        }
        result
    }
}

/// The index of the value that a conversion names, as in `%2$d`.
fn position_in(conversion: &[u32]) -> Option<u32> {
    let mut number = 0_u32;
    for &unit in conversion {
        if unit == '$'.into() {
            return number.checked_sub(1);
        }
        number = number.checked_mul(10)?.checked_add(char::from_u32(unit)?.to_digit(10)?)?;
    }
    None
}

fn is_in(set: &str, unit: u32) -> bool {
    char::from_u32(unit).is_some_and(|known| set.contains(known))
}

/// Takes `prefix` off, if it is there.
fn skip(rest: &mut &[u32], prefix: &str) -> bool {
    let is_there = rest.iter().copied().take(prefix.len()).eq(prefix.chars().map(u32::from));
    if is_there {
        *rest = &rest[prefix.len()..];
    }
    is_there
}

/// The buffer's units are those of the format, of 1 or 4 bytes.
unsafe extern "C" fn PrintToBuffer(
    to: *mut c_void,
    room: usize,
    format: *const c_void,
    unit: usize,
    usual_long: usize,
    marks: Marks,
    values: Values,
) -> c_int {
    // SAFETY: the caller passes what `vsnprintf` or `vswprintf` needs, so `room` units are writable.
    unsafe {
        let Some(format) = Format::read(format, unit, Purpose::Print { usual_long }, marks) else {
            return -1;
        };
        if unit == 1 {
            let Some(narrow) = format.narrow() else { return -1 };
            return format.in_utf8(|| vsnprintf(to.cast(), room, narrow.as_ptr(), values));
        }
        let result = format.in_utf8(|| vswprintf(to.cast(), room, format.wide(), values));
        // Some releases of glibc leave text that was cut without an end.
        if result < 0 && room != 0 {
            to.cast::<wchar_t>().add(room - 1).write(0);
        }
        result
    }
}

/// A null stream is the standard output. Wide text goes out as UTF-8, since a stream that has had
/// wide output takes no more of `printf`.
unsafe extern "C" fn PrintToStream(
    stream: *mut FILE,
    format: *const c_void,
    unit: usize,
    usual_long: usize,
    marks: Marks,
    values: Values,
) -> c_int {
    // SAFETY: the caller passes what `vfprintf` needs. Once the stream in memory is closed, `text`
    // is null or a block from `malloc` with `len` units.
    unsafe {
        let stream = if stream.is_null() { stdout } else { stream };
        let Some(format) = Format::read(format, unit, Purpose::Print { usual_long }, marks) else {
            return -1;
        };
        if unit == 1 {
            let Some(narrow) = format.narrow() else { return -1 };
            return format.in_utf8(|| vfprintf(stream, narrow.as_ptr(), values));
        }
        if fwide(stream, 0) > 0 {
            return format.in_utf8(|| vfwprintf(stream, format.wide(), values));
        }
        let (mut text, mut len) = (null_mut(), 0);
        let memory = open_wmemstream(&mut text, &mut len);
        if memory.is_null() {
            return -1;
        }
        let mut unread = values.0.cast::<List>().read();
        let result = format.in_utf8(|| vfwprintf(memory, format.wide(), values));
        if libc::fclose(memory) != 0 || text.is_null() {
            return -1;
        }
        if result < 0 {
            // Narrow text that is not UTF-8, such as a file's name, goes out as it is.
            libc::free(text.cast());
            let Some(bytes) = utf8(&format.units) else { return -1 };
            let values = Values((&raw mut unread).cast());
            return in_utf8(|| vfprintf(stream, bytes.as_ptr().cast(), values));
        }
        let bytes = utf8(std::slice::from_raw_parts(text.cast::<u32>(), len));
        libc::free(text.cast());
        let Some(bytes) = bytes else { return -1 };
        let written = libc::fwrite(bytes.as_ptr().cast(), 1, bytes.len(), stream);
        if written == bytes.len() { result } else { -1 }
    }
}

unsafe extern "C" fn ScanText(
    text: *const wchar_t,
    format: *const wchar_t,
    marks: Marks,
    values: Values,
) -> c_int {
    // SAFETY: the caller passes what `vswscanf` needs.
    unsafe {
        let Some(format) = Format::read(format.cast(), size_of::<wchar_t>(), Purpose::Scan, marks)
        else {
            return -1;
        };
        format.in_utf8(|| vswscanf(text, format.wide(), values))
    }
}

/// A null stream is the standard input.
unsafe extern "C" fn ScanStream(
    stream: *mut FILE,
    format: *const wchar_t,
    marks: Marks,
    values: Values,
) -> c_int {
    // SAFETY: the caller passes what `vfwscanf` needs.
    unsafe {
        let stream = if stream.is_null() { stdin } else { stream };
        let Some(format) = Format::read(format.cast(), size_of::<wchar_t>(), Purpose::Scan, marks)
        else {
            return -1;
        };
        format.in_utf8(|| vfwscanf(stream, format.wide(), values))
    }
}
