//! The basic owners. Each stands for one object of the system's, and is built on [`raw`](crate::raw).

mod options;
pub mod placeholder;
pub mod range;
pub mod region;
pub mod section;
pub mod view;
pub mod window;
