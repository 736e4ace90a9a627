//! System calls, `/proc`, descriptors, and facts about the machine. It knows no ledger.

pub mod bell;
pub mod bulk;
pub mod cgroup;
pub mod descriptor;
pub mod faulting;
pub mod file;
pub mod large;
pub mod machine;
pub mod maps;
pub mod memory;
pub mod module;
pub mod numa;
pub mod pagemap;
pub mod probe;
pub mod proc;
pub mod sanitizer;
pub mod signals;
pub mod sole_writer;
pub mod spare;
pub mod stack;
pub mod standin;
pub mod syscall;
pub mod table;
pub mod userfault;
pub mod weak;
pub mod writer_token;
