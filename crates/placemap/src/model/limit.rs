//! How much memory a process may have.

use super::{Error, Result};

/// The most that a process may commit. As text it is a size such as `512M`, or `cgroup`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CommitLimit {
    /// The machine's RAM plus swap.
    #[default]
    Machine,
    /// What the control group has left when the limit is set, less a margin for page tables and
    /// stacks. Without such a group it is the machine's.
    Cgroup,
    /// That many bytes.
    Bytes(usize),
}

impl std::str::FromStr for CommitLimit {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (digits, unit) =
            text.split_at(text.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(text.len()));
        let is_unit = |prefix: &&str| {
            let rest = unit
                .get(..prefix.len())
                .filter(|head| head.eq_ignore_ascii_case(prefix))
                .map(|_| &unit[prefix.len()..]);
            rest.is_some_and(|rest| {
                ["", "B"]
                    .iter()
                    .chain(&["iB"][..prefix.len()])
                    .any(|tail| rest.eq_ignore_ascii_case(tail))
            })
        };
        let power = ["", "K", "M", "G", "T"].iter().position(is_unit);
        match digits
            .parse::<usize>()
            .ok()
            .zip(power)
            .and_then(|(count, power)| count.checked_mul(1 << (10 * power)))
        {
            Some(bytes) => Ok(Self::Bytes(bytes)),
            None if text == "cgroup" => Ok(Self::Cgroup),
            None => Err(Error::invalid(
                "a commit limit is a whole number with K, M, G or T, or the word cgroup",
            )),
        }
    }
}

/// The memory that a process can have, in bytes. A control group's limits are counted in.
#[doc(alias = "MEMORYSTATUSEX")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemoryStatus {
    /// All the RAM.
    pub total_ram: usize,
    /// The RAM that can be had without swapping.
    pub available_ram: usize,
    /// All the swap.
    pub total_swap: usize,
    /// The swap that is not in use.
    pub free_swap: usize,
    /// The limit of the control group, if that is below the machine's RAM.
    pub cgroup_limit: Option<usize>,
    /// What that group uses, apart from cached files.
    pub cgroup_use: Option<usize>,
    /// The most that this process may commit.
    pub commit_limit: usize,
    /// What it has committed through placemap.
    pub committed: usize,
    /// Its address space in use.
    pub mapped: usize,
}
