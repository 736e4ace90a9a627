//! A user of a growing file, which is built against each release. It takes one order a line.

use placemap::{Follower, GrowingFile};
use std::fs::File;

fn main() -> std::io::Result<()> {
    let path = std::env::args().nth(1).expect("it needs a file");
    let open = || File::options().read(true).write(true).open(&path);
    let mut log = None;
    for order in std::io::stdin().lines() {
        let outcome = match order?.as_str() {
            "open" => GrowingFile::new(open()?, 1 << 30).map(|new| log.insert(new).len()),
            "append" => {
                log.as_mut().expect("it is open").append(&[7; 50_000]).map(|at| at + 50_000)
            }
            "close" => log.take().expect("it is open").close().map(|()| 0),
            "follow" => Follower::new(open()?, 1 << 30).map(|follower| follower.len()),
            // As a kill would, this leaves the file open.
            _ => std::process::exit(0),
        };
        println!(
            "{}",
            outcome.map_or_else(|error| format!("{:?}", error.kind()), |len| len.to_string())
        );
    }
    Ok(())
}
