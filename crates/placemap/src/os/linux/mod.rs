//! What only this system has. On Linux: descriptors, the list of named sections, limits on memory,
//! and the parts of Windows' behaviour that the library supplies itself.

mod descriptor;
mod exceptions;
mod files;
mod memory;
mod sections;
mod waitable;

pub use crate::model::{CommitLimit, MemoryStatus, WaitableKind, Woken};
pub use descriptor::Descriptor;
pub use exceptions::{Exception, handle_exceptions};
pub use files::{
    FileUse, announce_mappings, file_use, give_file, grow_file, shrink_file, take_file,
};
pub use memory::{
    check_call_target, is_placeholder, is_valid_call_target, memory_status, pin_module,
    preferred_node, probe, release_part, set_commit_limit,
};
pub use sections::{NamedSection, named_sections, section_from_descriptor, section_protection};
pub use sections::{expect_untrusted_peers, has_untrusted_peers};
pub use waitable::Waitable;
