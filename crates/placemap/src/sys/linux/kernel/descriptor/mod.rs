//! Every descriptor of the library is made and closed here, out of the program's way.
//!
//! A descriptor that lasts for one call is a plain `OwnedFd` from [`number::open`]. One that
//! outlasts a call is a [`kept::Descriptor`], or a [`hidden::Hidden`] if it can be made anew.

pub mod hidden;
pub mod kept;
pub mod limit;
pub mod number;
