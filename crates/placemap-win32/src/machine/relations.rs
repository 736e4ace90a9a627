//! The topology as Windows' records. Allocators ask for it as they start, so nothing here allocates.

use super::set::Processors;
use super::topology::{Part, Topology};
use crate::abi::argument::{Array, Bool, Pointer};
use crate::abi::error::{require, succeeds};
use crate::abi::export::companions;
use placemap::Result;
use std::mem::offset_of;
use windows_sys::Win32::Foundation::*;
use windows_sys::Win32::System::SystemInformation::*;
use windows_sys::Win32::System::SystemServices::LTP_PC_SMT;

companions!(GetLogicalProcessorInformation, GetLogicalProcessorInformationEx);

/// Counts bytes, and stores those for which the buffer has room.
struct Writer {
    buffer: Array<u8, true>,
    len: usize,
}

impl Writer {
    fn put(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.buffer.set(self.len, byte);
            self.len += 1;
        }
    }

    fn pad_to(&mut self, end: usize) {
        while self.len < end {
            self.put(&[0]);
        }
    }

    /// The fields with which the part's structure starts, in both kinds of record.
    fn put_details(&mut self, part: Part, members: Processors) {
        match part {
            Part::Core if members.count() > 1 => self.put(&[LTP_PC_SMT as u8]),
            Part::Core | Part::Package => {}
            Part::Node(number) => self.put(&number.to_ne_bytes()),
            Part::Cache(cache) => {
                self.put(&[cache.Level, cache.Associativity]);
                self.put(&cache.LineSize.to_ne_bytes());
                self.put(&cache.Size.to_ne_bytes());
                self.put(&cache.Type.to_ne_bytes());
            }
        }
    }

    /// A `SYSTEM_LOGICAL_PROCESSOR_INFORMATION`, if the part has a member in the group.
    fn put_plain(&mut self, part: Part, members: Processors, group: usize) {
        if members.mask(group) == 0 {
            return;
        }
        let start = self.len;
        self.put(&members.mask(group).to_ne_bytes());
        self.put(&relation_of(part).to_ne_bytes());
        self.pad_to(start + offset_of!(SYSTEM_LOGICAL_PROCESSOR_INFORMATION, Anonymous));
        self.put_details(part, members);
        self.pad_to(start + size_of::<SYSTEM_LOGICAL_PROCESSOR_INFORMATION>());
    }

    /// A `SYSTEM_LOGICAL_PROCESSOR_INFORMATION_EX`, with the masks of at most so many groups.
    fn put_extended(&mut self, part: Part, members: Processors, most_groups: usize) {
        // Each structure ends with a count of groups, and their masks.
        let masks = HEAD
            + match part {
                Part::Core | Part::Package => offset_of!(PROCESSOR_RELATIONSHIP, GroupMask),
                Part::Node(_) => offset_of!(NUMA_NODE_RELATIONSHIP, Anonymous),
                Part::Cache(_) => offset_of!(CACHE_RELATIONSHIP, Anonymous),
            };
        let (start, count) = (self.len, members.groups().count().min(most_groups));
        self.put_head(relation_of(part), masks + count * size_of::<GROUP_AFFINITY>());
        self.put_details(part, members);
        self.pad_to(start + masks - size_of::<u16>());
        self.put(&(count as u16).to_ne_bytes());
        for group in members.groups().take(count) {
            let end = self.len + size_of::<GROUP_AFFINITY>();
            self.put(&group.Mask.to_ne_bytes());
            self.put(&group.Group.to_ne_bytes());
            self.pad_to(end);
        }
    }

    fn put_head(&mut self, relation: LOGICAL_PROCESSOR_RELATIONSHIP, size: usize) {
        self.put(&relation.to_ne_bytes());
        self.put(&(size as u32).to_ne_bytes());
    }

    /// The one record of all groups. A group's number is its place there.
    fn put_groups(&mut self, online: Processors) {
        let (start, count) = (self.len, online.group_count());
        let list = HEAD + offset_of!(GROUP_RELATIONSHIP, GroupInfo);
        self.put_head(RelationGroup, list + count * size_of::<PROCESSOR_GROUP_INFO>());
        let (maximum, active) = (count as u16, count as u16);
        self.put(&maximum.to_ne_bytes());
        self.put(&active.to_ne_bytes());
        self.pad_to(start + list);
        for mask in &online.0[..count] {
            let mask_at = self.len + offset_of!(PROCESSOR_GROUP_INFO, ActiveProcessorMask);
            let (maximum, active) = (mask.count_ones() as u8, mask.count_ones() as u8);
            self.put(&[maximum, active]);
            self.pad_to(mask_at);
            self.put(&mask.to_ne_bytes());
        }
    }
}

/// The bytes of an extended record's relation and size.
const HEAD: usize = offset_of!(SYSTEM_LOGICAL_PROCESSOR_INFORMATION_EX, Anonymous);

fn relation_of(part: Part) -> LOGICAL_PROCESSOR_RELATIONSHIP {
    match part {
        Part::Core => RelationProcessorCore,
        Part::Package => RelationProcessorPackage,
        Part::Cache(_) => RelationCache,
        Part::Node(_) => RelationNumaNode,
    }
}

/// Gives the caller what `write` makes, or else the length that it needs.
fn fill(
    buffer: Pointer<u8>,
    length: Pointer<u32>,
    write: impl FnOnce(&mut Writer) -> Result<()>,
) -> Result<()> {
    require(!length.is_null(), ERROR_INVALID_PARAMETER)?;
    let length = length.output(1)?;
    let room = length.get(0) as usize;
    // A bad buffer is an error only if it is long enough.
    let (buffer, is_good) = match buffer.output(room) {
        Ok(good) => (good, true),
        Err(_) => (buffer.output(0)?, false),
    };
    let mut writer = Writer { buffer, len: 0 };
    write(&mut writer)?;
    length.put(writer.len as u32);
    require(writer.len <= room, ERROR_INSUFFICIENT_BUFFER)?;
    require(is_good, ERROR_NOACCESS)
}

/// It tells only of the calling thread's group.
extern "C" fn GetLogicalProcessorInformation(buffer: Pointer<u8>, length: Pointer<u32>) -> Bool {
    succeeds(|| {
        let group = Processors::of_thread(0)?.first_group().Group.into();
        fill(buffer, length, |writer| {
            let topology = Topology::read()?;
            let mut put = |part, members| writer.put_plain(part, members, group);
            topology.packages(&mut put)?;
            topology.cores(&mut put)?;
            topology.caches(&mut put)?;
            topology.nodes(&mut put)
        })
    })
}

extern "C" fn GetLogicalProcessorInformationEx(
    relation: LOGICAL_PROCESSOR_RELATIONSHIP,
    buffer: Pointer<u8>,
    length: Pointer<u32>,
) -> Bool {
    let wants = |one| relation == one || relation == RelationAll;
    // Those who ask for nodes in the older way expect one mask for each.
    let most_groups = if relation == RelationNumaNode { 1 } else { usize::MAX };
    succeeds(|| {
        fill(buffer, length, |writer| {
            let topology = Topology::read()?;
            let mut put = |part, members| writer.put_extended(part, members, most_groups);
            if wants(RelationProcessorPackage) {
                topology.packages(&mut put)?;
            }
            if wants(RelationProcessorCore) {
                topology.cores(&mut put)?;
            }
            if wants(RelationCache) {
                topology.caches(&mut put)?;
            }
            if wants(RelationNumaNode) || wants(RelationNumaNodeEx) {
                topology.nodes(&mut put)?;
            }
            if wants(RelationGroup) {
                writer.put_groups(topology.online);
            }
            Ok(())
        })
    })
}
