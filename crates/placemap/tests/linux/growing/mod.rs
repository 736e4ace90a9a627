//! A growing file beside other tools, other writers and kills.

mod callers_file;
mod interrupted;
mod tools;
