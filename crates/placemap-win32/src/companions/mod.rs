//! What memory code uses besides memory calls. The headers show these with `PLACEMAP_COMPANIONS`.

pub mod environment;
pub mod files;
pub mod locks;
pub mod memory_facts;
pub mod native;
pub mod parking;
pub mod processors;
pub mod raise;
pub mod slots;
mod thread_callbacks;
pub mod threads;
pub mod times;
pub mod waitables;
