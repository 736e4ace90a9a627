//! The Linux engine: a ledger of Windows' page states, kept in step with the kernel's mappings.
//!
//! The modules are listed from the top down, and each imports only from those below it.

mod startup;

mod dispatch;

mod mechanisms;

mod remote;

mod local;

mod fault;

mod pages;

mod wait;

mod section;

mod ledger;

mod kernel;

pub(crate) use dispatch::{
    Process, allocate, call, give_section, map, open_process, outline, protect, query, read_memory,
    take_section, write_memory,
};
pub(crate) use fault::context::{flush_instruction_cache, instruction_pointer, stack_pointer};
pub(crate) use fault::handler::{catch_faults, prepare_thread, prepare_thread_anew};
pub(crate) use fault::overflow::is_stack_overflow;
pub(crate) use kernel::file::{is_sealed, live_identity};
pub(crate) use kernel::file_end::{FileEnd, is_beyond_file};
pub(crate) use kernel::large::large_page_size;
pub(crate) use kernel::machine::generation;
pub(crate) use kernel::numa::{has_node, highest_node, processor_node};
pub(crate) use kernel::sole_writer::{
    FileClaim, allot_file, claim_file, close_file, file_identity, read_note, reopen_to_write,
    write_file, write_note,
};
pub(crate) use kernel::syscall::error_of_code;
pub(crate) use local::map_file;
pub(crate) use mechanisms::mechanisms;
pub(crate) use pages::commit::protect_all;
pub(crate) use pages::frames::{allocate_frames, free_frame, map_frames};
pub(crate) use pages::residency::{advise, lock, populate, prefetch, unlock};
pub(crate) use pages::view::{flush, split_view, start_flush};
pub(crate) use pages::working_set::page_info;
pub(crate) use pages::{
    placeholder::vacate, private::dispose, query::lendable, reset::check_reset, reset::discard,
    targets::set_call_target, watch::written,
};
pub(crate) use remote::server::serve;
pub(crate) use section::endpoint::{
    Endpoint, allow_heirs, join_endpoint, peer_has_heir, peer_is_present, wait, wake,
};
pub(crate) use section::handle::section_kind;
pub(crate) use section::handle::{
    Section, create_section, duplicate_section, open_section, section_access, section_len,
};
pub(crate) use startup::system;
pub(crate) use wait::handle::{
    Waitable as Event, create_event, open_event, set_event, wait_for_either, wait_for_event,
};

/// What only this system has, for [`crate::os`].
pub(crate) mod native {
    pub use super::dispatch::{give_file, give_section, is_placeholder, take_file};
    pub use super::fault::{exception::Exception, handler::handle_exceptions};
    pub use super::kernel::bell::Bell;
    pub use super::kernel::descriptor::kept::{Descriptor, Role};
    pub use super::kernel::descriptor::number;
    pub use super::kernel::file::identity;
    pub use super::kernel::module::pin as pin_module;
    pub use super::ledger::charge::{set_limit, setting};
    pub use super::mechanisms::memory_status;
    pub use super::pages::private::release_part;
    pub use super::pages::{query::preferred_node, targets::is_valid_call_target, touch::probe};
    pub use super::remote::received_handles::take_section;
    pub use super::section::object::{announce_mappings, grow_file, shrink_file};
    pub use super::section::{layout::Backing, names::lookup::list, usage};
    pub use super::wait::handle::{Waitable, wait};
}
