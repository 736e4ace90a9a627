//! A thread's ideal processor. Linux takes no such hint, so it is only remembered.

use super::record::{UNCHOSEN, running_id, thread, thread_of_this_process};
use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{reply_or, require, succeeds};
use crate::abi::export::companions;
use crate::machine::set::{self, Processors};
use crate::objects::object::Handle;
use placemap::Result;
use std::sync::atomic::Ordering::Relaxed;
use windows_sys::Win32::Foundation::ERROR_INVALID_PARAMETER;
use windows_sys::Win32::System::Kernel::PROCESSOR_NUMBER;
use windows_sys::Win32::System::SystemServices::MAXIMUM_PROCESSORS;

companions!(GetThreadIdealProcessorEx, SetThreadIdealProcessorEx, SetThreadIdealProcessor);

/// Those of the process stand in once the thread has ended.
fn processors_of(handle: Handle) -> Result<Processors> {
    running_id(handle).and_then(Processors::of_thread).or_else(|_| set::of_process())
}

fn ideal_of(handle: Handle) -> Result<usize> {
    let thread = thread(handle)?;
    let chosen = thread.ideal_processor.load(Relaxed);
    if chosen != UNCHOSEN {
        return Ok(chosen);
    }
    // Windows deals the processors out in turn, and ids mostly follow each other.
    let allowed = processors_of(handle)?;
    let turn = thread.id.load(Relaxed) % allowed.count().max(1);
    Ok(allowed.iter().nth(turn as usize).unwrap_or(0))
}

/// Gives the one before.
fn choose(handle: Handle, group: u16, number: u32) -> Result<usize> {
    let before = ideal_of(handle)?;
    require(number < MAXIMUM_PROCESSORS, ERROR_INVALID_PARAMETER)?;
    let wanted = 64 * usize::from(group) + number as usize;
    // A collector calls this as it allocates, and the machine's list is the slower to read.
    let exists = processors_of(handle)?.contains(wanted) || Processors::online().contains(wanted);
    require(exists, ERROR_INVALID_PARAMETER)?;
    thread_of_this_process(handle)?.ideal_processor.store(wanted, Relaxed);
    Ok(before)
}

fn numbered(processor: usize) -> PROCESSOR_NUMBER {
    PROCESSOR_NUMBER { Group: (processor / 64) as u16, Number: (processor % 64) as u8, Reserved: 0 }
}

extern "C" fn GetThreadIdealProcessorEx(thread: Handle, out: Pointer<PROCESSOR_NUMBER>) -> Bool {
    succeeds(|| out.set(numbered(ideal_of(thread)?)))
}

extern "C" fn SetThreadIdealProcessorEx(
    thread: Handle,
    wanted: Pointer<PROCESSOR_NUMBER>,
    before: Pointer<PROCESSOR_NUMBER>,
) -> Bool {
    succeeds(|| {
        let (wanted, before) = (wanted.get()?, before.optional_output()?);
        before.put(numbered(choose(thread, wanted.Group, wanted.Number.into())?));
        Ok(())
    })
}

extern "C" fn SetThreadIdealProcessor(thread: Handle, number: u32) -> u32 {
    reply_or(u32::MAX, || {
        let before = if number == MAXIMUM_PROCESSORS {
            ideal_of(thread)?
        } else {
            choose(thread, processors_of(thread)?.first_group().Group, number)?
        };
        Ok(numbered(before).Number.into())
    })
}
