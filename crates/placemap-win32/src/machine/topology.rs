//! Which processors share a core, a package, a cache or a node. Nothing here allocates.
//!
//! Where the kernel does not say, each processor is a core, and all are one package and one node.

use super::{set::Processors, sysfs};
use placemap::Result;
use std::fmt::Arguments;
use windows_sys::Win32::System::SystemInformation::*;
use windows_sys::Win32::System::SystemServices::CACHE_FULLY_ASSOCIATIVE;

#[derive(Clone, Copy)]
pub enum Part {
    Core,
    Package,
    Cache(CACHE_DESCRIPTOR),
    Node(u32),
}

/// Takes a part and its running processors, of which there is at least one.
pub type Visitor<'a> = &'a mut dyn FnMut(Part, Processors);

pub struct Topology {
    pub online: Processors,
}

impl Topology {
    pub fn read() -> Result<Self> {
        Ok(Self { online: Processors::try_online()? })
    }

    /// The running processors in a list.
    fn listed(&self, path: Arguments) -> Result<Option<Processors>> {
        let listed = sysfs::read(path, Processors::parse)?;
        Ok(listed.map(|all| all.iter().filter(|&member| self.online.contains(member)).collect()))
    }

    /// Puts each processor in one part: that of the list `file`, or else `otherwise`.
    fn partition(
        &self,
        part: Part,
        file: &str,
        otherwise: Processors,
        visit: Visitor,
    ) -> Result<()> {
        let mut left = self.online;
        for first in self.online.iter() {
            if !left.contains(first) {
                continue;
            }
            let listed = self.listed(format_args!("cpu/cpu{first}/topology/{file}"))?;
            let others = listed.unwrap_or(otherwise);
            let members: Processors =
                others.iter().filter(|&other| left.contains(other)).chain([first]).collect();
            left = left.iter().filter(|&other| !members.contains(other)).collect();
            visit(part, members);
        }
        Ok(())
    }

    pub fn cores(&self, visit: Visitor) -> Result<()> {
        self.partition(Part::Core, "thread_siblings_list", Processors::default(), visit)
    }

    pub fn packages(&self, visit: Visitor) -> Result<()> {
        self.partition(Part::Package, "core_siblings_list", self.online, visit)
    }

    pub fn caches(&self, visit: Visitor) -> Result<()> {
        for processor in self.online.iter() {
            for index in 0.. {
                let folder = format_args!("cpu/cpu{processor}/cache/index{index}");
                let Some(sharers) = self.listed(format_args!("{folder}/shared_cpu_list"))? else {
                    break;
                };
                // Each sharer shows the cache, and the first reports it.
                if sharers.iter().next() == Some(processor)
                    && let Some(cache) = describe_cache(folder)?
                {
                    visit(Part::Cache(cache), sharers);
                }
            }
        }
        Ok(())
    }

    /// It leaves out a node that has only memory.
    pub fn nodes(&self, visit: Visitor) -> Result<()> {
        // The numbers of nodes are listed as those of processors are.
        let nodes =
            sysfs::read(format_args!("node/online"), Processors::parse)?.unwrap_or_default();
        let mut has_found_one = false;
        for node in nodes.iter() {
            let members = self.listed(format_args!("node/node{node}/cpulist"))?.unwrap_or_default();
            if members.count() != 0 {
                has_found_one = true;
                visit(Part::Node(node as u32), members);
            }
        }
        if !has_found_one {
            visit(Part::Node(0), self.online);
        }
        Ok(())
    }
}

/// Firmware may leave out the size and the shape, which are then 0.
fn describe_cache(folder: Arguments) -> Result<Option<CACHE_DESCRIPTOR>> {
    let number = |file: &str| {
        sysfs::read(format_args!("{folder}/{file}"), |text| {
            text.trim_end_matches('K').parse::<u32>().ok()
        })
    };
    let kind = sysfs::read(format_args!("{folder}/type"), |text| match text {
        "Data" => Some(CacheData),
        "Instruction" => Some(CacheInstruction),
        "Unified" => Some(CacheUnified),
        _ => None,
    })?;
    let (Some(kind), Some(level)) = (kind, number("level")?) else { return Ok(None) };
    let ways = match number("number_of_sets")? {
        Some(1) => CACHE_FULLY_ASSOCIATIVE,
        _ => number("ways_of_associativity")?.unwrap_or(0).min(CACHE_FULLY_ASSOCIATIVE),
    };
    Ok(Some(CACHE_DESCRIPTOR {
        Level: level as u8,
        Associativity: ways as u8,
        LineSize: number("coherency_line_size")?.unwrap_or(0) as u16,
        Size: number("size")?.unwrap_or(0).saturating_mul(1024),
        Type: kind,
    }))
}
