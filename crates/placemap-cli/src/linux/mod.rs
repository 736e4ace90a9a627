//! The command line.

mod doctor;
mod map;
mod sections;
mod text;

use clap::{Parser, Subcommand};
use std::io::{self, Read, Write};
use std::process::ExitCode;

/// Windows' virtual-memory model on Linux
#[derive(Parser)]
#[command(name = "placemap", version)]
struct Arguments {
    /// Print JSON, for programs
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Try each feature on this machine, and say how to mend what is degraded
    ///
    /// The exit status is 1 if a feature does not work at all.
    Doctor,
    /// Show a process's address space in Windows' terms
    ///
    /// Placeholders, guard pages and the bounds of allocations show if the process has opted in:
    /// it links placemap, and was started with PLACEMAP_SERVE=1 or has called serve.
    Map(map::Options),
    /// List this user's named sections, with their sizes and holders
    Sections,
    /// The second process of the doctor's check
    #[command(hide = true)]
    DoctorPatient,
}

/// What a command found, in both forms.
struct Report {
    text: String,
    json: serde_json::Value,
    is_healthy: bool,
}

fn run(arguments: &Arguments) -> io::Result<bool> {
    let report = match &arguments.command {
        Command::Doctor => doctor::report(),
        Command::Map(options) => map::report(options)?,
        Command::Sections => sections::report()?,
        Command::DoctorPatient => {
            placemap::raw::serve()?;
            writeln!(io::stdout())?;
            return io::stdin().read(&mut [0]).map(|_| true);
        }
    };
    let output = if arguments.json { text::json(&report.json) } else { report.text };
    match io::stdout().write_all(output.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error),
        _ => Ok(report.is_healthy),
    }
}

pub fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("placemap: {error}");
            ExitCode::FAILURE
        }
    }
}
