//! Sets of processors. Group `g` holds the kernel's processors from `64 * g`.

use super::sysfs;
use crate::abi::error::os_error;
use crate::threads::process_wide::ProcessWide;
use placemap::Result;
use rustix::thread::{CpuSet, Pid, sched_getaffinity, sched_setaffinity};
use windows_sys::Win32::System::SystemInformation::GROUP_AFFINITY;

pub const GROUPS: usize = 16;
const MOST: usize = 64 * GROUPS;

pub static PROCESS: ProcessWide<GROUPS> = ProcessWide::new(|id| Ok(Processors::of_thread(id)?.0));

/// It does not allocate.
pub fn of_process() -> Result<Processors> {
    PROCESS.get().map(Processors)
}

/// The mask of each group.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Processors(pub [usize; GROUPS]);

impl FromIterator<usize> for Processors {
    fn from_iter<I: IntoIterator<Item = usize>>(members: I) -> Self {
        let mut set = Self::default();
        for member in members {
            if member < MOST {
                set.0[member / 64] |= 1 << (member % 64);
            }
        }
        set
    }
}

impl Processors {
    /// Reads a list such as `0-3,8`.
    pub fn parse(list: &str) -> Option<Self> {
        let mut set = Self::default();
        for range in list.split_terminator(',') {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let (first, last): (usize, usize) = (first.parse().ok()?, last.parse().ok()?);
            for member in first..=last.min(MOST - 1) {
                set.0[member / 64] |= 1 << (member % 64);
            }
        }
        Some(set)
    }

    /// Those of the machine that are running. It is never empty.
    pub fn try_online() -> Result<Self> {
        let listed = sysfs::read(format_args!("cpu/online"), Self::parse)?;
        Ok(listed.filter(|set| set.count() != 0).unwrap_or_else(Self::guess_online))
    }

    /// For the calls that had better guess than fail.
    pub fn online() -> Self {
        Self::try_online().unwrap_or_else(|_| Self::guess_online())
    }

    fn guess_online() -> Self {
        // SAFETY: the call takes a number.
        let count = unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) }.max(1) as usize;
        // The C library may have counted only those of this thread.
        let own = of_process().unwrap_or_default();
        (0..count).chain(own.iter()).collect()
    }

    /// Those that a thread may run on. The calling thread's id is 0.
    pub fn of_thread(id: u32) -> Result<Self> {
        let set = sched_getaffinity(Pid::from_raw(id as i32)).map_err(os_error)?;
        let members = (0..MOST).filter(|&member| set.is_set(member));
        Ok(members.take(set.count() as usize).collect())
    }

    pub fn give_to_thread(&self, id: u32) -> Result<()> {
        let mut set = CpuSet::new();
        for member in self.iter() {
            set.set(member);
        }
        sched_setaffinity(Pid::from_raw(id as i32), &set).map_err(os_error)
    }

    pub fn contains(&self, member: usize) -> bool {
        self.mask(member / 64) & 1 << (member % 64) != 0
    }

    pub fn mask(&self, group: usize) -> usize {
        self.0.get(group).copied().unwrap_or(0)
    }

    pub fn count(&self) -> u32 {
        self.0.iter().map(|mask| mask.count_ones()).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> {
        (0..64 * self.group_count()).filter(|&member| self.contains(member))
    }

    /// One more than the last group that has a member.
    pub fn group_count(&self) -> usize {
        self.0.iter().rposition(|&mask| mask != 0).map_or(0, |last| last + 1)
    }

    /// The groups that have a member.
    pub fn groups(&self) -> impl Iterator<Item = GROUP_AFFINITY> {
        let all =
            (0..).zip(self.0).map(|(Group, Mask)| GROUP_AFFINITY { Mask, Group, Reserved: [0; 3] });
        all.filter(|group| group.Mask != 0)
    }

    pub fn first_group(&self) -> GROUP_AFFINITY {
        self.groups().next().unwrap_or_default()
    }
}
