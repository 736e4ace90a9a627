//! The `placemap` command.

#[cfg(target_os = "linux")]
mod linux;

#[cfg(target_os = "linux")]
use linux::main;

#[cfg(not(target_os = "linux"))]
fn main() -> std::process::ExitCode {
    eprintln!("placemap: this command is for Linux");
    std::process::ExitCode::FAILURE
}
