//! The Linux engine: a ledger of Windows' page states, kept in step with the kernel's mappings.

mod book;
mod charge;
mod context;
mod copy_on_write;
mod describe;
mod endpoint;
mod engine;
mod fault;
mod fault_stack;
mod foreign;
mod fork;
mod frames;
mod gift;
pub mod internal_api;
mod kernel;
mod large;
mod machine;
mod mechanisms;
mod numa;
pub mod os;
mod pages;
mod place;
mod placeholder;
mod private;
mod proc;
mod process;
mod remote;
mod reserved_view;
mod reset;
mod residency;
mod scatter;
mod section;
mod targets;
mod view;
mod watch;

pub(crate) use context::{flush_instruction_cache, instruction_pointer};
pub(crate) use endpoint::{Endpoint, join_endpoint, peer_is_present, wait, wake};
pub(crate) use fault::catch_faults;
pub(crate) use frames::{allocate_frames, free_frame, map_frames};
pub(crate) use large::large_page_size;
pub(crate) use machine::system;
pub(crate) use mechanisms::mechanisms;
pub(crate) use numa::{has_node, highest_node, processor_node};
pub(crate) use placeholder::vacate;
pub(crate) use process::{
    Process, allocate, call, give_section, map, open_process, protect, query, read_memory,
    take_section, write_memory,
};
pub(crate) use remote::serve;
pub(crate) use reset::discard;
pub(crate) use residency::{lock, page_info, prefetch, unlock};
pub(crate) use section::{
    Section, create_section, duplicate_section, open_section, section_access, section_is_memory,
    section_len,
};
pub(crate) use targets::set_call_target;
pub(crate) use view::{flush, map_file, split_view};
pub(crate) use watch::written;
