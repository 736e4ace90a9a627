//! The standard handles, and the terminal behind them.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{fail, require, succeeds};
use crate::abi::{export::companions, text, text::Unit};
use crate::objects::{handle, object::Handle};
use placemap::Result;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use windows_sys::Win32::Foundation::*;

companions!(GetStdHandle, SetStdHandle, GetConsoleScreenBufferInfo; text WriteConsole);

/// What `SetStdHandle` has put in the place of descriptors 0 to 2.
static STANDARD: [AtomicUsize; 3] = [const { AtomicUsize::new(UNSET) }; 3];
const UNSET: Handle = 1;

fn standard(which: i32) -> Result<usize> {
    require((-12..=-10).contains(&which), ERROR_INVALID_HANDLE).map(|()| (-10 - which) as usize)
}

extern "C" fn GetStdHandle(which: i32) -> Handle {
    crate::abi::error::reply_or(handle::CURRENT, || {
        standard(which).map(|fd| match STANDARD[fd].load(SeqCst) {
            UNSET => handle::of_descriptor(fd as i32).unwrap_or(0),
            set => set,
        })
    })
}

extern "C" fn SetStdHandle(which: i32, handle: Handle) -> Bool {
    succeeds(|| standard(which).map(|fd| STANDARD[fd].store(handle, SeqCst)))
}

/// The columns and rows of a terminal. Any other file is no console.
fn console(file: Handle) -> Result<(i16, i16)> {
    let size = rustix::termios::tcgetwinsize(handle::file(file, 0)?.fd()?);
    size.map_or_else(
        |_| fail(ERROR_INVALID_HANDLE),
        |size| Ok((size.ws_col as i16, size.ws_row as i16)),
    )
}

extern "C" fn GetConsoleScreenBufferInfo(file: Handle, out: Pointer<[i16; 11]>) -> Bool {
    succeeds(|| {
        console(file).and_then(|(columns, rows)| {
            out.set([columns, rows, 0, 0, 7, 0, 0, columns - 1, rows - 1, columns, rows])
        })
    })
}

extern "C" fn WriteConsole<U: Unit>(
    file: Handle,
    units: Pointer<U>,
    count: u32,
    done: Pointer<u32>,
    _reserved: usize,
) -> Bool {
    succeeds(|| {
        console(file)?;
        let (done, text) =
            (done.optional_output()?, text::lossy(&units.convertible(count as usize)?));
        handle::file(file, 0)?.with_file(|mut file| {
            std::io::Write::write_all(&mut file, text.as_bytes())
                .map_err(crate::abi::error::io_error)
        })?;
        done.put(count);
        Ok(())
    })
}
