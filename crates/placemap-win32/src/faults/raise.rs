//! Exceptions that software raises, and messages for a debugger.

use crate::abi::argument::{Bool, Pointer};
use crate::abi::{export::companions, text::Unit};
use windows_sys::Win32::System::Diagnostics::Debug::EXCEPTION_RECORD;

companions!(RaiseException, DebugBreak, IsDebuggerPresent; text OutputDebugString);

unsafe extern "C" fn RaiseException(code: i32, flags: u32, count: u32, arguments: Pointer<usize>) {
    let mut record =
        EXCEPTION_RECORD { ExceptionCode: code, ExceptionFlags: flags & 1, ..Default::default() };
    if let Ok(arguments) = arguments.input(count.min(15) as usize) {
        record.NumberParameters = count.min(15);
        record
            .ExceptionInformation
            .iter_mut()
            .zip(arguments.iter())
            .for_each(|(slot, value)| *slot = value);
    }
    // SAFETY: this function has nothing to drop, and C has called it.
    unsafe { super::dispatch::raise(record) }
}

extern "C" fn DebugBreak() {
    // SAFETY: either way only raises `SIGTRAP`, and this function has nothing to drop.
    unsafe {
        // On AArch64 the instruction would come again after a debugger or a signal handler.
        if !super::dispatch::is_asked_for() {
            libc::raise(libc::SIGTRAP);
            return;
        }
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("int3");
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("brk #0xF000");
    }
}

extern "C" fn IsDebuggerPresent() -> Bool {
    crate::memory::facts::status_of(std::process::id())
        .is_ok_and(|field| field("TracerPid") != 0)
        .into()
}

/// Only a debugger's user sees it.
extern "C" fn OutputDebugString<U: Unit>(text: Pointer<U>) {
    if let (1, Ok(text)) = (IsDebuggerPresent(), text.string()) {
        std::io::Write::write_all(&mut std::io::stderr(), text.as_bytes()).unwrap_or(());
    }
}
