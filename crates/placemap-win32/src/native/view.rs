//! Mapping and unmapping views.

use super::answer::{
    Outcome, Refusal, Status, answer, demand, in_process, inform, protection_of, section_of,
};
use super::export::natives;
use super::range::{InOut, Range, ZeroBits};
use crate::abi::argument::Pointer;
use crate::memory::parameters::{ExtendedParameters, Parameter};
use crate::memory::view::{self, MapCall};
use crate::objects::object::Handle;
use placemap::raw::Process;
use placemap::{Access, Error, ErrorKind, Kind, Protection, Result, Section, SectionKind, os};
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::Memory::{
    MEM_PRESERVE_PLACEHOLDER, MEM_REPLACE_PLACEHOLDER, MEM_UNMAP_WITH_TRANSIENT_BOOST,
};
use windows_sys::Win32::System::Threading::PROCESS_VM_OPERATION;

natives!(NtMapViewOfSection, NtMapViewOfSectionEx, NtUnmapViewOfSection, NtUnmapViewOfSectionEx);

/// The arguments that both calls come down to.
struct Arguments {
    section: Handle,
    process: Handle,
    range: InOut,
    /// An offset that would need rounding is refused, so it is never stored.
    offset: Pointer<u64>,
    /// The bytes to commit at the start of the view, if its section is a reserved one.
    commit: usize,
    flags: u32,
    protect: u32,
}

/// Explains an error of a mapping that ends at `end` in the section, and `needs` these rights.
fn refuse_view(error: Error, section: &Section, needs: Access, end: u64) -> Refusal {
    let allowed = os::section_protection(section).base().access_given();
    match error.kind() {
        ErrorKind::InvalidParameter if !allowed.covers(needs) => Refusal(STATUS_SECTION_PROTECTION),
        ErrorKind::AccessDenied if section.access().covers(needs) && end > section.len() => {
            Refusal(STATUS_INVALID_VIEW_SIZE)
        }
        _ => error.into(),
    }
}

/// The base that the headers of an image ask for.
fn wanted_base(image: &Section) -> Result<usize> {
    const MAGIC_OF_32_BITS: [u8; 2] = [0x0B, 0x01];
    let view = image.with_access(Access::READ)?.view().protection(Protection::ReadOnly).map()?;
    let (mut signature, mut magic, mut base) = ([0; 4], [0; 2], [0; 8]);
    view.read_at(0x3C, &mut signature)?;
    let optional_header = u32::from_le_bytes(signature) as usize + 24;
    view.read_at(optional_header, &mut magic)?;
    view.read_at(optional_header + 24, &mut base)?;
    // In a 32-bit image, the first half of those bytes is another field.
    Ok(usize::from_le_bytes(base) >> if magic == MAGIC_OF_32_BITS { 32 } else { 0 })
}

/// Takes back a view that was mapped with `flags`.
///
/// # Safety
/// Nobody has been told of the view.
unsafe fn take_back(process: &Process, address: usize, flags: u32) -> Result<()> {
    // SAFETY: nothing uses the view.
    unsafe {
        if flags & MEM_REPLACE_PLACEHOLDER != 0 {
            process.unmap_to_placeholder(address)
        } else {
            process.unmap(address)
        }
    }
}

/// `parameters` is given the base that the caller asks for.
///
/// # Safety
/// If it replaces a placeholder, the caller owns that.
unsafe fn map(
    arguments: Arguments,
    parameters: impl FnOnce(usize) -> Outcome<ExtendedParameters>,
) -> Outcome<NTSTATUS> {
    let Arguments { section, process, range, offset, commit, flags, protect } = arguments;
    let (protection, offset) = (protection_of(protect)?, offset.get_if_given()?.unwrap_or(0));
    let source = section_of(section)?;
    let view = range.update(|Range { address, len: size }| {
        in_process(process, PROCESS_VM_OPERATION, |found| {
            let call = MapCall { section, process, address, offset, size, flags, protect };
            // SAFETY: the caller owns any placeholder.
            let made = unsafe { view::map(call, &parameters(address)?) }.map_err(|error| {
                let end = offset.saturating_add(size as u64);
                refuse_view(error, &source, protection.base().access_needed(), end)
            })?;
            if commit != 0 && source.kind() == SectionKind::Reserved {
                // SAFETY: the view was made just now, and nobody has been told of it.
                unsafe {
                    if let Err(error) = found.commit(made.address, commit.min(made.len), protection)
                    {
                        take_back(found, made.address, flags)?;
                        return Err(error.into());
                    }
                }
            }
            Ok(Range { address: made.address, len: made.len }.pages())
        })
    })?;
    let is_image = matches!(source.kind(), SectionKind::Image | SectionKind::ImageNoExecute);
    let has_moved = is_image && wanted_base(&source).is_ok_and(|base| base != view.address);
    Ok(if has_moved { STATUS_IMAGE_NOT_AT_BASE } else { STATUS_SUCCESS })
}

/// A child of `fork` has every view, whatever `_inherit` says.
unsafe extern "C" fn NtMapViewOfSection(
    section: Handle,
    process: Handle,
    base: Pointer<usize>,
    zero_bits: usize,
    commit: usize,
    offset: Pointer<u64>,
    size: Pointer<usize>,
    _inherit: u32,
    flags: u32,
    protect: u32,
) -> Status {
    let (range, zero_bits) = (InOut { base, size }, ZeroBits(zero_bits));
    let arguments = Arguments { section, process, range, offset, commit, flags, protect };
    inform(|| {
        demand(!zero_bits.is_excessive(), STATUS_INVALID_PARAMETER_4)?;
        // SAFETY: the caller owns any placeholder.
        unsafe { map(arguments, |base| zero_bits.bound(base)) }
    })
}

unsafe extern "C" fn NtMapViewOfSectionEx(
    section: Handle,
    process: Handle,
    base: Pointer<usize>,
    offset: Pointer<u64>,
    size: Pointer<usize>,
    flags: u32,
    protect: u32,
    parameters: Pointer<Parameter>,
    count: u32,
) -> Status {
    let range = InOut { base, size };
    let arguments = Arguments { section, process, range, offset, commit: 0, flags, protect };
    // SAFETY: the caller owns any placeholder.
    inform(|| unsafe { map(arguments, |_| Ok(ExtendedParameters::read(parameters, count)?)) })
}

/// Explains an error of an unmapping.
fn refuse_unmap(error: Error, process: &Process, address: usize, flags: u32) -> Refusal {
    if !matches!(error.kind(), ErrorKind::InvalidAddress | ErrorKind::InvalidParameter) {
        return error.into();
    }
    let kind = process.outline(address).ok().and_then(|run| run.kind);
    if flags & MEM_PRESERVE_PLACEHOLDER != 0 && kind.is_some_and(|kind| kind != Kind::Private) {
        return Refusal(STATUS_CONFLICTING_ADDRESSES);
    }
    Refusal(STATUS_NOT_MAPPED_VIEW)
}

unsafe extern "C" fn NtUnmapViewOfSection(process: Handle, address: usize) -> Status {
    // SAFETY: the caller gives the view up.
    unsafe { NtUnmapViewOfSectionEx(process, address, 0) }
}

unsafe extern "C" fn NtUnmapViewOfSectionEx(process: Handle, address: usize, flags: u32) -> Status {
    answer(|| {
        let known = MEM_UNMAP_WITH_TRANSIENT_BOOST | MEM_PRESERVE_PLACEHOLDER;
        demand(flags & !known == 0, STATUS_INVALID_PARAMETER)?;
        in_process(process, PROCESS_VM_OPERATION, |found| {
            // SAFETY: the caller gives the view up.
            unsafe { view::unmap(process, address, flags) }
                .map_err(|error| refuse_unmap(error, found, address, flags))
        })
    })
}
