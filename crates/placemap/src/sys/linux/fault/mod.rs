//! The signal handler, its stacks, and the registers of an interrupted thread.
//!
//! A memory fault is offered in turn to the engine, a safe copy, the fault handlers, the handler of
//! exceptions, the thread's trap, a rescue, the host's handler, and again to the handler of
//! exceptions and a rescue.

pub mod handler;

pub mod exception;

pub mod overflow;

mod actions;

mod moving;

mod stack;

pub mod context;
