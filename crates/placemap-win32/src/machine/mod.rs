//! Facts about the machine and its processors.

pub mod affinity;
pub mod facts;
pub mod processors;
pub mod relations;
pub mod set;
mod sysfs;
mod topology;
