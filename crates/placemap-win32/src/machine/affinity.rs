//! The processors that a process and each of its threads may run on.

use super::set::{PROCESS, Processors, of_process};
use crate::abi::argument::{Bool, Pointer};
use crate::abi::error::{reply, require, succeeds};
use crate::abi::export::companions;
use crate::objects::{handle, object::Handle};
use crate::threads::record::running_id;
use placemap::Result;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::SystemInformation::GROUP_AFFINITY;
use windows_sys::Win32::System::Threading::PROCESS_QUERY_LIMITED_INFORMATION;

companions!(
    GetProcessAffinityMask,
    GetProcessGroupAffinity,
    SetThreadAffinityMask,
    GetThreadGroupAffinity,
    SetThreadGroupAffinity
);

/// Gives a new thread the processors of the process, in place of its creator's.
pub fn reset_this_thread() -> Result<()> {
    let wanted = of_process()?;
    if Processors::of_thread(0)? == wanted { Ok(()) } else { wanted.give_to_thread(0) }
}

fn of_handle(process: Handle, rights: u32) -> Result<Processors> {
    let id = handle::process(process, rights)?.id;
    if id == std::process::id() { of_process() } else { Processors::of_thread(id) }
}

/// Gives the affinity before. A mask of all ones stands for the processors of the process.
fn bind(thread: Handle, group: Option<u16>, mask: usize) -> Result<GROUP_AFFINITY> {
    let id = running_id(thread)?;
    let before = Processors::of_thread(id)?.first_group();
    let group = usize::from(group.unwrap_or(before.Group));
    let mask = if mask == usize::MAX { of_process()?.mask(group) } else { mask };
    require(mask != 0 && mask & !Processors::online().mask(group) == 0, ERROR_INVALID_PARAMETER)?;
    let mut wanted = Processors::default();
    wanted.0[group] = mask;
    PROCESS.change_thread(id, || wanted.give_to_thread(id))?;
    Ok(before)
}

extern "C" fn GetProcessAffinityMask(
    process: Handle,
    own: Pointer<usize>,
    system: Pointer<usize>,
) -> Bool {
    succeeds(|| {
        let (own, system) = (own.output(1)?, system.output(1)?);
        let found = of_handle(process, 0)?.first_group();
        own.put(found.Mask);
        system.put(Processors::online().mask(found.Group.into()));
        Ok(())
    })
}

extern "C" fn GetProcessGroupAffinity(
    process: Handle,
    count: Pointer<u16>,
    groups: Pointer<u16>,
) -> Bool {
    succeeds(|| {
        let own = of_handle(process, PROCESS_QUERY_LIMITED_INFORMATION)?;
        let (room, needed) = (count.get()?, own.groups().count());
        count.set(needed as u16)?;
        require(needed <= room.into(), ERROR_INSUFFICIENT_BUFFER)?;
        let groups = groups.output(needed)?;
        for (index, group) in own.groups().enumerate() {
            groups.set(index, group.Group);
        }
        Ok(())
    })
}

extern "C" fn SetThreadAffinityMask(thread: Handle, wanted: usize) -> usize {
    reply(|| Ok(bind(thread, None, wanted)?.Mask))
}

extern "C" fn GetThreadGroupAffinity(thread: Handle, out: Pointer<GROUP_AFFINITY>) -> Bool {
    succeeds(|| out.set(Processors::of_thread(running_id(thread)?)?.first_group()))
}

extern "C" fn SetThreadGroupAffinity(
    thread: Handle,
    wanted: Pointer<GROUP_AFFINITY>,
    before: Pointer<GROUP_AFFINITY>,
) -> Bool {
    succeeds(|| {
        let (wanted, before) = (wanted.get()?, before.optional_output()?);
        bind(thread, Some(wanted.Group), wanted.Mask).map(|found| before.put(found))
    })
}
